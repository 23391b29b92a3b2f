"""A Gaussian with about the centre and shape of a `Density`, to start and to scale samplers.

No sampler's distribution depends on it, only its speed.
"""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.mcmc.log_concave import LAPLACE, LOGISTIC, Density, log_rows, row_slopes


class Preconditioner(NamedTuple):
    """A point inside the box, a covariance, and the smoothed density's gradient at the point."""

    centre: Array
    cov: Array
    gradient: Array


def precondition(density: Density, start: Array | None = None, fixed: int = 0) -> Preconditioner:
    """The mode and curvature of the density times its distance to each wall.

    That factor gives an exponential distribution its true mean and variance. Laplace rows are
    smoothed into logistic ones, which have the same tails. The first ``fixed`` coordinates stay at
    0.
    """
    lower, upper, rows = density.lower, density.upper, density.rows
    windows = (
        density.low,
        density.high,
        np.where(density.kinds == LAPLACE, LOGISTIC, density.kinds),
    )
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    # Far out a row has no curvature, but the distance to its peak still bounds the width.
    floor = np.where(density.low == density.high, 0.25, 0.0)

    def height(point: Array) -> float:
        gaps = np.concatenate([(point - lower)[has_lower], (upper - point)[has_upper]])
        if not np.all(gaps > 0):
            return -np.inf
        gaussian = point @ (density.linear - 0.5 * density.precision @ point)
        return gaussian + np.log(gaps).sum() + log_rows(density.offset + point @ rows, *windows)

    def slopes(noise: Array) -> Array:
        row_slopes(noise, *windows, noise)
        return noise

    if start is None:
        margin = np.minimum(0.5, (upper - lower) / 4)
        start = np.clip(0.0, lower + margin, upper - margin)
        start[:fixed] = 0.0
    point, reached, free = start, height(start), slice(fixed, None)
    for _ in range(200):
        below, above = 1.0 / (point - lower), 1.0 / (upper - point)
        gradient = density.linear - density.precision @ point + below - above
        precision = density.precision + np.diag(below**2 + above**2)
        if len(floor):
            noise = density.offset + point @ rows
            bend = np.maximum(slopes(noise - 0.5) - slopes(noise + 0.5), floor / (1.0 + noise**2))
            precision += (rows * bend) @ rows.T
            gradient += rows @ slopes(noise)
        move = np.zeros(len(point))
        move[free] = np.linalg.solve(precision[free, free], gradient[free])
        gain = gradient @ move
        if gain < 0.02:
            break
        for halvings in range(60):
            trial = point + move * 0.5**halvings
            if (value := height(trial)) > reached + 0.1 * gain * 0.5**halvings:
                point, reached = trial, value
                break
        else:
            break
    cov = np.linalg.inv(precision)
    return Preconditioner(point, (cov + cov.T) / 2, gradient)
