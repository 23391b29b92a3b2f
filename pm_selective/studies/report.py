"""What `calibrate` returns."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pm_selective.studies.measures import uniformity

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        Of those measures, taken across data sets.
    pivots : pandas.DataFrame
        One row per interval: ``method``, ``repeat``, ``feature``, ``truth``, ``estimate``,
        ``lower``, ``upper``, and ``pivot``, the chance at the truth of an estimate further along
        the selected sign. It is uniform if the method is calibrated.
    failures : pandas.DataFrame
        ``method``, ``repeat`` and ``reason``, for each data set that a method left without result.
    level, repeats, random_seed
        As they were used.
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

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot each method's distribution of pivots, with a simultaneous 95% band.

        A calibrated method follows the diagonal. The band allows for dependence within a data set;
        of several methods' bands, the widest is drawn.
        """
        from pm_selective.plots.calibration import plot_pivots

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
