"""A covariance of the rows' scores that has no structure, and is held in full."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.solvers.information import Information, by_row


@dataclass(frozen=True, eq=False)
class DenseInformation(Information):
    """The matrix with these eigenvalues and eigenvectors. Its root is the symmetric one."""

    values: Array
    vectors: Array

    constant = None

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        return self.vectors**2 @ self.values

    def _power(self, exponent: float, X: Array) -> Array:
        return self.vectors @ (by_row(self.values**exponent, X) * (self.vectors.T @ X))

    def root_times(self, X: Array) -> Array:
        return self._power(0.5, X)

    def root_solve(self, rooted: Array) -> Array:
        return self._power(-0.5, rooted)


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square root of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values)) @ vectors.T
