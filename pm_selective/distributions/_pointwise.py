"""These functions give one entry's log density, given all the others and the selection.

The normaliser of the selection cancels there. What is left is the entry's ordinary density, times
the chance of the outcome as that entry alone changes by δ. The observed entry is at δ = 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import solve_triangular

from pm_selective._typing import Array
from pm_selective.distributions._law import FixedBox
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI, intervals_with_densities

POINTS = 4
"""A box gets this many times the normaliser's points, as it is integrated only for a table."""

REACH = 7.0
"""An entry is integrated over this many standard deviations on each side."""

_HIGHEST_DEGREE = 150


def given_the_others(residual: Array, cov: Array) -> tuple[Array, Array]:
    """Return the mean and spread of each entry's δ, for normal ``residual = value - mean``."""
    precision = np.linalg.inv(cov)
    diagonal = precision.diagonal(axis1=-2, axis2=-1)
    return -(precision @ residual[..., None])[..., 0] / diagonal, diagonal**-0.5


def normal_terms(mean: Array, spread: Array) -> Array:
    """Return the log density at 0 of a normal δ."""
    return -0.5 * (mean / spread) ** 2 - np.log(spread) - LOG_ROOT_TWO_PI


def cut_terms(mean: Array, spread: Array, limits: Array) -> Array:
    """Return the log density at 0 of a normal δ that is confined between its two limits."""
    low, high = ((limit - mean) / spread for limit in limits)
    mass = intervals_with_densities(plain(low.ravel()), plain(high.ravel()))[0]
    return normal_terms(mean, spread) - mass.reshape(low.shape)


class MovingBox:
    """The variables' mean is ``centre + δ·slopes[i]`` when entry i changes, in the box's order.

    The box's probability along each entry does not depend on the draw, but through one scale. So
    it is computed at a few points, and interpolated by polynomials.
    """

    def __init__(self, box: FixedBox, centre: Array, slopes: Array) -> None:
        self.box, self.centre, self.slopes = box, centre, slopes
        whitened = solve_triangular(box.factor, slopes.T, lower=True) if len(centre) else slopes.T
        # The log probability bends by at most the square of this.
        self.sharpness = np.linalg.norm(whitened, axis=0)

    def along(self, low: Array, high: Array, scale: Array) -> Callable[[Array], Any]:
        """Return the log of the probability at δ over that at 0, for δ between these limits.

        The limits are (n,) and include 0. ``scale``, (draws, 1), multiplies the box's spread.
        """
        if len(self.centre) == 0:
            return lambda change: 0.0
        middle, half = (high + low) / 2, np.maximum((high - low) / 2, 1e-300)
        degree = int(min(6 + 2 * np.max(half * self.sharpness) / scale.min(), _HIGHEST_DEGREE))
        nodes = chebyshev.chebpts1(degree + 1)

        def fitted(at: float) -> Array:
            means = (self.centre + (middle + half * x)[:, None] * self.slopes for x in nodes)
            table = [self.box.log_probability(mean, np.asarray(at)) for mean in means]
            return chebyshev.chebfit(nodes, table, degree)

        least, most = 1 / scale.max(), 1 / scale.min()
        if most - least <= 1e-9 * most:
            series = fitted(1 / most)[:, None]
        else:
            knots = chebyshev.chebpts1(int(min(3 + 3 * np.log(most / least), 16)))
            tables = np.array([fitted(2 / (most + least + (most - least) * x)) for x in knots])
            where = (2 / scale[:, 0] - most - least) / (most - least)
            on_draws, on_knots = (chebyshev.chebvander(x, len(knots) - 1) for x in (where, knots))
            series = on_draws @ np.linalg.inv(on_knots) @ tables.swapaxes(0, 1)
        at_zero = chebyshev.chebval(-middle / half, series, tensor=False)
        return lambda change: (
            chebyshev.chebval((change - middle) / half, series, tensor=False) - at_zero
        )

    def terms(self, mean: Array, spread: Array, scale: Array) -> Array:
        """Return the log density at 0 of a normal δ, (draws, n), weighted by the probability."""
        low = np.minimum((mean - REACH * spread).min(axis=0), 0.0)
        high = np.maximum((mean + REACH * spread).max(axis=0), 0.0)
        log_ratio = self.along(low, high, scale)
        # The trapezoidal rule needs about one node for each standard deviation of its integrand.
        narrowing = np.hypot(1.0, np.max(spread * self.sharpness / scale))
        nodes, step = np.linspace(-REACH, REACH, int(2 * REACH * narrowing), retstep=True)
        total = np.full(mean.shape, -np.inf)
        for node in nodes:
            total = np.logaddexp(total, log_ratio(mean + spread * node) - node**2 / 2)
        return normal_terms(mean, spread) - total - np.log(step) + LOG_ROOT_TWO_PI
