"""What a column holds: numbers, categories, or something that must not pass as either.

Text is examined for disguised numbers and dates, marks of missing values, and levels spelt twice.
"""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import is_real
from pm_selective.errors import quoted, warn

Column: TypeAlias = Array | pd.Categorical

_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")

AS_CATEGORIES = 'If they really are categories, say so with .astype("category").'

_CURRENCY = "[$€£¥₹]"
_NUMBER = re.compile(
    rf"\(?[-+−–]?\s*(?:{_CURRENCY}|[A-Z]{{3}}\s|R\$)?\s*[-+−]?[.,]?\d[\d\s.,'’]*(?:[eE][-+−]?\d+)?"
    rf"(?:[%‰]|{_CURRENCY}|(?<=\s)[^\W\d]{{1,3}})?[-)]?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}|\d{{4}}-(?:0\d|1[0-2])"
    rf"|\d\d?[-. ]+{_MONTH}[-, ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}|\d\d?:\d\d(?::\d\d)?)"
    r"(?:[T ]\d\d?:.*)?",
    re.IGNORECASE,
)
_STARTS_AS_NUMBER = re.compile(rf"""[<>≤≥~≈='"\s]*[-+−]?{_CURRENCY}?\s*[.,]?\d[\d.,]*\s*""")
_UNIT = re.compile(r"(?!(?:st|nd|rd|th)\b)(?:[^\W\d]|[°%/\"'+*])\D*[23]?")
_CODED_LABEL = re.compile(r"-?\d{1,2}(\.?)\s+([^\W\d].*)")
_GAPS = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "\\n", "?", "."})
_MANY_LEVELS = 15
# Colour codes, HTML tags, and Markdown's stars and backticks around a cell.
_MARKUP = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|^[*`]+(?=.*[*`]$)|(?<=\w)(?:\*\*|`)$")
# Marks at the ends of a level, or between letters. Those of "A-", ".5" or "1-2" have a meaning.
_PUNCTUATION = re.compile(
    r"""^["'“‘]+|[\s.,;:!。、"”]+$|(?<=[^\W\d]{2})['’]$"""
    r"""|(?<=[^\W\d_])[-‐–\s_.,/'’]+(?=[^\W\d_])"""
)


def describe(name: Hashable) -> str:
    """Return the words that begin a message about one column of X."""
    return f"Column {name!r} of X"


def _from_text(text: pd.Series, subject: str, declared: bool) -> pd.Categorical:
    text = text[text.str.strip() != ""].reindex(text.index)  # a blank cell is a missing value
    column = pd.Categorical(text)
    if len(column.categories) and not declared:
        _refuse_disguised(text.dropna(), subject)
        if _are_measurements(counts := text.value_counts(sort=False)):
            warn(
                f"{subject} holds text that looks like numbers with units, such as "
                f"{quoted(counts.index[:3])}, and is taken as {len(counts)} unrelated levels. "
                "Convert it to numbers in one unit, as with "
                f'.str.extract(r"(-?[\\d.]+)", expand=False).astype(float). {AS_CATEGORIES}'
            )
        warn_of_gaps(column.categories, subject)
    warn_of_spellings(column.categories, subject, declared=declared)
    return column


def read_column(values: Any, subject: str, *, declared: bool = False) -> Column:
    """Read a column as floats or as categories, and keep its missing values.

    ``subject`` begins each message. ``declared`` says that the user asked for categories, so
    that text is not examined.
    """
    if is_real(values.dtype):
        return np.asarray(values, dtype=float)
    if isinstance(values.dtype, pd.CategoricalDtype):
        column = pd.Categorical(values)
        warn_of_spellings(column.remove_unused_categories().categories, subject, declared=True)
        return column
    series = pd.Series(values).reset_index(drop=True)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    present = series.dropna().astype(object)
    kind = pd.api.types.infer_dtype(present)
    if series.dtype.kind in "mM" or kind in _TIMES:
        raise ValueError(
            f"{subject} holds dates or times, which have no one scale. Turn them into numbers, "
            "such as days since a start, or into categories, such as the month, or drop it."
        )
    is_number = np.array([isinstance(v, numbers.Real | Decimal | np.bool_) for v in present], bool)
    if is_number.all():
        return present.astype(float).reindex(series.index).to_numpy()
    if kind == "string":
        return _from_text(present.reindex(series.index), subject, declared)
    if is_number.any() and isinstance(present[~is_number].iloc[0], str):
        text = present[~is_number].astype(str)
        odd = text if (bad := _unreadable(text)).empty else bad
        raise ValueError(
            f"{subject} mixes numbers with text such as {odd.iloc[0]!r}, in row {odd.index[0]}. "
            'Convert it with pandas.to_numeric, where errors="coerce" makes such cells missing. '
            f"{AS_CATEGORIES}"
        )
    if kind == "bytes":
        raise ValueError(
            f"{subject} holds bytes, as from a file that is not UTF-8. Read the file with its "
            'encoding, or decode the column, as with .str.decode("latin-1").'
        )
    types = sorted({type(value).__name__ for value in present})
    raise ValueError(
        f"{subject} holds values of type {quoted(types)}. Convert them to real numbers, to "
        'text, or to categories with .astype("category").'
    )


def observed_levels(column: Any, subject: str) -> pd.Categorical:
    """Drop the levels that do not occur, and refuse a column that identifies the rows."""
    column = pd.Categorical(column).remove_unused_categories()
    n_levels = len(column.categories)
    if n_levels > 0.9 * len(column):
        raise ValueError(
            f"{subject} looks like an identifier: it has {n_levels} levels in {len(column)} "
            "rows, and one level a row explains nothing. Drop it, or make it the index."
        )
    return column


def _coded_labels(levels: list[str]) -> np.ndarray:
    """Mark the levels like "1. Yes", or like "1 yes" and "2 no", whose words are not a unit."""
    matches = [_CODED_LABEL.fullmatch(level) for level in levels]
    words = Counter(match[2] for match in matches if match)
    own_words = len(words) > 1 and max(words.values()) == 1
    return np.array([bool(match and (match[1] or own_words)) for match in matches])


def _mostly(alike: np.ndarray, counts: pd.Series) -> bool:
    """Tell whether the marked levels cover half the rows, or are more than half the levels."""
    return bool(2 * alike.sum() > len(alike) or 2 * counts[alike].sum() >= counts.sum())


def _unreadable(text: pd.Series) -> pd.Series:
    """The cells that `pandas.to_numeric` cannot read."""
    return text[pd.to_numeric(text, errors="coerce").isna()]


def _refuse_disguised(text: pd.Series, subject: str) -> None:
    """Refuse numbers and dates. ``text`` has no gaps, and the rows' positions as its index."""
    counts = text.value_counts(sort=False)
    levels = [level.strip() for level in counts.index]
    dates = np.array([bool(_DATE.fullmatch(level)) for level in levels])
    if _mostly(dates, counts):
        raise ValueError(
            f"{subject} holds text that looks like dates or times: "
            f"{quoted(counts.index[dates], 3)}. Turn them into numbers, such as days since a "
            f"start. {AS_CATEGORIES}"
        )
    numbers = np.array([bool(_NUMBER.fullmatch(level)) for level in levels])
    if not _mostly(numbers & ~_coded_labels(levels), counts):
        return
    if (bad := _unreadable(text)).empty:
        found = f": {quoted(counts.index, 3)}. Convert"
    else:
        # Words first: among decimal commas, it is the one "n/a" that a second reading trips over.
        shown = sorted(bad.unique(), key=lambda cell: bool(_NUMBER.fullmatch(cell.strip())))
        found = (
            f", but for {quoted(shown, 5)} ({len(bad)} of {len(text)} cells, the first in row "
            f"{bad.index[0]}). Read the file with the right decimal=, thousands= and na_values=; "
            "or correct those cells, and convert"
        )
    raise ValueError(
        f"{subject} holds text that looks like numbers{found} the column with pandas.to_numeric. "
        f"{AS_CATEGORIES}"
    )


def _are_measurements(counts: pd.Series) -> bool:
    """Tell whether the levels are numbers with units, such as "34 years", "31k" or "<0.5"."""
    starts = [_STARTS_AS_NUMBER.match(level) for level in counts.index]
    rests = [start.string[start.end() :].strip().casefold() if start else None for start in starts]
    numeric = np.array([rest is not None for rest in rests])
    measured = np.array([rest == "" or bool(_UNIT.fullmatch(rest or "")) for rest in rests])
    units = {(rest or "").rstrip("s") for rest, yes in zip(rests, measured, strict=True) if yes}
    if measured.sum() >= max(3, 2 * len(units)) and _mostly(measured, counts):
        return True
    coded = _coded_labels([level.strip() for level in counts.index])
    return bool((numeric & ~coded).sum() >= _MANY_LEVELS) and _mostly(numeric, counts)


def _visible(level: str) -> str:
    """Return the text as it looks: one spelling of each accent and space, and nothing invisible."""
    if level.isascii():
        return level
    level = unicodedata.normalize("NFC", level)
    return "".join(" " if c.isspace() else c for c in level if unicodedata.category(c) != "Cf")


def _loosely(level: str) -> str:
    level = unicodedata.normalize("NFKC", _MARKUP.sub("", _visible(level)))
    return " ".join(level.casefold().split())


def _unpunctuated(level: str) -> str:
    return _PUNCTUATION.sub("", _loosely(level)) or level


def why_unknown(name: object, names: Sequence[Hashable]) -> str:
    """Return a sentence on the likely reason why no column has this name, or an empty string."""
    texts = [each for each in names if isinstance(each, str)]
    if close := [each for each in texts if _loosely(each) == _loosely(str(name))]:
        return f"{close[0]!a} differs from it only in case, spaces or Unicode: use or rename it. "
    if len(names) == 1 and (separator := re.search(r"[;\t|,]", str(names[0]))):
        return f"The file was not split into columns: read it with the separator {separator[0]!r}. "
    if sum(bool(re.match(r"Unnamed: \d|_duplicated_|$", each)) for each in texts) >= len(names) / 2:
        return "Most columns have no name: skip the lines above the header when reading the file. "
    return ""


def _twins(levels: list[str], keys: Iterable[str]) -> list[str]:
    repeated = pd.Index(list(keys)).duplicated(keep=False)
    return [level for level, twin in zip(levels, repeated, strict=True) if twin]


def warn_of_spellings(levels: Iterable[object], subject: str, *, declared: bool) -> None:
    """Warn of levels that look alike or, unless ``declared``, differ only in their typing."""
    texts = [level for level in levels if isinstance(level, str)]
    if twins := _twins(texts, map(_visible, texts)):
        warn(
            f"{subject} has levels that look the same but differ in their Unicode characters, and "
            f"each counts as its own: {quoted(twins, 4)}, which are "
            f"{', '.join(map(ascii, twins[:4]))}. Spell them alike: "
            '.str.normalize("NFKC") does so for accents and spaces.'
        )
    elif not declared and (twins := _twins(texts, map(_unpunctuated, texts))):
        warn(
            f"{subject} has levels that differ only in markup, case or spaces, or in punctuation "
            f"or width, and each counts as its own: {quoted(twins)}. Spell them alike if they mean "
            f"the same. {AS_CATEGORIES}"
        )


def warn_of_gaps(levels: Iterable[object], subject: str) -> None:
    """Warn of levels such as "NA", which one library reads as missing and another as text."""
    if gaps := [v for v in levels if isinstance(v, str) and v.strip().casefold() in _GAPS]:
        warn(
            f"{subject} has {quoted(gaps)} as a level. If that marks missing values, say so when "
            f"reading the file: na_values= in pandas, null_values= in polars. {AS_CATEGORIES}"
        )
