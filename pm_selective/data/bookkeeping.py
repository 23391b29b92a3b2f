"""Bookkeeping among the data: columns that only count the rows, and a row of totals."""

import re
from collections.abc import Hashable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from pm_selective.data.containers import Table
from pm_selective.errors import quoted, warn

_FEWEST_ROWS = 8
_NUMBERS_AS_OBJECTS = ("integer", "decimal", "floating", "mixed-integer-float")
_USUAL_NAME = re.compile(r"|unnamed: \d+|index|level_0|row[ _.]?(names?|nr|id)?|id", re.IGNORECASE)


def _counts_rows(values: np.ndarray, name: Hashable) -> bool:
    """Distinct whole numbers: consecutive, or in order with a few gaps, or named like an index."""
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
    """Files are often sorted by the response, and their row numbers then explain it well."""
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
    """A spreadsheet's last row often sums the others. The first few columns show it."""
    numeric = (_numbers(table, j) for j in range(len(table.names)))
    first = islice((values for values in numeric if len(values)), 4)
    if sum(map(_ends_in_total, first)) >= 2:
        warn(
            "The last row of X holds the sums of the rows above it, and is taken as an "
            "observation. Leave it out, as skipfooter=1 does in pandas.read_csv."
        )
