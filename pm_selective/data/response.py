"""The response, checked against its family and against the features."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import plain
from pm_selective.data.kinds import Column
from pm_selective.data.scaling import ROUNDING
from pm_selective.errors import quoted

FAMILIES = ("gaussian", "binomial", "poisson")


def _two_classes(column: Column) -> tuple[Array, Any]:
    if isinstance(column, pd.Categorical):
        labels = column.remove_unused_categories().categories.tolist()
    else:
        labels = [int(v) if v.is_integer() else v for v in np.unique(column).tolist()]
    if len(labels) == 1:
        raise ValueError(
            f'y is constant: it has the single class {labels[0]!r}, and family="binomial" needs '
            "two. Give rows of both classes."
        )
    if len(labels) > 2:
        raise ValueError(
            f'y has {len(labels)} distinct values ({quoted(labels, 5)}), and family="binomial" '
            "needs two classes. Recode it as 0 and 1, or choose another family."
        )
    success = plain(labels[1])
    storable = isinstance(success, str | int | float)
    return np.asarray(column == success, dtype=float), success if storable else str(success)


def encode_response(column: Column, family: str) -> tuple[Array, Any]:
    """A new array of floats from a complete column, and for two classes the label of 1."""
    if family == "binomial":
        return _two_classes(column)
    if isinstance(column, pd.Categorical):
        raise ValueError(
            f"y holds text or categories ({quoted(column.categories.tolist(), 3)}), and "
            f'family="{family}" needs numbers. Convert it, or pass family="binomial" for two '
            "classes."
        )
    if family == "poisson":
        for kind, bad in (("negative", column < 0), ("fractional", column % 1 != 0)):
            if bad.any():
                raise ValueError(
                    f"y has {kind} values ({bad.sum()}, such as {column[bad][0]}), and "
                    'family="poisson" needs counts: whole numbers from 0 on. Give the counts, or '
                    "choose another family."
                )
    lowest, highest = column.min(), column.max()
    if highest - lowest <= ROUNDING * abs(highest):
        raise ValueError(
            f"y is constant: every value is {highest:g}, so there is nothing to explain. Check "
            "that it is the right column, and the right rows."
        )
    return np.array(column), None


def refuse_response_as_feature(matrix: Array, names: Sequence[Hashable], y: Array) -> None:
    """No column may be the response, in its own units or in others.

    Such a column lies on the line through the rows of the smallest and the largest response. A
    few rows rule out nearly every column, which saves a pass over the matrix.
    """
    low, high = y.argmin(), y.argmax()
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
