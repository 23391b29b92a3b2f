"""Normal probabilities by routes that share nothing with the kernels."""

import mpmath as mp
import numpy as np
from scipy import special


def log_error(value, truth):
    """Absolute, or relative where the truth is below -1."""
    return np.abs(np.asarray(value) - truth) / np.maximum(1, np.abs(truth))


def interval(lower, upper):
    """``P(lower < Z < upper)`` at mpmath's current precision."""
    lower, upper = mp.mpf(lower), mp.mpf(upper)
    return mp.ncdf(-lower) - mp.ncdf(-upper) if lower > 0 else mp.ncdf(upper) - mp.ncdf(lower)


def log_interval_of_arrays(lower, upper):
    """The log of the same by SciPy, for intervals that are not extremely narrow."""
    flip = lower > 0
    low, high = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
    log_high = special.log_ndtr(high)
    return log_high + np.log(-np.expm1(special.log_ndtr(low) - log_high))


def log_bivariate_cdf(x, y, rho):
    """Plackett's integral over the correlation, from -1 on, where every term is positive."""
    with mp.workdps(20):
        x, y = mp.mpf(x), mp.mpf(y)

        def exponent(angle):
            cosine = mp.cos(angle)
            return -(((x - y * mp.sin(angle)) / cosine) ** 2 + y * y) / 2

        # The exponent has one peak, at the ratio of the smaller bound to the larger.
        end = mp.asin(rho)
        ratio = min(x, y, key=abs) / max(x, y, key=abs) if x or y else 0
        peak = min(mp.asin(ratio * (1 - mp.mpf(10) ** -12)), end)
        regions = {peak + side * mp.mpf(8) ** -k for k in range(11) for side in (-1, 1)} | {peak}
        regions = [-mp.pi / 2, *sorted(cut for cut in regions if -mp.pi / 2 < cut < end), end]
        top = exponent(peak)
        mass = mp.quad(
            lambda angle: mp.exp(exponent(angle) - top), regions, method="gauss-legendre"
        )
        return float(mp.log(mass * mp.exp(top) / (2 * mp.pi) + (interval(-y, x) if x > -y else 0)))


def log_integral(log_integrand, start, stop):
    """The log integral of a function with one peak: zoom in on it, then use many Gauss panels."""
    for _ in range(8):
        edges = np.linspace(start, stop, 2001)
        values = log_integrand((edges[1:] + edges[:-1]) / 2)
        kept = np.flatnonzero(values > values.max() - 50)
        start, stop = edges[max(kept[0] - 1, 0)], edges[min(kept[-1] + 2, 2000)]
        if len(kept) > 500:
            break
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges, step = np.linspace(start, stop, 1000, endpoint=False, retstep=True)
    values = log_integrand((edges[:, None] + step * (nodes + 1) / 2).ravel())
    return special.logsumexp(values, b=np.tile(weights, 1000)) + np.log(step / 2)


def log_normal_density(x):
    return -0.5 * x * x - 0.5 * np.log(2 * np.pi)


def log_rectangle(x_lower, x_upper, y_lower, y_upper, rho):
    """By quadrature over x."""
    spread = np.sqrt((1 - rho) * (1 + rho))

    def log_integrand(x):
        ends = (y_lower - rho * x) / spread, (y_upper - rho * x) / spread
        return log_normal_density(x) + log_interval_of_arrays(*ends)

    return log_integral(log_integrand, max(x_lower, -200), min(x_upper, 200))


def one_factor_cov(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def log_one_factor_box(mean, loadings, lower=0.0, upper=np.inf):
    """Given their common factor the variables are independent, which leaves one integral."""
    spread = np.sqrt(1 - loadings**2)

    def log_integrand(factor):
        centre = mean + factor[:, None] * loadings
        terms = log_interval_of_arrays((lower - centre) / spread, (upper - centre) / spread)
        return log_normal_density(factor) + terms.sum(axis=1)

    return log_integral(log_integrand, -200, 200)
