"""The standard normal distribution on an interval, with small relative error in any tail."""

import math

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.normal.vectorized import LARGEST_RADIUS, upper_quantile_of_radius

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ROOT_HALF = math.sqrt(0.5)
# From here on, 16 terms of Laplace's continued fraction reach machine precision.
_FAR = 10.0
# Below this width times distance, a difference of two tails cancels and a series takes over.
_NARROW = 0.02


@kernel
def _continued_fraction(x: float) -> tuple[float, float]:
    """The two outermost remainders of ``φ(x)/Φ(-x) = x + 1/(x + 2/(x + ...))``."""
    second = 0.0
    for term in range(16, 1, -1):
        second = term / (x + second)
    return 1.0 / (x + second), second


@kernel
def mills_ratio(x: float) -> float:
    """Return ``Φ(-x)/φ(x)``, for x above -30."""
    if x < _FAR:
        return 0.5 * math.erfc(x * _ROOT_HALF) * np.exp(0.5 * x * x + LOG_ROOT_TWO_PI)
    return 1.0 / (x + _continued_fraction(x)[0])


@kernel
def log_upper_tail(x: float) -> float:
    """Return ``log Φ(-x)``."""
    if x < 0.0:
        return np.log1p(-0.5 * math.erfc(-x * _ROOT_HALF))
    if x < 30.0:
        return np.log(0.5 * math.erfc(x * _ROOT_HALF))
    return -0.5 * x * x - LOG_ROOT_TWO_PI + np.log(mills_ratio(x))


@kernel
def log_add(first: float, second: float) -> float:
    """Return ``log(exp(first) + exp(second))``."""
    if first == second:
        return first + np.log(2.0)
    return max(first, second) + np.log1p(np.exp(-abs(first - second)))


@kernel
def log_interval(lower: float, upper: float) -> float:
    """Return ``log P(lower < Z < upper)``, which is minus infinity for an empty interval."""
    if lower >= upper:
        return -np.inf
    if upper < -lower:
        lower, upper = -upper, -lower
    if upper == np.inf:
        return log_upper_tail(lower)
    width, middle = upper - lower, 0.5 * (lower + upper)
    if width * max(middle, 1.0) < _NARROW:
        w2, m2 = width * width, middle * middle
        series = w2 * (m2 - 1.0) / 24.0 + w2 * w2 * (m2 * m2 - 6.0 * m2 + 3.0) / 1920.0
        return np.log(width) - 0.5 * m2 - LOG_ROOT_TWO_PI + np.log1p(series)
    if lower > 0.0:
        log_ratio = -width * middle + np.log(mills_ratio(upper) / mills_ratio(lower))
        return log_upper_tail(lower) + np.log(-np.expm1(log_ratio))
    return np.log1p(-0.5 * (math.erfc(-lower * _ROOT_HALF) + math.erfc(upper * _ROOT_HALF)))


@kernel
def edge_densities(lower: float, upper: float, log_probability: float) -> tuple[float, float]:
    """The truncated density at its two ends: ``φ(lower)/P`` and ``φ(upper)/P``."""
    near, far = max(lower, -upper), max(upper, -lower)
    if near > _FAR and (far - near) * near > _NARROW:
        # Dividing in log space would lose near² units in the last place.
        decay = np.exp(-0.5 * (far - near) * (far + near))
        density = 1.0 / (mills_ratio(near) - decay * mills_ratio(far))
        return (density, density * decay) if lower > 0.0 else (density * decay, density)
    offset = LOG_ROOT_TWO_PI + log_probability
    return np.exp(-0.5 * lower * lower - offset), np.exp(-0.5 * upper * upper - offset)


@kernel
def truncated_moments(lower: float, upper: float) -> tuple[float, float, float]:
    """The log probability of the interval, and the mean and variance of Z truncated to it."""
    log_probability = log_interval(lower, upper)
    sign = 1.0
    if upper < -lower:
        lower, upper, sign = -upper, -lower, -1.0
    width = upper - lower
    if width * max(abs(lower), 1.0) < 1e-3:
        variance = width * width / 12.0
        return log_probability, sign * 0.5 * (lower + upper) * (1.0 - variance), variance
    if lower > _FAR and width * lower > 40.0:
        first, second = _continued_fraction(lower)
        return log_probability, sign * (lower + first), first * (second - first)
    at_lower, at_upper = edge_densities(lower, upper, log_probability)
    mean, variance = at_lower - at_upper, 1.0
    if at_lower > 0.0:
        variance -= (mean - lower) * at_lower
    if at_upper > 0.0:
        variance -= (upper - mean) * at_upper
    return log_probability, sign * mean, min(max(variance, 1e-16), 1.0)


@kernel
def truncated_quantile(lower: float, upper: float, share: float) -> float:
    """The point of the interval that has ``share`` of its probability below it."""
    log_probability = log_interval(lower, upper)
    log_below = log_add(log_upper_tail(-lower), np.log(share) + log_probability)
    log_above = log_add(log_upper_tail(upper), np.log1p(-share) + log_probability)
    log_tail = min(log_below, log_above)
    radius = np.sqrt(-2.0 * log_tail)
    if radius < LARGEST_RADIUS:
        point = upper_quantile_of_radius(radius)
    else:
        point = radius - (np.log(radius) + LOG_ROOT_TWO_PI) / radius
        point += (log_upper_tail(point) - log_tail) * mills_ratio(point)
    point += (log_upper_tail(point) - log_tail) * mills_ratio(point)
    return min(max(point if log_above < log_below else -point, lower), upper)


@kernel
def truncated_moments_of(lower: Array, upper: Array) -> Array:
    """Return the `truncated_moments` of n intervals, as a (3, n) array."""
    moments = np.empty((3, len(lower)))
    for i in range(len(lower)):
        moments[0, i], moments[1, i], moments[2, i] = truncated_moments(lower[i], upper[i])
    return moments


@kernel
def truncated_quantiles_of(lower: Array, upper: Array, shares: Array) -> Array:
    """Return the `truncated_quantile` of each of n intervals."""
    points = np.empty(len(lower))
    for i in range(len(lower)):
        points[i] = truncated_quantile(lower[i], upper[i], shares[i])
    return points


@kernel
def intervals_with_densities(lower: Array, upper: Array) -> Array:
    """Return `log_interval` and `edge_densities`, (3, n). Empty intervals have densities 0."""
    rows = np.zeros((3, len(lower)))
    for i in range(len(lower)):
        rows[0, i] = log_interval(lower[i], upper[i])
        if rows[0, i] != -np.inf:
            rows[1, i], rows[2, i] = edge_densities(lower[i], upper[i], rows[0, i])
    return rows
