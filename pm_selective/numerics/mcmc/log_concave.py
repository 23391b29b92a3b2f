"""A log-concave density on a box: a Gaussian factor, times one factor for each row of noise."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel, summing
from pm_selective.numerics.normal.univariate import edge_densities, log_interval

NORMAL, LAPLACE, LOGISTIC = 0, 1, 2
# A normal row this far inside both ends of its window has a log mass, or a slope, that is 0 to
# rounding, or to the accuracy that a proposal needs.
_NO_MASS_LOST, _NO_SLOPE = 8.3, 4.5


class Density(NamedTuple):
    """A log-concave density of z on a box.

    Its logarithm is ``linear'z - z' precision z / 2 + Σ_i g_i(offset_i + (z @ rows)_i)``.

    ``exp(g_i(u))`` is the chance that noise of kind ``kinds[i]`` lies between ``u + low[i]`` and
    ``u + high[i]``, up to a constant; where both are 0, the noise's density at u. Laplace and
    logistic noise have scale 1. Normal rows always have a window. ``rows`` is (d, m).
    """

    linear: Array
    precision: Array
    lower: Array
    upper: Array
    rows: Array
    offset: Array
    low: Array
    high: Array
    kinds: NDArray[np.int64]


@summing
def add_product(matrix: Array, vector: Array, factor: float, out: Array) -> None:
    """Add ``factor * matrix @ vector`` to ``out``."""
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] += factor * total


@summing
def locate(rows: Array, offset: Array, point: Array, noise: Array) -> None:
    """Set ``noise`` to ``offset + point @ rows``."""
    for i in range(len(noise)):
        noise[i] = offset[i]
    for j in range(len(point)):
        value = point[j]
        for i in range(len(noise)):
            noise[i] += value * rows[j, i]


@kernel
def log_rows(noise: Array, low: Array, high: Array, kinds: NDArray[np.int64]) -> float:
    """Return ``Σ_i g_i(noise_i)``, the rows' part of the log density."""
    total, product = 0.0, 1.0  # one logarithm covers many factors
    for i in range(len(noise)):
        start, stop = noise[i] + low[i], noise[i] + high[i]
        if kinds[i] == NORMAL:
            if start > -_NO_MASS_LOST or stop < _NO_MASS_LOST:
                total += log_interval(start, stop)
            continue
        total -= max(start, 0.0) + max(-stop, 0.0)
        if kinds[i] == LOGISTIC:
            # F(stop) - F(start) is proportional to F(stop) F(-start).
            factor = 1.0 + np.exp(-abs(start))
            product /= factor * (factor if start == stop else 1.0 + np.exp(-abs(stop)))
        elif start < 0.0 < stop:
            product *= (np.expm1(start) + np.expm1(-stop)) / np.expm1(start - stop)
        if not 1e-200 < product < 1e200:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@kernel
def row_slopes(
    noise: Array, low: Array, high: Array, kinds: NDArray[np.int64], slopes: Array
) -> None:
    """Set ``slopes_i`` to ``g_i'(noise_i)``. The two may be one array."""
    for i in range(len(noise)):
        start, stop = noise[i] + low[i], noise[i] + high[i]
        if kinds[i] == LAPLACE:
            if min(-start, stop) > 0.0:
                below, above = np.exp(start), np.exp(-stop)
                slopes[i] = (above - below) / max(2.0 - above - below, 1e-12)
            else:
                slopes[i] = math.copysign(1.0, -start - stop)
        elif kinds[i] == LOGISTIC:
            above = 1.0 / (1.0 + np.exp(stop))
            slopes[i] = above - 1.0 + (above if start == stop else 1.0 / (1.0 + np.exp(start)))
        elif start < -_NO_SLOPE and stop > _NO_SLOPE:
            slopes[i] = 0.0
        else:
            below, above = edge_densities(start, stop, log_interval(start, stop))
            slopes[i] = above - below


@summing
def log_density(density: Density, point: Array, noise: Array) -> float:
    """Return the log density, up to a constant, at a point in the box. ``noise`` is overwritten."""
    total = 0.0
    for i in range(len(point)):
        pulled = 0.0
        for j in range(len(point)):
            pulled += density.precision[i, j] * point[j]
        total += point[i] * (density.linear[i] - 0.5 * pulled)
    if len(noise):
        locate(density.rows, density.offset, point, noise)
        total += log_rows(noise, density.low, density.high, density.kinds)
    return total


@summing
def set_gradient(density: Density, point: Array, noise: Array, gradient: Array) -> None:
    """Write the gradient of `log_density` to ``gradient``."""
    for i in range(len(point)):
        gradient[i] = density.linear[i]
    add_product(density.precision, point, -1.0, gradient)
    if len(noise):
        locate(density.rows, density.offset, point, noise)
        row_slopes(noise, density.low, density.high, density.kinds, noise)
        add_product(density.rows, noise, 1.0, gradient)
