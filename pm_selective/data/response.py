"""The response: read as its family needs it, and checked against the features."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import read_table, read_vector
from pm_selective.data.kinds import Column, read_column
from pm_selective.errors import quoted
from pm_selective.families.base import Family

_PARTS = ("time", "event")


def read_response(y: Any, family: Family) -> tuple[Column, Hashable, pd.Index | None]:
    """The values with the missing ones kept, their name, and their row labels."""
    if not family.has_times:
        values, name, index = read_vector(y, "y")
        return read_column(values, "y", declared=family.has_classes), name, index
    if isinstance(y, tuple | list) and len(y) == 2:
        y = {"time": y[0], "event": y[1]}
    table = read_table(y, argument="y") if np.ndim(y) or isinstance(y, Mapping) else None
    if table is None or len(table.names) != 2:
        raise ValueError(
            f'family="{family}" needs two columns as y: the time, and 1 for an event or 0 for '
            'censoring. Pass them, their names as ("time", "event"), a structured array as in '
            'scikit-survival, or a formula "Surv(time, event) ~ ...".'
        )
    if table.realigned:
        raise ValueError("The time and the event in y differ in their index. Give both that of X.")
    # scikit-survival puts the event first, and its type tells it from a time.
    order = (1, 0) if pd.api.types.is_bool_dtype(table.typed_column(0)) else (0, 1)
    parts = [
        read_column(table.column(j), f"The {part} in y")
        for j, part in zip(order, _PARTS, strict=True)
    ]
    for part, column in zip(_PARTS, parts, strict=True):
        if isinstance(column, pd.Categorical):
            raise ValueError(
                f"The {part} in y holds text or categories "
                f"({quoted(column.categories.tolist(), 3)}). Give times as numbers, and the event "
                'as 1 and 0, as from status == "dead".'
            )
    time, event = (table.names[j] for j in order)
    name = f"Surv({time}, {event})" if isinstance(time, str) else None
    return np.column_stack(parts), name, table.index


def check_successes(column: Column, trials: Array, family: Family) -> None:
    """The response must be a count among the trials. Missing values pass."""
    if not family.has_classes:
        raise ValueError(
            f'trials needs family="binomial", and this is {family}. For counts with an exposure, '
            "pass its logarithm as offset."
        )
    if isinstance(column, pd.Categorical) or np.any((column < 0) | (column % 1 > 0)):
        raise ValueError(
            "With trials, y must count the successes: whole numbers from 0 on. If it holds their "
            "share, multiply it by trials, and round."
        )
    if np.any(over := column > trials):
        raise ValueError(
            f"y counts more successes than there are trials in {over.sum()} rows, such as "
            f"{column[over][0]:g} of {trials[over][0]:g}. trials must count successes and failures."
        )


def encode_response(column: Column, family: Family, trials: Array | None) -> tuple[Array, Hashable]:
    """As `Family.encode`; with trials, the share of successes."""
    if trials is None:
        return family.encode(column)
    check_successes(column, trials, family)
    if not 0 < column.sum() < trials.sum():
        raise ValueError("y is constant: the trials all fail, or all succeed. Give some of both.")
    return column / trials, 1


def refuse_response_as_feature(matrix: Array, names: Sequence[Hashable], y: Array) -> None:
    """No column may be the response, in its own units or in others.

    Such a column lies on the line through the rows of the smallest and the largest response. A
    few rows rule out nearly every column, which saves a pass over the matrix.
    """
    if y.ndim == 2:
        for part in y.T:
            refuse_response_as_feature(matrix, names, part)
        return
    low, high = y.argmin(), y.argmax()
    if y[low] == y[high]:
        return
    share = ((y - y[low]) / (y[high] - y[low]))[:, None]

    def on_line(rows: slice, columns: Any) -> Any:
        start = matrix[low, columns]
        rise = matrix[high, columns] - start
        gaps = np.abs(matrix[rows, columns] - start - share[rows] * rise)
        return gaps.max(axis=0) < 1e-12 * np.abs(rise)

    suspects = np.flatnonzero(on_line(slice(6), slice(None)))
    if len(suspects) and len(copies := suspects[on_line(slice(None), suspects)]):
        raise ValueError(
            f"The response is among the features: column {names[copies[0]]!r} of X equals y, up "
            "to its units. Drop that column from X, or pass its name as y."
        )
