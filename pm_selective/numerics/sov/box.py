"""A Gaussian truncated to a box: its weighted draws, their moments, and its exact draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import plain
from pm_selective.numerics.sov import sweep, tilting
from pm_selective.numerics.sov.simd import LANES
from pm_selective.numerics.sov.sobol import SCRAMBLES, sobol_points

MOST_CONSTRAINTS = 2000
"""The largest box that tables and models accept. Their cost grows with its third power."""

_CHUNK = 4096


def by_scramble(lanes: Array) -> Array:
    """Turn sums per lane, (..., LANES), into sums per scramble, (..., SCRAMBLES)."""
    return lanes.reshape(*lanes.shape[:-1], LANES // SCRAMBLES, SCRAMBLES).sum(axis=-2)


@dataclass(frozen=True, eq=False)
class Box:
    """``N(mean, cov)`` truncated to ``lower < x < upper``, for any mean, with ordered variables.

    Attributes
    ----------
    order, factor
        The order of integration, and the Cholesky factor of ``cov`` in that order.
    lower, upper
        The bounds, in the caller's order, as are the arguments and results of all methods.
    """

    order: Indices
    factor: Array
    lower: Array
    upper: Array

    @classmethod
    def around(cls, mean: Any, cov: Any, lower: Any, upper: Any) -> "Box":
        """Build the box, with its variables in an order that suits means near this one."""
        mean, cov = plain(mean), plain(cov)
        lower, upper = (plain(np.broadcast_to(bound, mean.shape)) for bound in (lower, upper))
        order, factor = tilting.ordered_cholesky(cov, lower - mean, upper - mean)
        if len(mean) and not factor[-1, -1] > 0:
            raise np.linalg.LinAlgError("The covariance of the box is not positive definite.")
        return cls(order, factor, lower, upper)

    @cached_property
    def unit_form(self) -> tuple[Array, Array]:
        """See `tilting.unit_form`."""
        return tilting.unit_form(self.factor)

    def scaled(self, values: Array) -> Array:
        """Put a displacement of the variables in the order and the scale of the unit form."""
        return values[self.order] / self.factor.diagonal()

    def _tilted(self, mean: Array) -> tuple[tuple[Array, Array, Array, Array], float]:
        """The leading arguments of the kernels, and the largest possible log weight."""
        unit, coupling = self.unit_form
        lower, upper = self.scaled(self.lower - mean), self.scaled(self.upper - mean)
        tilt, bound = tilting.minimax_tilt(unit, coupling, lower, upper, np.zeros(len(mean)), 1e-9)
        return (unit, lower, upper, tilt), bound

    def _restore(self, values: Array) -> Array:
        return values[np.argsort(self.order)]

    def standard_draws(self, mean: Array, points: Array) -> tuple[Array, Array]:
        """Weighted draws of z, (d, n), where ``x[order] = mean[order] + factor @ z``."""
        return sweep.weighted_draws(*self._tilted(mean)[0], points)

    def draw(self, mean: Array, size: int, rng: np.random.Generator) -> Array:
        """Exact independent draws, (size, d), by rejection from the tilted proposal."""
        if not np.all(np.isfinite(mean)):
            raise ValueError("Cannot draw from a truncated normal whose mean is not finite.")
        problem, bound = self._tilted(mean)
        n_variables = len(mean)
        kept, n_kept, n_tried, expected = [np.empty((n_variables, 0))], 0, 0, 0.0
        while n_kept < size:
            rate = max(expected / n_tried, 1e-9) if n_tried else 1.0
            if n_tried > 2**20 and rate < 1e-6:
                raise RuntimeError(
                    f"Exact draws from this box of {n_variables} constraints would take over a "
                    "million proposals each. Sample it with MCMC instead."
                )
            batch = LANES * int(min(np.ceil((size - n_kept) / rate / LANES), 256))
            uniforms = np.maximum(rng.random((n_variables, batch)), 2.0**-53)
            draws, log_weights = sweep.weighted_draws(*problem, uniforms)
            chances = np.exp(np.minimum(log_weights - bound, 0.0))
            kept.append(draws[:, rng.random(batch) < chances])
            n_kept, n_tried = n_kept + kept[-1].shape[1], n_tried + batch
            expected += chances.sum()
        draws = mean + self._restore(self.factor @ np.hstack(kept)[:, :size]).T
        return np.clip(draws, self.lower, self.upper)


class RunningMoments:
    """Running moments of weighted draws of z, kept per scramble for an estimate of error.

    Here ``x[order] = mean[order] + factor @ z`` is truncated to the box.
    """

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
