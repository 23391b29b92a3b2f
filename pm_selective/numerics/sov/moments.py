"""Running moments of weighted draws from a box, kept per scramble for an error estimate."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.sov.box import Box
from pm_selective.numerics.sov.sobol import SCRAMBLES, sobol_points

_CHUNK = 4096


class RunningMoments:
    """Moments of z, where ``x[order] = mean[order] + factor @ z`` is truncated to the box."""

    def __init__(self, box: Box, mean: Array, seed: int) -> None:
        self._box, self._mean, self._seed = box, mean, seed
        size = len(mean)
        self.n_points = 0
        self._log_scale, self._origin = 0.0, np.zeros(size)
        # Second moments of (z - origin, 1): the last row holds the sums of lower order.
        self._sums = np.zeros((SCRAMBLES, size + 1, size + 1))

    def extend(self, n_points: int) -> "RunningMoments":
        """Go on along the sequence until this many points, a power of two, are in."""
        size = len(self._mean)
        points = sobol_points(size, n_points, self._seed, SCRAMBLES, skip=self.n_points)
        for start in range(0, points.shape[1], _CHUNK):
            chunk = np.ascontiguousarray(points[:, start : start + _CHUNK])
            draws, log_weights = self._box.standard_draws(self._mean, chunk)
            if self.n_points == 0:
                self._log_scale, self._origin = log_weights.max(), draws.mean(axis=1)
            roots = np.exp(0.5 * (log_weights - self._log_scale))
            for scramble, sums in enumerate(self._sums):
                rows = np.ones((size + 1, len(roots) // SCRAMBLES))
                np.subtract(draws[:, scramble::SCRAMBLES], self._origin[:, None], out=rows[:-1])
                rows *= roots[scramble::SCRAMBLES]
                sums += rows @ rows.T
            self.n_points += len(roots)
        return self

    @property
    def log_probability(self) -> float:
        """The log probability of the box."""
        return self._log_scale + np.log(self._sums[:, -1, -1].sum() / self.n_points)

    def pooled(self) -> tuple[Array, Array]:
        """The mean and covariance of z."""
        sums = self._sums.sum(axis=0)
        sums /= sums[-1, -1]
        shift = sums[-1, :-1]
        return self._origin + shift, sums[:-1, :-1] - np.outer(shift, shift)

    def deviations(self, loadings: Array) -> tuple[Array, Array]:
        """Each scramble's first-order error in the mean and the variance of ``loadings @ z``.

        Both are (rows of loadings, SCRAMBLES).
        """
        sums = self._sums / self._sums[:, -1, -1].mean()
        centred = np.column_stack([loadings, -loadings @ sums[:, -1, :-1].mean(axis=0)])
        products = centred @ sums
        squares = np.einsum("sij,ij->is", products, centred)
        return products[:, :, -1].T, squares - np.outer(squares.mean(axis=1), sums[:, -1, -1])
