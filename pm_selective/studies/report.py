"""What a calibration study reports: the rates, lengths and uniformity of simulated intervals.

Intervals from one data set are dependent, so every error here is taken across data sets.
"""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices

_GRID = np.linspace(0.0, 1.0, 101)[1:-1]
_DRAWS = 9999

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    """A test's p-value, and the band about the diagonal that the pivots leave when p < 0.05."""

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
    """Return each measure and its error, from one method's intervals and two masks of repeats."""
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


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """How the intervals of each method fared on simulated data.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per method. ``coverage`` is the share of all intervals that hold the truth, and
        ``false_coverage_rate`` the mean over data sets of the share that miss, 0 where nothing was
        selected. Then ``mean_length`` and ``median_length``. ``power`` is the share of the reported
        non-zero parameters whose interval excludes 0 on the right side. ``empty`` and ``failed``
        are shares of the data sets. ``uniformity_p_value`` tests the pivots, and is 0.0001 at
        least. A measure of nothing, such as power when every parameter is 0, is NaN.
    std_errors : pandas.DataFrame
        The standard errors of those measures, taken across data sets.
    pivots : pandas.DataFrame
        One row per interval: ``method``, ``repeat``, ``feature``, ``truth``, ``estimate``,
        ``lower``, ``upper``, and ``pivot``, the chance at the truth of an estimate further along
        the selected sign. It is uniform if the method is calibrated.
    failures : pandas.DataFrame
        ``method``, ``repeat`` and ``reason``, for each data set that a method left without result.
    level, repeats, random_seed
        The settings that were used.
    setting : str
        How the data were drawn, in words.
    """

    table: pd.DataFrame
    std_errors: pd.DataFrame
    pivots: pd.DataFrame
    failures: pd.DataFrame
    level: float
    repeats: int
    random_seed: int
    setting: str

    @explains_keywords
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each method's distribution of pivots, with a simultaneous 95% band.

        A calibrated method follows the diagonal. The band allows for dependence within a data set;
        of several methods' bands, the widest is drawn.
        """
        from pm_selective.plots.studies import plot_pivots

        groups = dict(list(self.pivots.groupby("method", sort=False)))
        if not groups:
            raise ValueError("There are no pivots to plot, as nothing was ever selected.")
        bands = [
            uniformity(groups[method]["pivot"].to_numpy(), groups[method]["repeat"].to_numpy())
            for method in [name for name in groups if name != "naive"] or ["naive"]
        ]
        band = max(bands, key=lambda each: each.half_width.max())
        pivots = {method: rows["pivot"].to_numpy() for method, rows in groups.items()}
        return plot_pivots(pivots, band.grid, band.half_width, ax)

    def __repr__(self) -> str:
        shown = self.table.T.map("{:.3g}".format)
        errors = self.std_errors.T.map(lambda error: f" ± {error:.2g}" if error > 0 else "")
        shown.loc[errors.index] += errors
        title = (
            f"Calibration of {100 * self.level:g}% intervals on {self.repeats} data sets: "
            f"{self.setting}."
        )
        return f"{textwrap.fill(title, 88)}\n{shown.rename_axis(columns=None).to_string()}"
