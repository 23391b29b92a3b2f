"""Draws of x under tilts ``exp(tilt·x)`` of one distribution, pooled and reweighted to any tilt.

Each draw is weighted against the mixture of all the tilts, whose normalisers are estimated from
the draws themselves. Errors come from each draw's influence on a result, summed in batches.
"""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.roots import next_guess

BATCHES = 4  # in a chain; its length must be a multiple


class Weighted(NamedTuple):
    """The log mass of some draws at a tilt, their weights, which sum to 1, and their mean."""

    log_mass: float
    weights: Array
    mean: float

    @property
    def effective_size(self) -> float:
        """The number of equally weighted draws that would be as precise."""
        return float(1.0 / (self.weights @ self.weights))


def variance_of_sum(values: Array) -> float:
    """Estimate the variance of the sum of ``values``, (tilts, chains, n), by batch means."""
    sums = values.reshape(len(values), values.shape[1] * BATCHES, -1).sum(axis=2)
    return float(sums.var(axis=1, ddof=1).sum() * sums.shape[1])


def split_r_hat(draws: Array) -> float:
    """The largest split R-hat among the tilts, for ``draws`` (tilts, chains, n)."""
    halves = draws.reshape(len(draws), 2 * draws.shape[1], -1)
    within, between = halves.var(axis=2).mean(axis=1), halves.mean(axis=2).var(axis=1, ddof=1)
    return float(np.sqrt(1.0 + np.max(between / np.maximum(within, 1e-300))))


class PooledDraws:
    """The pooled ``draws``, (tilts, chains, n), of ascending ``tilts`` whose neighbours overlap."""

    def __init__(self, tilts: Array, draws: Array) -> None:
        self.tilts, self.draws = tilts, draws
        values, means = draws.ravel(), draws.mean(axis=(1, 2))
        # The derivative of a log normaliser is the mean; Newton's method refines its integral.
        normalisers = np.append(0.0, np.cumsum(np.diff(tilts) * (means[1:] + means[:-1]) / 2))
        for _ in range(50):
            shares = np.outer(tilts, values) - normalisers[:, None]
            top = shares.max(axis=0)
            shares = np.exp(shares - top)
            mixture = shares.sum(axis=0)
            shares /= mixture
            counts = shares[1:].sum(axis=1)
            hessian = np.diag(counts) - shares[1:] @ shares[1:].T
            change = np.linalg.solve(hessian, counts - draws[0].size)
            if np.all(np.abs(change) < 1e-4):
                break
            normalisers[1:] += np.clip(change, -1.0, 1.0)
        self._shares, self._hessian = shares[1:], hessian
        base = -top - np.log(mixture)
        self._places = {-1: np.flatnonzero(values <= 0), 1: np.flatnonzero(values > 0)}
        self._parts = {side: (values[at], base[at]) for side, at in self._places.items()}
        self._parts[0] = (values, base)

    def has(self, side: int) -> bool:
        """Whether any draw lies below 0 (side -1), or above it (side 1)."""
        return len(self._places[side]) > 0

    def at(self, tilt: float, side: int = 0) -> Weighted:
        """The draws on one side of 0, or all of them, reweighted."""
        values, base = self._parts[side]
        logs = base + tilt * values
        top = logs.max()
        weights = np.exp(logs - top)
        total = weights.sum()
        weights /= total
        return Weighted(top + np.log(total), weights, weights @ values)

    def log_odds(self, tilt: float) -> float:
        """Return ``log P(x > 0) - log P(x < 0)``, which grows with the tilt."""
        return self.at(tilt, 1).log_mass - self.at(tilt, -1).log_mass

    def root(self, odds: float, tilt: float) -> float:
        """Find the tilt with these log odds, starting from a guess."""
        left, right = -np.inf, np.inf
        for _ in range(200):
            below, above = self.at(tilt, -1), self.at(tilt, 1)
            miss = above.log_mass - below.log_mass - odds
            if abs(miss) < 1e-2:
                return tilt - miss / (above.mean - below.mean)
            tilt, left, right = next_guess(tilt, miss, above.mean - below.mean, left, right)
        return np.nan

    def error(self, first: tuple[float, int], second: tuple[float, int]) -> float:
        """The standard error of the difference of two log masses, each at a (tilt, side)."""
        influence = np.zeros(self.draws.size)
        for sign, (tilt, side) in ((1.0, first), (-1.0, second)):
            influence[self._places.get(side, slice(None))] += sign * self.at(tilt, side).weights
        influence += np.linalg.solve(self._hessian, self._shares @ influence) @ self._shares
        return float(np.sqrt(variance_of_sum(influence.reshape(self.draws.shape))))

    def root_error(self, tilt: float) -> float:
        """The standard error of a `root`."""
        return self.error((tilt, 1), (tilt, -1)) / (self.at(tilt, 1).mean - self.at(tilt, -1).mean)

    def effective_size(self) -> float:
        """The smallest effective sample size for the mean, among the tilts."""
        sizes = (
            each.var() * each.size**2 / max(variance_of_sum(each[None]), 1e-300)
            for each in self.draws
        )
        return float(min(sizes))
