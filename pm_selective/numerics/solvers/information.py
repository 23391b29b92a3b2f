"""The Hessian of a loss: ``W`` in the rows' fitted values, and ``X'WX`` in the coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics import linear


def by_row(values: Array, like: Array) -> Array:
    """Shape one value a row so that it multiplies a vector, or the rows of a matrix."""
    return values if like.ndim == 1 else values[:, None]


class Information(ABC):
    """An (n, n) matrix ``W = R'R`` that is never formed. Arguments are (n,) or (n, k).

    Attributes
    ----------
    diagonal
        That of ``W``, or a close bound on it.
    constant
        The intercept's column; None without an intercept.
    """

    diagonal: Array
    constant: Array | None

    def times(self, X: Array) -> Array:
        """The product ``W X``."""
        return self.colour(self.root_times(X))

    @abstractmethod
    def root_times(self, X: Array) -> Array:
        """The product ``R X``."""

    @abstractmethod
    def root_solve(self, rooted: Array) -> Array:
        """Solve ``R X = rooted`` for X."""

    def colour(self, draws: Array) -> Array:
        """Return ``R' draws``, which turns independent draws into scores of covariance ``W``.

        A subclass whose R is not symmetric must override this method and `whiten`.
        """
        return self.root_times(draws)

    def whiten(self, scores: Array) -> Array:
        """Return the draws that `colour` turns into these scores."""
        return self.root_solve(scores)

    def intercept_weights(self) -> Array:
        """Return the weights that turn the rows' scores into the intercept's step, or zeros."""
        if self.constant is None:
            return np.zeros(len(self.diagonal))
        return self.constant / (self.constant @ self.times(self.constant))

    def centred(self, X: Array) -> tuple[Array, Array]:
        """Return X less its weighted means, which profiles the intercept out, and the means."""
        if self.constant is None:
            return X, np.zeros(X.shape[1:])
        means = self.times(self.intercept_weights()) @ X
        if X.ndim == 1:
            return X - self.constant * means, means
        return linear.less_outer(X, self.constant, means), means


@dataclass(frozen=True, eq=False)
class DiagonalInformation(Information):
    """The information of independent rows, which is a diagonal matrix."""

    diagonal: Array
    constant: Array | None = None

    def times(self, X: Array) -> Array:
        return by_row(self.diagonal, X) * X

    def root_times(self, X: Array) -> Array:
        return by_row(np.sqrt(self.diagonal), X) * X

    def root_solve(self, rooted: Array) -> Array:
        return rooted / by_row(np.sqrt(self.diagonal), rooted)


class Gram:
    """The Hessian ``X'WX``, with the intercept profiled out, formed only in the columns asked for.

    Without ``information`` it is ``X'X``.
    """

    def __init__(self, X: Array, information: Information | None = None) -> None:
        self._X, self._information = X, information
        self._working, self._columns = np.empty(0, dtype=np.intp), np.empty((len(X), 0))

    def _taken(self, working: Indices) -> Array:
        """Return the working columns, centred."""
        if not np.array_equal(working, self._working):
            whole = len(working) == self._X.shape[1]
            columns = self._X if whole else linear.subset(self._X, working)
            if self._information is not None:
                columns = self._information.centred(columns)[0]
            self._working, self._columns = working, columns
        return self._columns

    def score(self, rows: Array) -> Array:
        """Turn the rows' scores into the columns', once the intercept has taken its Newton step."""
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
        """Return columns whose cross-products are the `block`."""
        columns = self._taken(working)
        return columns if self._information is None else self._information.root_times(columns)

    def block(self, working: Indices) -> Array:
        """The submatrix in the working rows and columns."""
        root = self.root(working)
        return root.T @ root


class FormedGram(Gram):
    """The matrix ``X'X``, formed in full because many solves will use it."""

    def __init__(self, X: Array) -> None:
        super().__init__(X)
        self.matrix = X.T @ X

    def times(self, working: Indices, coefficients: Array, rows: Array | float = 0.0) -> Array:
        product = coefficients @ self.matrix[working]
        return product + self.score(rows) if isinstance(rows, np.ndarray) else product

    def block(self, working: Indices) -> Array:
        return self.matrix[np.ix_(working, working)]
