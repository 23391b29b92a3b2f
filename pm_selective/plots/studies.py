"""The plots of studies: simulated pivots, and how often each feature is selected."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pm_selective._typing import Array
from pm_selective.plots import style

_KINDS = ((True, style.ADJUSTED, "in this selection"), (False, style.NAIVE, "not in it"))


def plot_pivots(
    pivots: Mapping[str, Array], grid: Array, half_width: Array, ax: Axes | None
) -> Axes:
    """Plot each method's empirical distribution function, over a band about the diagonal."""
    ax = style.axes_or_new(ax, 4.8, 4.8)
    lower, upper = np.clip(grid - half_width, 0, 1), np.clip(grid + half_width, 0, 1)
    ax.fill_between(grid, lower, upper, color="0.9", linewidth=0, label="simultaneous 95% band")
    ax.plot([0, 1], [0, 1], color=style.GUIDE, linewidth=0.8)
    for (method, values), colour in zip(pivots.items(), cycle(style.COLOURS)):
        steps = np.concatenate([[0.0], np.sort(values), [1.0]])
        shares = np.append(np.linspace(0, 1, len(values) + 1), 1.0)
        colour, dashes = (style.NAIVE, "--") if method == "naive" else (colour, None)
        ax.step(steps, shares, where="post", label=method, color=colour, ls=dashes)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel="pivot at the true value",
        ylabel="share of pivots at or below it",
    )
    ax.legend(loc="lower right", frameon=False)
    return ax


def plot_frequencies(table: pd.DataFrame, hidden: int, repeats: int, ax: Axes | None) -> Axes:
    """Draw a bar for each row of ``table``, from its columns "frequency" and "selected"."""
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
