"""Bivariate normal regions, as a one-dimensional integral with small relative error.

Formulas that add and subtract orthants have a small absolute error only, and a pivot is a ratio
of two tiny numbers. Here the integrand is positive and log-concave: it is integrated outward from
its mode, on Gauss-Legendre panels whose width follows its local scale.
"""

import math

import numpy as np

from pm_selective.numerics.compile import kernel
from pm_selective.numerics.normal.univariate import (
    LOG_ROOT_TWO_PI,
    Array,
    log_interval,
    truncated_moments,
)
from pm_selective.numerics.roots import next_guess

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NODES, _WEIGHTS = (_NODES + 1.0) / 2.0, _WEIGHTS / 2.0
# Sixteen nodes give about 1e-13 on a panel this many standard deviations wide, or over which
# the log integrand falls by this much.
_PANEL_WIDTH, _PANEL_FALL = 5.0, 20.0
# An edge this many noise standard deviations away changes the integrand by less than 1e-13.
_REACH = 7.5
_NEGLIGIBLE_FALL = 30.0


@kernel
def _log_integrand(
    x: float, mean: float, slope: float, low: float, high: float
) -> tuple[float, float, float]:
    """Return the log of the integrand, its derivative, and minus its second derivative."""
    log_probability, pull, variance = truncated_moments(low - slope * x, high - slope * x)
    value = x * (mean - 0.5 * x) + log_probability
    return value, mean - x + slope * pull, 1.0 + slope * slope * (1.0 - variance)


@kernel
def _mode(mean: float, start: float, stop: float, slope: float, low: float, high: float) -> float:
    x = min(max(mean, start), stop)
    left, right = -np.inf, np.inf
    for _ in range(200):
        _, rise, curvature = _log_integrand(x, mean, slope, low, high)
        at_end = (x <= start and rise <= 0.0) or (x >= stop and rise >= 0.0)
        if at_end or rise * rise < 1e-4 * curvature:
            break
        x, left, right = next_guess(x, -rise, curvature, left, right)
        x = min(max(x, start), stop)
    return x


@kernel
def soft_mass(
    mean: float, start: float, stop: float, slope: float, low: float, high: float
) -> tuple[float, float]:
    """Return ``log ∫ exp(mean·x - x²/2) P(low < slope·x + Z < high) dx`` over (start, stop).

    Also returns the average of x under the integrand. The constant ``exp(-mean²/2)`` is left
    out, so that a ratio of two masses keeps its digits when ``mean`` lies far outside the range.
    """
    if start >= stop or low >= high:
        return -np.inf, 0.0
    if slope < 0.0:
        slope, low, high = -slope, -high, -low
    mode = _mode(mean, start, stop, slope, low, high)
    peak = _log_integrand(mode, mean, slope, low, high)[0]
    edge_scale = 1.0 / np.sqrt(1.0 + slope * slope)
    mass = moment = 0.0
    for side in range(2):
        direction, end = (1.0, stop) if side else (-1.0, start)
        x = mode
        for _ in range(200):
            value, rise, _ = _log_integrand(x, mean, slope, low, high)
            if x == end or value < peak - _NEGLIGIBLE_FALL:
                break
            # Between the two edges the integrand is a plain Gaussian, and panels may be wide.
            room_below, room_above = slope * x - low - _REACH, high - slope * x - _REACH
            width = _PANEL_WIDTH * edge_scale
            if min(room_below, room_above) > 0.0:
                width = max(width, min(_PANEL_WIDTH, (room_above if side else room_below) / slope))
            width = min(width, _PANEL_FALL / abs(rise))
            following = end if width >= abs(end - x) else x + direction * width
            step = following - x
            for i in range(len(_NODES)):
                point = x + step * _NODES[i]
                log_kept = log_interval(low - slope * point, high - slope * point)
                term = (
                    abs(step) * _WEIGHTS[i] * np.exp(point * (mean - 0.5 * point) + log_kept - peak)
                )
                mass += term
                moment += term * (point - mode)
            x = following
    if not 0.0 < mass < np.inf:
        # So far out that rounding hides the integrand's shape; its peak alone is then exact
        # to the last digits of the logarithm.
        return peak, mode
    return peak + np.log(mass), mode + moment / mass


@kernel
def log_rectangle(
    x_lower: float, x_upper: float, y_lower: float, y_upper: float, rho: float
) -> float:
    """Return ``log P(x_lower < X < x_upper, y_lower < Y < y_upper)`` at correlation rho.

    X and Y are standard normal. The result is NaN if an argument is NaN or ``|rho| > 1``.
    """
    if not abs(rho) <= 1.0 or math.isnan(abs(x_lower) + abs(x_upper) + abs(y_lower) + abs(y_upper)):
        return np.nan
    if rho < 0.0:
        rho, y_lower, y_upper = -rho, -y_upper, -y_lower
    if rho == 1.0:
        return log_interval(max(x_lower, y_lower), min(x_upper, y_upper))
    spread = np.sqrt((1.0 - rho) * (1.0 + rho))
    log_mass, _ = soft_mass(0.0, x_lower, x_upper, rho / spread, y_lower / spread, y_upper / spread)
    return min(log_mass - LOG_ROOT_TWO_PI, 0.0)


@kernel
def log_bivariate_cdf(x: float, y: float, rho: float) -> float:
    """Return ``log P(X < x, Y < y)`` for standard normal X and Y with correlation rho."""
    return log_rectangle(-np.inf, x, -np.inf, y, rho)


@kernel
def rectangles_with_densities(
    x_lower: Array, x_upper: Array, y_lower: Array, y_upper: Array, rho: Array
) -> Array:
    """Return `log_rectangle` of n rectangles and the densities on their edges, as (9, n).

    Rows 1 to 4 are the marginal densities at the four bounds. Rows 5 to 8 are the joint densities
    at the corners, x's lower bound first; they count as 0 at a perfect correlation.
    """
    rows = np.zeros((9, len(rho)))
    for i in range(len(rho)):
        bounds = (x_lower[i], x_upper[i], y_lower[i], y_upper[i])
        total = rows[0, i] = log_rectangle(bounds[0], bounds[1], bounds[2], bounds[3], rho[i])
        if not total > -np.inf:
            for k in range(1, 9):
                rows[k, i] = 0.0 if total == -np.inf else np.nan
            continue
        spread = max(np.sqrt((1.0 - rho[i]) * (1.0 + rho[i])), 1e-100)
        for k in range(4):
            if abs(bounds[k]) == np.inf:
                continue
            other, centre = 2 if k < 2 else 0, rho[i] * bounds[k]
            low, high = (bounds[other] - centre) / spread, (bounds[other + 1] - centre) / spread
            log_height = -0.5 * bounds[k] ** 2 - LOG_ROOT_TWO_PI - total
            rows[1 + k, i] = np.exp(log_height + log_interval(low, high))
            if k < 2 and abs(rho[i]) < 1.0:
                log_height -= LOG_ROOT_TWO_PI + np.log(spread)
                rows[5 + 2 * k, i] = np.exp(log_height - 0.5 * low * low)
                rows[6 + 2 * k, i] = np.exp(log_height - 0.5 * high * high)
    return rows
