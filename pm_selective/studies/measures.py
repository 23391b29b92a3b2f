"""Rates, lengths and uniformity of simulated intervals.

Intervals from one data set are dependent, so every error here is taken across data sets.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices

_GRID = np.linspace(0.0, 1.0, 101)[1:-1]
_DRAWS = 9999


def ratio(values: np.ndarray, groups: Indices) -> tuple[float, float]:
    """The mean of all values, and its standard error across groups. NaN without values."""
    if not len(values):
        return np.nan, np.nan
    mean, count = float(np.mean(values)), len(np.unique(groups))
    if count < 2 or not np.isfinite(mean):
        return mean, np.inf
    sums = np.bincount(groups, values - mean)
    return mean, float(np.sqrt(sums @ sums * count / (count - 1))) / len(values)


def median(values: Array, groups: Indices) -> tuple[float, float]:
    """The median, and its standard error from that of the share below it (Woodruff's method)."""
    if not len(values):
        return np.nan, np.nan
    middle = float(np.median(values))
    reach = min(2 * ratio(values <= middle, groups)[1], 0.5)
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="inverted_cdf")
    return middle, float(high - low) / 4 if np.isfinite(high) else np.inf


class Uniformity(NamedTuple):
    """A test, and the band about the diagonal that the distribution function leaves at p < 0.05."""

    p_value: float
    grid: Array
    half_width: Array


def uniformity(pivots: Array, groups: Indices) -> Uniformity:
    """A Kolmogorov-Smirnov test whose null distribution allows any dependence within a group.

    Each group's count below u, less u times its size, has mean 0 and is independent of the other
    groups'. Their sum is compared with a Gaussian process of the same covariance, so the test is
    asymptotic in the number of groups. A fourth root of u(1 - u) gives the tails more weight;
    the square root would trust the normal approximation where the counts are tiny.
    """
    if not len(pivots):
        return Uniformity(np.nan, _GRID, np.full(len(_GRID), np.nan))
    counts = np.zeros((groups.max() + 1, len(_GRID) + 1))
    np.add.at(counts, (groups, np.searchsorted(_GRID, pivots)), 1.0)
    counts = counts.cumsum(axis=1)
    weight = (_GRID * (1 - _GRID)) ** 0.25
    gaps = (counts[:, :-1] - counts[:, -1:] * _GRID) / (weight * len(pivots))
    values, vectors = np.linalg.eigh(gaps.T @ gaps)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((_DRAWS, len(_GRID)))
    maxima = np.abs(draws @ root).max(axis=1)
    p_value = (1 + np.sum(maxima >= np.abs(gaps.sum(axis=0)).max())) / (1 + _DRAWS)
    return Uniformity(float(p_value), _GRID, np.quantile(maxima, 0.95) * weight)


def measures(
    rows: pd.DataFrame, empty: np.ndarray, failed: np.ndarray
) -> dict[str, tuple[float, float]]:
    """Each measure and its error, from one method's intervals and two masks of the repeats."""
    groups, every = rows["repeat"].to_numpy(), np.arange(len(empty))
    truth, lower, upper = (rows[name].to_numpy() for name in ("truth", "lower", "upper"))
    covers, real = (lower <= truth) & (truth <= upper), truth != 0
    sizes = np.bincount(groups, minlength=len(every))
    missed = np.bincount(groups, ~covers, len(every)) / np.maximum(sizes, 1)
    return {
        "coverage": ratio(covers, groups),
        "false_coverage_rate": ratio(missed[~failed], every[~failed]),
        "mean_length": ratio(upper - lower, groups),
        "median_length": median(upper - lower, groups),
        "power": ratio(np.where(truth > 0, lower > 0, upper < 0)[real], groups[real]),
        "empty": ratio(empty, every),
        "failed": ratio(failed, every),
    }
