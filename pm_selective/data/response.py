"""The response, checked against the features."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pm_selective._typing import Array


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
