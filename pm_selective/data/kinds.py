"""What a column holds: numbers, categories, or something that must not pass as either."""

import numbers
import re
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import is_real
from pm_selective.errors import quoted, warn

Column: TypeAlias = Array | pd.Categorical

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
_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
_AS_CATEGORIES = 'If they really are categories, say so with .astype("category").'


def describe(name: Hashable) -> str:
    """How a message begins that is about one column of X."""
    return f"Column {name!r} of X"


def _refuse_disguised(text: pd.Series, subject: str) -> None:
    """Text is taken for numbers or dates when half its rows, or half its levels, read as such."""
    counts = text.value_counts(sort=False)
    for pattern, kind, cure in (
        (_DATE, "dates or times", "Turn them into numbers, such as days since a start"),
        (
            _NUMBER,
            "numbers",
            "Convert them with pandas.to_numeric, or read the file with the right decimal=, "
            "thousands= and na_values=",
        ),
    ):
        alike = np.array([bool(pattern.fullmatch(level.strip())) for level in counts.index])
        if 2 * alike.sum() > len(alike) or 2 * counts[alike].sum() >= counts.sum():
            others = "" if alike.all() else f" (beside {quoted(counts.index[~alike], 3)})"
            raise ValueError(
                f"{subject} holds text that looks like {kind}: "
                f"{quoted(counts.index[alike], 3)}{others}. {cure}. {_AS_CATEGORIES}"
            )


def _from_text(text: pd.Series, subject: str, declared: bool) -> pd.Categorical:
    text = text[text.str.strip() != ""].reindex(text.index)  # a blank cell is a missing value
    column = pd.Categorical(text)
    if declared or not len(column.categories):
        return column
    _refuse_disguised(text.dropna(), subject)
    twins = column.categories.str.strip().str.casefold().duplicated(keep=False)
    if twins.any():
        warn(
            f"{subject} has levels that differ only in case or spaces, and each counts as its "
            f"own: {quoted(column.categories[twins])}. Spell them alike if they mean the same. "
            f"{_AS_CATEGORIES}"
        )
    return column


def read_column(values: Any, subject: str, *, declared: bool = False) -> Column:
    """Floats or categories, with missing values kept.

    ``subject`` begins each message. ``declared`` says that the user asked for categories, so
    that text is not examined.
    """
    if is_real(values.dtype):
        return np.asarray(values, dtype=float)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    series = pd.Series(values).reset_index(drop=True)
    if str(series.dtype).startswith("dictionary"):
        return pd.Categorical(series.array.__arrow_array__().to_pandas())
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
    odd = present[~is_number].iloc[0]
    if is_number.any() and isinstance(odd, str):
        raise ValueError(
            f"{subject} mixes numbers with text such as {odd!r}. Convert it with "
            f"pandas.to_numeric, with NaN where a value is missing. {_AS_CATEGORIES}"
        )
    types = sorted({type(value).__name__ for value in present})
    raise ValueError(
        f"{subject} holds values of type {quoted(types)}. Convert them to real numbers, to "
        'text, or to categories with .astype("category").'
    )


def observed_levels(column: Any, subject: str) -> pd.Categorical:
    """The column with only the levels that occur. An identifier is refused."""
    column = pd.Categorical(column).remove_unused_categories()
    n_levels = len(column.categories)
    if n_levels > 0.9 * len(column):
        raise ValueError(
            f"{subject} looks like an identifier: it has {n_levels} levels in {len(column)} "
            "rows, and one level a row explains nothing. Drop it, or make it the index."
        )
    return column
