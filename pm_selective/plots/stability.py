"""How often each feature is selected over fresh draws."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pm_selective.plots import style

_KINDS = ((True, style.ADJUSTED, "in this selection"), (False, style.NAIVE, "not in it"))


def plot_frequencies(table: pd.DataFrame, hidden: int, repeats: int, ax: Axes | None) -> Axes:
    """One bar for each row of ``table``, which has "frequency" and "selected"."""
    ax = style.axes_or_new(ax, height=min(1.5 + 0.22 * len(table), 40.0))
    places, handles = np.arange(len(table)), []
    for selected, colour, label in _KINDS:
        if (rows := table["selected"].to_numpy(dtype=bool) == selected).any():
            widths = table["frequency"].to_numpy()[rows]
            handles.append(ax.barh(places[rows], widths, color=colour, label=label))
    ax.set_yticks(places, [style.label(name) for name in table.index], **style.LITERAL)
    ax.set(xlim=(0, 1), ylim=(max(len(table), 1) - 0.4, -0.6))
    more = f" ({hidden} rarer features are not shown)" if hidden else ""
    ax.set_xlabel(f"share of {repeats} draws that select it{more}")
    if handles:
        style.legend_above(ax, handles)
    else:
        ax.text(0.5, 0.5, "nothing selected", ha="center", va="center", transform=ax.transAxes)
    return ax
