"""The Hessian of a loss in the coefficients, of which a solver needs only a few columns."""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics import linear
from pm_selective.numerics.solvers.information import Information


class Gram:
    """``X'WX`` with the intercept profiled out, never formed; without ``information``, ``X'X``."""

    def __init__(self, X: Array, information: Information | None = None) -> None:
        self._X, self._information = X, information
        self._working, self._columns = np.empty(0, dtype=np.intp), np.empty((len(X), 0))

    def _taken(self, working: Indices) -> Array:
        """These columns, centred."""
        if not np.array_equal(working, self._working):
            whole = len(working) == self._X.shape[1]
            columns = self._X if whole else linear.subset(self._X, working)
            if self._information is not None:
                columns = self._information.centred(columns)[0]
            self._working, self._columns = working, columns
        return self._columns

    def score(self, rows: Array) -> Array:
        """The columns' scores from the rows', once the intercept has taken its Newton step."""
        information = self._information
        if information is not None and information.constant is not None:
            shift = information.intercept_weights() @ rows
            rows = rows - shift * information.times(information.constant)
        return self._X.T @ rows

    def times(self, working: Indices, coefficients: Array, rows: Array | float = 0.0) -> Array:
        """The product with a vector that is 0 outside ``working``, plus the `score` of ``rows``."""
        columns = self._taken(working)
        if self._information is None:
            return self.score(rows + columns @ coefficients)
        rows = rows + self._information.times(columns @ coefficients)
        found = self.score(rows) if len(working) < self._X.shape[1] else np.empty(len(working))
        # Near separation a column's weighted spread is tiny, and only its centred form resolves it.
        found[working] = columns.T @ rows
        return found

    def root(self, working: Indices) -> Array:
        """Columns whose cross-products are the `block`."""
        columns = self._taken(working)
        return columns if self._information is None else self._information.root_times(columns)

    def block(self, working: Indices) -> Array:
        """These rows and columns."""
        root = self.root(working)
        return root.T @ root


class FormedGram(Gram):
    """``X'X`` for so many solves that forming all of it pays."""

    def __init__(self, X: Array) -> None:
        super().__init__(X)
        self.matrix = X.T @ X

    def times(self, working: Indices, coefficients: Array, rows: Array | float = 0.0) -> Array:
        product = coefficients @ self.matrix[working]
        return product + self.score(rows) if isinstance(rows, np.ndarray) else product

    def block(self, working: Indices) -> Array:
        return self.matrix[np.ix_(working, working)]
