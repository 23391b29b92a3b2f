"""Upper tails of truncated chi and F distributions, with small relative error."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from pm_selective._typing import Array

_UNDERFLOW = 1e-250


def _log_tail(
    x: Array, below: Array, above: Array, log_density: Callable[[Array], Array], rate: float
) -> Array:
    """Return the log upper tail at x. Where it underflows, use the density and its rate of fall."""
    with np.errstate(divide="ignore"):
        logs = np.where(below < 0.5, np.log1p(-below), np.log(above))
    if (far := (above < _UNDERFLOW) & np.isfinite(x)).any():
        nodes, weights = special.roots_laguerre(24)
        terms = log_density(x[far, None] + nodes / rate) + nodes + np.log(weights / rate)
        logs[far] = special.logsumexp(terms, axis=1)
    return logs


def _share_above(log_tail: Callable[[Array], Array], observed: float, pieces: Array) -> float:
    def log_mass(ends: Array) -> float:
        logs = log_tail(ends[ends[:, 0] < ends[:, 1]])
        with np.errstate(divide="ignore"):
            each = logs[:, 0] + np.log(-np.expm1(np.minimum(logs[:, 1] - logs[:, 0], 0.0)))
        return float(np.logaddexp.reduce(each, initial=-np.inf))

    whole = log_mass(pieces)
    # A tie can leave nothing but the observed value, which then is no evidence.
    if whole == -np.inf:
        return 1.0
    return float(min(np.exp(log_mass(np.maximum(pieces, observed)) - whole), 1.0))


def truncated_chi(radius: float, df: int, pieces: Array) -> float:
    """The chance of a larger radius, given that it lies in the (m, 2) intervals."""
    shape = df / 2

    def log_tail(x: Array) -> Array:
        tails = special.gammainc(shape, x), special.gammaincc(shape, x)
        return _log_tail(x, *tails, stats.gamma(shape).logpdf, 1.0)

    return _share_above(log_tail, radius**2 / 2, pieces**2 / 2)


def truncated_f(angle: float, df: int, residual_df: int, pieces: Array) -> float:
    """Return the chance of a larger angle in the pieces; ``tan² angle = F·df / residual_df``."""
    a, b = df / 2, residual_df / 2

    def stretched(angles: Array | float) -> Array:
        return np.where(np.less(angles, np.pi / 2), np.log1p(np.tan(angles) ** 2), np.inf)

    def log_density(x: Array) -> Array:
        return (a - 1) * np.log(-np.expm1(-x)) - b * x - special.betaln(a, b)

    def log_tail(x: Array) -> Array:
        tails = special.betainc(a, b, -np.expm1(-x)), special.betainc(b, a, np.exp(-x))
        return _log_tail(x, *tails, log_density, b)

    return _share_above(log_tail, float(stretched(angle)), stretched(pieces))


def noisy_chi(estimate: Array, direction: Array, radii: Array, noise: Array) -> float:
    """The chance of a longer estimate, given that it plus noise is one of ``radii·direction``.

    The estimate is standard normal, and the noise has these variances along the same axes. The
    radii are points of a lattice. Length is measured by the variances given the noisy estimate.
    """
    df, total = len(estimate), 1.0 + noise
    logs = (df - 1) * np.log(radii) - radii**2 * np.sum(direction**2 / total) / 2
    length = np.sqrt(np.sum(estimate**2 * total / noise))
    centres = radii * np.sqrt(np.sum(direction**2 / (total * noise)))
    # Further out the tail is 0 or 1 in double precision, and SciPy's series may overflow.
    tails = (centres > length).astype(float)
    near = (centres - length < 9.0) & (length - centres < 38.0 + np.sqrt(df))
    tails[near] = stats.ncx2.sf(length**2, df, centres[near] ** 2)
    return float(min(special.softmax(logs) @ tails, 1.0))


def over_variance(p_value: Callable[[float], float], statistic: float, freedom: float) -> float:
    """The mean of ``p_value(σ)`` for ``σ² = freedom / χ²``. The nodes reach the smallest tails."""
    if freedom == np.inf:
        return p_value(1.0)
    spread = np.sqrt(2.0 / freedom)
    lowest = -np.log1p(statistic**2 / freedom) - 5 * spread - 30 / freedom
    logs = np.arange(6 * spread, lowest, -0.7 * min(spread, 0.6))
    weights = special.softmax(freedom * (logs - np.exp(logs)) / 2)
    return float(min(weights @ [p_value(each) for each in np.exp(-logs / 2)], 1.0))
