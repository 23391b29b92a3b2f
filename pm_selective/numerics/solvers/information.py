"""The information of a likelihood: minus its Hessian ``W`` in the rows' fitted values."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics import linear


def by_row(values: Array, like: Array) -> Array:
    """One value a row, shaped to multiply a vector or the rows of a matrix."""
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
        """``W X``."""
        return self.colour(self.root_times(X))

    @abstractmethod
    def root_times(self, X: Array) -> Array:
        """``R X``."""

    @abstractmethod
    def root_solve(self, rooted: Array) -> Array:
        """An ``X`` with ``R X = rooted``."""

    def colour(self, draws: Array) -> Array:
        """``R' draws``: scores of covariance ``W``, from independent draws. For a symmetric R."""
        return self.root_times(draws)

    def whiten(self, scores: Array) -> Array:
        """The draws that `colour` turns into these scores. For a symmetric R."""
        return self.root_solve(scores)

    def intercept_weights(self) -> Array:
        """What turns the rows' scores into a Newton step of the intercept alone; 0 without one."""
        if self.constant is None:
            return np.zeros(len(self.diagonal))
        return self.constant / (self.constant @ self.times(self.constant))

    def centred(self, X: Array) -> tuple[Array, Array]:
        """``X`` less its weighted means, which profiles the intercept out; and those means."""
        if self.constant is None:
            return X, np.zeros(X.shape[1:])
        means = self.times(self.intercept_weights()) @ X
        if X.ndim == 1:
            return X - self.constant * means, means
        return linear.less_outer(X, self.constant, means), means


@dataclass(frozen=True, eq=False)
class DiagonalInformation(Information):
    """Of independent rows."""

    diagonal: Array
    constant: Array | None = None

    def times(self, X: Array) -> Array:
        return by_row(self.diagonal, X) * X

    def root_times(self, X: Array) -> Array:
        return by_row(np.sqrt(self.diagonal), X) * X

    def root_solve(self, rooted: Array) -> Array:
        return rooted / by_row(np.sqrt(self.diagonal), rooted)
