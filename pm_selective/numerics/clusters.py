"""Linear algebra on rows that come in clusters, labelled 0, 1, ... in any order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pm_selective._typing import Array
from pm_selective.numerics.solvers.information import Information, by_row

Labels = NDArray[np.intp]


def cluster_sums(values: Array, clusters: Labels | None) -> Array:
    """Sum the rows within each cluster. With None, each row is a cluster of its own."""
    if clusters is None:
        return values
    if values.ndim == 1:
        return np.asarray(np.bincount(clusters, values), dtype=float)
    n = len(clusters)
    return np.asarray(sparse.csc_array((np.ones(n), clusters, np.arange(n + 1))) @ values)


def left_out(residual: Array, basis: Array, clusters: Labels) -> Array:
    """The residuals of least squares on an orthonormal basis, had each cluster been left out.

    That is ``(I - H)⁻¹ e`` with the cluster's block H of the hat matrix, and 0 along directions in
    which the cluster fits itself. Clusters of one size are decomposed together.
    """
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    result = residual.copy()
    for size in np.unique(sizes):
        rows = order[sizes[clusters[order]] == size].reshape(-1, size)
        vectors, lengths, _ = np.linalg.svd(basis[rows], full_matrices=False)
        spare = 1.0 - lengths**2
        gain = np.divide(1.0, spare, out=np.zeros(spare.shape), where=spare > 1e-8) - 1.0
        along = gain * np.einsum("gik,gi->gk", vectors, residual[rows])
        result[rows] += np.einsum("gik,gk->gi", vectors, along)
    return result


def jackknife_gains(influence: Array, basis: Array, clusters: Labels) -> Array:
    """Return each row's ``1/(1 - h)``, where h is its cluster's leverage along its influence.

    ``influence`` is on the coefficients of the orthonormal basis. As in Fay and Graubard (2001),
    h is at most 0.75.
    """
    pulls = cluster_sums(influence, clusters)
    own = cluster_sums(np.sum(basis * pulls[clusters], axis=1) ** 2, clusters)
    leverage = own / np.maximum(np.sum(pulls**2, axis=1), 1e-300)
    return np.asarray(1.0 / (1.0 - np.minimum(leverage, 0.75))[clusters])


@dataclass(frozen=True, eq=False)
class SharedWithinClusters(Information):
    """The covariance of ``z_i + shared_i·z_g``, for one standard normal a row and one a cluster."""

    shared: Array
    clusters: Labels
    constant: Array | None = None

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        return 1.0 + self.shared**2

    def _power(self, X: Array, exponent: float) -> Array:
        squares = np.maximum(cluster_sums(self.shared**2, self.clusters), 1e-300)
        gain = np.expm1(exponent * np.log1p(squares)) / squares
        along = by_row(gain, X) * cluster_sums(by_row(self.shared, X) * X, self.clusters)
        return X + by_row(self.shared, X) * along[self.clusters]

    def root_times(self, X: Array) -> Array:
        return self._power(X, 0.5)

    def root_solve(self, rooted: Array) -> Array:
        return self._power(rooted, -0.5)
