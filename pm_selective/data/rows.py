"""The rows as given: their labels, which of them are complete, and bookkeeping among them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Indices
from pm_selective.data.containers import Table, is_real, plain
from pm_selective.errors import quoted, warn

FEWEST_ROWS = 3

_FEWEST_ROWS = 8
_NUMBERS_AS_OBJECTS = ("integer", "decimal", "floating", "mixed-integer-float")
_USUAL_NAME = re.compile(r"|unnamed: \d+|index|level_0|row[ _.]?(names?|nr|id)?|id", re.IGNORECASE)


def _storable(level: pd.Index) -> tuple[Any, str | None]:
    """Return the labels as a typed array or plain values, and the type that restores them."""
    if isinstance(level.dtype, pd.CategoricalDtype):
        level = pd.Index(np.asarray(level))
    if isinstance(level.dtype, pd.DatetimeTZDtype):
        return level.tz_convert(None).to_numpy(copy=True), str(level.dtype)
    if isinstance(level.dtype, pd.PeriodDtype):
        return np.array(level.astype(str), dtype=str), str(level.dtype)
    values = level.to_numpy(copy=True)
    if is_real(values.dtype) or values.dtype.kind in "mM":
        return values, None
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if kind in ("string", "date"):
        return (values.astype(str), None) if kind == "string" else (values.astype("M8[D]"), kind)
    simple = str | int | float | None
    return tuple(v if isinstance(v, simple) else str(v) for v in map(plain, values)), None


def _restored(values: Any, dtype: str | None) -> pd.Index:
    if dtype is None:
        return pd.Index(values)
    if dtype == "date":
        return pd.Index(values.astype(object))
    if dtype.startswith("period"):
        return pd.PeriodIndex(values, dtype=dtype)
    utc = pd.DatetimeIndex(values, tz="UTC")
    try:
        return utc.astype(dtype)
    except TypeError:  # a time zone without a name: the instants are still the same
        return utc


@dataclass(frozen=True, eq=False)
class RowLabels:
    """A pandas index in a form that can be stored without pickle, one entry per level."""

    levels: tuple[Any, ...]
    dtypes: tuple[str | None, ...]
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, index: pd.Index) -> "RowLabels":
        """The labels of ``index``. Labels of a type that cannot be stored become text."""
        levels, dtypes = zip(
            *(_storable(index.get_level_values(i)) for i in range(index.nlevels)), strict=True
        )
        return cls(levels, dtypes, tuple(index.names))

    def to_pandas(self) -> pd.Index:
        """Rebuild the pandas index."""
        levels = [_restored(*pair) for pair in zip(self.levels, self.dtypes, strict=True)]
        if len(levels) == 1:
            return levels[0].rename(self.names[0])
        return pd.MultiIndex.from_arrays(levels, names=self.names)


def check_length(size: int, wanted: int, argument: str) -> None:
    """Refuse an argument that does not have one value for each row."""
    if size != wanted:
        raise ValueError(
            f"{argument} has {size} values but X has {wanted} rows: the lengths differ. "
            f"Give one value per row of X as given, {wanted} in all."
        )


def check_index(
    index: pd.Index | None, wanted: pd.Index | None, argument: str, other: str = "X"
) -> None:
    """Refuse labels that contradict the pairing of rows by position."""
    if index is None or wanted is None or index.equals(wanted):
        return
    index, wanted = RowLabels.of(index).to_pandas(), RowLabels.of(wanted).to_pandas()
    if not index.equals(wanted):
        how = "the same labels in another order" if set(index) == set(wanted) else "other labels"
        raise ValueError(
            f"The index of {argument} differs from that of {other}: it has {how}. Align it with "
            f"{argument}.loc[{other}.index], or pass {argument}.to_numpy() if its rows are in X's "
            "order already."
        )


def paired(table: Table, size: int, index: pd.Index | None, argument: str) -> Table:
    """Check an argument's rows against the table's. A table without labels adopts its index."""
    check_length(size, len(table.data), argument)
    if index is None and table.realigned:
        raise ValueError(
            f"The columns of X differ in their index, so it is unclear in which order {argument} "
            "is. Give them all the same index."
        )
    check_index(index, table.index, argument, table.labelled_by)
    if table.index is None and index is not None:
        return replace(table, index=index, labelled_by=argument)
    return table


def check_enough_rows(n: int, after: str = "", cure: str = "") -> None:
    """Refuse fewer than the three rows that a mean, a slope and a residual need."""
    if n < FEWEST_ROWS:
        raise ValueError(
            f"X has too few rows: {n}{after}, and at least {FEWEST_ROWS} are needed."
            + (cure or " Give more observations, one a row.")
        )


def _tally(flags: Mapping[str, Any]) -> str:
    most_first = sorted(flags.items(), key=lambda item: -item[1].sum())
    counts = [f"{flag.sum()} in {subject}" for subject, flag in most_first if flag.any()]
    more = f" and some in {len(counts) - 8} more columns" if len(counts) > 8 else ""
    return ", ".join(counts[:8]) + more


def _better_without(gaps: Mapping[Hashable, np.ndarray], usable: np.ndarray, width: int) -> str:
    """Advise dropping the emptiest columns, if that keeps many more cells than dropping rows."""
    counts = {name: int(gap.sum()) for name, gap in gaps.items()}
    names, rows = sorted(counts, key=lambda name: -counts[name]), usable.copy()
    left = [int(rows.sum())]
    for name in reversed(names):
        rows &= ~gaps[name]
        left.insert(0, int(rows.sum()))  # left[k]: the complete rows without the first k columns
    sizes = [*(counts[name] for name in names), 0]
    options = [k for k in range(1, min(len(names) + 1, width)) if sizes[k - 1] > sizes[k]]
    best = max(options, key=lambda k: left[k] * (width - k), default=0)
    if left[best] < max(1.5 * left[0], FEWEST_ROWS):
        return ""
    rest = "" if left[best] == len(usable) else ', with missing="drop"'
    return (
        f" Drop the columns that lack {sizes[best - 1]} values or more "
        f"({quoted(names[:best], 30)}): that keeps {left[best]} of the {len(usable)} rows{rest}."
    )


def complete_rows(
    others: Mapping[str, Any],
    columns: Mapping[Hashable, Any],
    missing: str,
    width: int,
    left_out: np.ndarray | None = None,
) -> Indices | None:
    """The rows to keep, or None for all of them. Infinity is never taken for missing.

    ``others`` are the response and the arguments with a value a row, by name. The rows in the mask
    ``left_out`` go whatever they hold. ``columns`` are all that may have gaps among ``width``.
    """
    named = {**others, **{f"column {name!r} of X": column for name, column in columns.items()}}
    n = len(others["y"])
    wanted = np.ones(n, dtype=bool) if left_out is None else ~left_out

    def rows_with(cells: np.ndarray) -> np.ndarray:
        return cells.reshape(n, -1).any(axis=1) & wanted

    gaps = {subject: rows_with(pd.isna(column)) for subject, column in named.items()}
    incomplete = np.logical_or.reduce(list(gaps.values()))
    infinite = {
        subject: rows_with(np.isinf(column)) & ~incomplete
        for subject, column in named.items()
        if isinstance(column, np.ndarray)
    }
    kept, advice = np.flatnonzero(wanted & ~incomplete), ""
    if incomplete.any():
        flags = list(gaps.values())
        usable = wanted & ~np.logical_or.reduce(flags[: len(others)])
        advice = _better_without(
            dict(zip(columns, flags[len(others) :], strict=True)), usable, width
        )
    if incomplete.any() and missing == "raise":
        cure = " Or fill them in" if advice else " Fill them in"
        if len(kept) >= (max(FEWEST_ROWS, n / 2) if advice else FEWEST_ROWS):
            cure += (
                f', or pass missing="drop" to leave out the incomplete rows, {incomplete.sum()} '
                f"of {n}"
            )
        raise ValueError(f"The data have missing values (NaN): {_tally(gaps)}.{advice}{cure}.")
    if tally := _tally(infinite):
        raise ValueError(
            f"The data have infinite values: {tally}. Replace them with finite numbers, or "
            'with NaN and pass missing="drop".'
        )
    if not incomplete.any():
        check_enough_rows(len(kept), " with a weight above 0")
        return None if left_out is None else kept
    check_enough_rows(
        len(kept), f" once those with missing values are dropped ({_tally(gaps)})", advice
    )
    warn(f"Dropped {incomplete.sum()} of {n} rows with missing values: {_tally(gaps)}.{advice}")
    return kept


def _counts_rows(values: np.ndarray, name: Hashable) -> bool:
    """Tell whether these are distinct integers that run like row numbers, or are so named."""
    values = values[np.isfinite(values)]
    if len(values) < _FEWEST_ROWS or np.any(values % 1):
        return False
    n, steps = len(values), np.diff(values)
    in_order = np.all(steps > 0) or np.all(steps < 0)
    if in_order and (np.ptp(values) < 3 * n or np.ptp(steps) == 0):
        return True
    suspect = np.ptp(values) == n - 1 or _USUAL_NAME.fullmatch(str(name))
    return bool(suspect) and len(np.unique(values)) == n


def _numbers(table: Table, position: int) -> np.ndarray:
    column = table.column(position)
    if isinstance(column, np.ndarray):
        return column.astype(float)
    numeric = column.dtype.kind in "iuf" or (
        column.dtype == object and pd.api.types.infer_dtype(column) in _NUMBERS_AS_OBJECTS
    )
    return column.to_numpy(dtype=float, na_value=np.nan) if numeric else np.empty(0)


def warn_of_row_numbers(table: Table, among: Sequence[Hashable] | None = None) -> None:
    """Warn of row numbers, which explain the response well if the file was sorted by it."""
    suspects: Sequence[int] = range(len(table.names))
    if not isinstance(table.data, pd.DataFrame):  # a few rows rule out nearly every column
        head = table.data[:_FEWEST_ROWS, :].astype(float)
        whole = np.flatnonzero(~np.any(np.abs(head) > np.floor(np.abs(head)), axis=0))
        head = np.sort(head[:, whole], axis=0)
        suspects = whole[np.all(head[1:] != head[:-1], axis=0)].tolist()
    wanted = set(table.names if among is None else among)
    names = ((j, table.names[j]) for j in suspects if table.names[j] in wanted)
    if found := [name for j, name in names if _counts_rows(_numbers(table, j), name)]:
        warn(
            f"X has columns that only count the rows, as row numbers do, and they are taken as "
            f"features: {quoted(found)}. Drop them, or make them the index (index_col=0 in "
            "pandas.read_csv). If a trend along the rows is meant, name the column in a formula."
        )


def _ends_in_total(values: np.ndarray) -> bool:
    rest = values[:-1][np.isfinite(values[:-1])]
    with np.errstate(all="ignore"):
        close = abs(rest.sum() - values[-1]) < 1e-3 * abs(values[-1])
    return bool(close and np.count_nonzero(rest) >= _FEWEST_ROWS)


def warn_of_totals(table: Table) -> None:
    """Warn if the first few columns show that the last row sums the others, as in a spreadsheet."""
    numeric = (_numbers(table, j) for j in range(len(table.names)))
    first = islice((values for values in numeric if len(values)), 4)
    if sum(map(_ends_in_total, first)) >= 2:
        warn(
            "The last row of X holds the sums of the rows above it, and is taken as an "
            "observation. Leave it out, as skipfooter=1 does in pandas.read_csv."
        )
