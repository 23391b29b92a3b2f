"""The probability of a large box as its mean moves, by an expansion around a normal fit.

Expectation propagation stands a normal factor, a *site*, in for each constraint. That takes a few
factorizations, once. When the mean moves, only the sites' linear terms are fitted again, at the
cost of products with a vector. The ratio of the true probability to the fitted one is then a series
in the variables' correlations (Opper, Paquet and Winther 2013), whose terms in one variable are
exact. Those in pairs are added up to the third power, and their size gauges what is left.
"""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics import linear
from pm_selective.numerics.compile import kernel, plain
from pm_selective.numerics.normal.univariate import edge_densities, truncated_moments

# A bound this many standard deviations away excludes less than 1e-10.
_UNFELT = 6.5


@kernel
def _moments(centres: Array, spreads: Array, lower: Array, upper: Array, skew: bool) -> Array:
    """Return the log masses, means, variances and skews of truncated normals, as (4, rows, d)."""
    found = np.zeros((4, len(centres), len(spreads)))
    for row in range(len(centres)):
        for i in range(len(spreads)):
            centre, spread = centres[row, i], spreads[i]
            low, high = (lower[i] - centre) / spread, (upper[i] - centre) / spread
            log_mass, mean, variance = 0.0, 0.0, 1.0
            if low > -_UNFELT or high < _UNFELT:
                log_mass, mean, variance = truncated_moments(low, high)
                if skew:
                    at_low, at_high = edge_densities(low, high, log_mass)
                    third, most = -mean * variance, 2.0 * variance * np.sqrt(variance)
                    third += (low - mean) ** 2 * at_low if at_low > 0.0 else 0.0
                    third -= (high - mean) ** 2 * at_high if at_high > 0.0 else 0.0
                    found[3, row, i] = min(max(third, -most), most) * spread**3
            found[0, row, i], found[1, row, i] = log_mass, centre + spread * mean
            found[2, row, i] = variance * spread**2
    return found


class Terms(NamedTuple):
    """The expansion's results at each node.

    ``values`` and ``slopes`` are the log probability, up to a constant, and its slope, with the
    terms in one variable. ``pairs``, (2, nodes), holds the terms in pairs by power, and ``sites``
    the `Expansion.sites`.
    """

    values: Array
    slopes: Array
    pairs: Array
    sites: Array


class Expansion:
    """The expansion for ``N(0, cov)`` in a box. A fit that fails raises `FloatingPointError`.

    ``sites`` is (2, d): their linear terms, and the product of those with the fit's covariance.
    """

    def __init__(self, cov: Array, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.precision = plain(lower), plain(upper), linear.inverse(cov)
        curvature, sites = np.zeros(len(lower)), np.zeros(len(lower))
        for _ in range(60):
            self.cov = linear.inverse(self.precision + np.diag(curvature))
            self.variance = self.cov.diagonal().copy()
            self.cavity = 1.0 / (1.0 / self.variance - curvature)
            fitted = self.cov @ sites
            _, (_, mean, variance, _) = self._tilted(fitted[None], sites[None], False)
            misses = (mean - fitted) / np.sqrt(self.variance), variance / self.variance - 1.0
            if np.abs(misses).max() < 0.02:
                break
            curvature += 0.7 * (1.0 / variance[0] - 1.0 / self.variance)
            sites += 0.7 * (mean[0] / variance[0] - fitted / self.variance)
        else:
            raise FloatingPointError("Expectation propagation did not converge.")
        # Single precision is for the products that only correct a result.
        self.sites, self.rough_cov = np.array([sites, fitted]), self.cov.astype(np.float32)
        correlation = self.cov / np.sqrt(np.outer(self.variance, self.variance))
        np.fill_diagonal(correlation, 0.0)
        self.squares = (correlation * correlation).astype(np.float32)
        self.cubes = self.squares * correlation.astype(np.float32)

    def _tilted(self, fitted: Array, sites: Array, skew: bool) -> tuple[Array, Array]:
        """Each variable's mean without its site, and its `_moments` with the constraint instead."""
        centres = self.cavity * (fitted / self.variance - sites)
        return centres, _moments(centres, np.sqrt(self.cavity), self.lower, self.upper, skew)

    def along(self, pull: Array, sharpness: float, nodes: Array, sites: Array) -> Terms:
        """Expand at the means ``node·slope``, from a guess at the sites.

        ``pull`` is ``precision @ slope``. The values are NaN where the sites do not settle.
        """
        scale, moved = np.sqrt(self.variance), np.outer(nodes, self.cov @ pull)
        sites, fitted = sites[:, 0].copy(), sites[:, 1] + moved
        unsettled = np.arange(len(nodes))
        damping, last = np.ones(len(nodes)), np.full(len(nodes), np.inf)
        for _ in range(100):
            mean = self._tilted(fitted[unsettled], sites[unsettled], False)[1][1]
            miss = (mean - fitted[unsettled]) / scale
            size = np.sqrt(np.einsum("ij,ij->i", miss, miss))
            damping[unsettled] *= np.where(size > 0.9 * last[unsettled], 0.7, 1.0)
            last[unsettled] = size
            step = (damping[unsettled, None] * miss / scale).astype(np.float32)
            sites[unsettled] += step
            fitted[unsettled] += step @ self.rough_cov
            if not len(unsettled := unsettled[~(size < 0.02)]):
                break
        centres, (log_mass, mean, variance, third) = self._tilted(fitted, sites, True)
        singles = (
            log_mass + (centres**2 / self.cavity + fitted * (sites - fitted / self.variance)) / 2
        )
        values = singles.sum(axis=1) + nodes * (fitted @ pull - sharpness * nodes) / 2
        values[unsettled] = np.nan
        second = (variance / self.variance - 1.0).astype(np.float32)
        third = (third / scale**3).astype(np.float32)
        pairs = [
            np.einsum("ij,ij->i", second @ self.squares, second) / 4,
            np.einsum("ij,ij->i", third @ self.cubes, third) / 12,
        ]
        slopes, state = mean @ pull - sharpness * nodes, np.stack([sites, fitted - moved], axis=1)
        return Terms(values, slopes, np.array(pairs, dtype=float), state)
