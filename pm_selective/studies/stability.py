"""How much a selection depends on its random draw."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Seed
from pm_selective._work import track
from pm_selective.errors import check_count, warn
from pm_selective.inference.table import labels
from pm_selective.seeds import as_seed, stream
from pm_selective.selection import Selection
from pm_selective.studies.replay import randomized_record, replay, settled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 30


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """The frequencies of selection that `stability` found.

    Attributes
    ----------
    frequencies : pandas.Series
        For every feature, in column order, the share of the draws that selected it.
    selected : list
        The features of the selection that was examined.
    repeats : int
        The number of draws.
    random_seed : int
        The seed that repeats them.
    """

    frequencies: pd.Series
    selected: list[Hashable]
    repeats: int
    random_seed: int

    def _leading(self) -> tuple[pd.DataFrame, int]:
        """Return the selected features and the most frequent others, and the number left out."""
        chosen = set(self.selected)
        table = self.frequencies.to_frame().assign(
            selected=[name in chosen for name in self.frequencies.index]
        )
        table = table[table["selected"] | (table["frequency"] > 0)]
        table = table.sort_values("frequency", ascending=False, kind="stable")
        shown = table["selected"] | (np.arange(len(table)) < _MOST_SHOWN)
        return table[shown], int((~shown).sum())

    @explains_keywords
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the frequencies of the selected features and the most frequent others as bars."""
        from pm_selective.plots.studies import plot_frequencies

        return plot_frequencies(*self._leading(), self.repeats, ax)

    def __repr__(self) -> str:
        table, hidden = self._leading()
        body = table.to_string(float_format="{:.2f}".format) if len(table) else "nothing selected"
        more = f"\nand {hidden} rarer features" if hidden else ""
        return (
            f"Stability over {self.repeats} fresh draws on the same data\n{body}{more}\n"
            "A diagnostic: choosing features or a draw by it voids the guarantee.\n"
            "For findings that do not depend on the draw, use pms.multicarve(selection)."
        )


@explains_keywords
def stability(
    selection: Selection, *, repeats: int = 100, progressbar: bool = True, random_seed: Seed = None
) -> Stability:
    """Count how often each feature is selected when the rule runs again on the same data.

    Each run has a fresh draw of the noise or the split, so this shows how far two people's models
    would differ. It is a diagnostic: to choose among the draws, or to keep the features that are
    selected often, is a further query of the data, and voids the guarantee. `multicarve` merges
    the draws validly.

    Parameters
    ----------
    selection
        From any randomized regression rule.
    repeats
        The number of draws. A frequency's standard error is at most ``0.5 / sqrt(repeats)``.
    progressbar
        Whether to show progress on a terminal when the work is long.
    random_seed
        Repeats the draws.

    Returns
    -------
    Stability
        With ``frequencies`` and ``plot()``.
    """
    record, repeats = randomized_record(selection, "stability"), check_count("repeats", repeats)
    used = (stage.arguments.get("randomization") for stage in record.call.stages())
    if any(getattr(each, "duplex", False) for each in used):
        warn("DUPLEX makes the same split each time, but for ties, so the split is not varied.")
    seed, call, design = as_seed(random_seed), record.call, record.data
    known, counts = settled(record), np.zeros(len(design.names))
    for index in track(range(repeats), repeats, "Selecting again", progressbar):
        again = replay(call, design, as_seed(stream(seed, index)), **known)
        counts[again._record.selected] += 1
    frequencies = pd.Series(counts / repeats, index=labels(design.names), name="frequency")
    return Stability(frequencies, selection.selected, repeats, seed)
