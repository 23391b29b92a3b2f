"""The Hessian of a loss in the coefficients, of which a solver needs only a few columns."""

import numpy as np
from numpy.typing import NDArray

from pm_selective.numerics import linear
from pm_selective.numerics.solvers.information import Information

Array = NDArray[np.float64]
Indices = NDArray[np.intp]


class Gram:
    """``X'WX`` with the intercept profiled out, never formed; without ``information``, ``X'X``."""

    def __init__(self, X: Array, information: Information | None = None) -> None:
        self._X, self._information = X, information
        self._working, self._columns = np.arange(X.shape[1]), X

    def _taken(self, working: Indices) -> Array:
        if not np.array_equal(working, self._working):
            self._working, self._columns = working, linear.subset(self._X, working)
        return self._columns

    def score(self, rows: Array) -> Array:
        """The columns' scores from the rows', once the intercept has taken its Newton step."""
        information = self._information
        if information is not None and information.constant is not None:
            shift = information.intercept_weights() @ rows
            rows = rows - shift * information.times(information.constant)
        return self._X.T @ rows

    def times(self, working: Indices, coefficients: Array) -> Array:
        """The product with a vector that is 0 outside ``working``."""
        fitted = self._taken(working) @ coefficients
        return self.score(fitted if self._information is None else self._information.times(fitted))

    def block(self, working: Indices) -> Array:
        """These rows and columns."""
        columns = self._taken(working)
        if self._information is not None:
            columns = self._information.root_times(self._information.centred(columns)[0])
        return columns.T @ columns


class FormedGram(Gram):
    """``X'X`` for so many solves that forming all of it pays."""

    def __init__(self, X: Array) -> None:
        super().__init__(X)
        self.matrix = X.T @ X

    def times(self, working: Indices, coefficients: Array) -> Array:
        return coefficients @ self.matrix[working]

    def block(self, working: Indices) -> Array:
        return self.matrix[np.ix_(working, working)]
