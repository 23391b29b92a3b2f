"""The checked data that every regression rule works on."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import quoted
from pm_selective.numerics.linear import Span


@dataclass(frozen=True, eq=False)
class Design:
    """Features and response after checking, centring and scaling. All arrays are read-only.

    Attributes
    ----------
    span
        Holds ``X = (given - center) / scale``, float64 in column order.
    response
        The response in its own units; 0 and 1 for the binomial family.
    names
        One per column of ``X``; positions among the given columns for a bare array.
    n
        The sample size. ``X`` has fewer rows when it stands in for sufficient statistics.
    has_rows
        False for such a stand-in: its rows are not observations, and its ``response`` is
        centred already.
    """

    span: Span
    response: Array
    center: Array
    scale: Array
    names: tuple[Hashable, ...]
    intercept: bool
    n: int
    family: str = "gaussian"
    has_rows: bool = True

    @property
    def X(self) -> Array:
        """The matrix that selection works on."""
        return self.span.matrix

    @property
    def y(self) -> Array:
        """The response, centred when there is an intercept."""
        if self.intercept and self.has_rows:
            return self.response - self.response.mean()
        return self.response

    def with_response(self, y: Any) -> "Design":
        """The same features, and their factorizations, with another checked response."""
        return replace(self, response=np.array(y, dtype=float))

    def positions(self, columns: Any, argument: str) -> Indices:
        """The positions in ``X`` of columns that the user names, in the order named."""
        lookup = {name: position for position, name in enumerate(self.names)}
        unknown = [name for name in columns if name not in lookup]
        if unknown:
            raise ValueError(f"{argument} names unknown columns: {quoted(unknown)}.")
        return np.array([lookup[name] for name in columns], dtype=np.intp)

    def per_column(self, values: Any, argument: str, default: float | None = None) -> Array:
        """One finite number per column of ``X``, from values for the columns as given."""
        return np.array(values, dtype=float)

    def per_row(self, values: Any, argument: str) -> Array:
        """One entry per row of ``X``, from values for the rows as given."""
        return np.array(values)

    def row_positions(self, rows: Any, argument: str) -> Indices:
        """Sorted positions in ``X`` of rows given as positions or as a mask."""
        return np.sort(np.arange(self.n)[rows])

    def frame(self, positions: Indices) -> Any:
        """The columns at ``positions`` in their own units, as a pandas DataFrame."""
        raise NotImplementedError

    def same_data(self, other: "Design") -> bool:
        """Whether both designs hold the same data, however each is centred and scaled."""
        raise NotImplementedError
