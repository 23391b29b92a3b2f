"""The plots of studies: simulated pivots, frequencies of selection, and merged draws."""

from collections.abc import Hashable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.plots import style

_KINDS = ((True, style.ADJUSTED, "in this selection"), (False, style.NAIVE, "not in it"))
_ALIKE = 1.5  # features whose spreads are within this factor share their unit already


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


def plot_merged(
    table: pd.DataFrame,
    spreads: Array,
    unsettled: NDArray[np.bool_],
    facts: Mapping[Hashable, Any],
    ax: Axes | None,
) -> Axes:
    """Draw a forest plot of merged draws, with each row's frequency on the right."""
    ax = style.axes_or_new(ax, 7.2, min(1.7 + 0.26 * len(table), 40.0))
    rescaled = len(table) > 0 and spreads.max() > _ALIKE * spreads.min()
    ends = table[["estimate", "lower", "upper"]].to_numpy() * (spreads[:, None] if rescaled else 1)
    bounded, found = np.isfinite(ends).all(axis=1), table["p_value"] <= 1 - facts["level"]
    # What few draws selected has a wild estimate, which must not squeeze the intervals.
    shown = np.append(ends[bounded] if bounded.any() else ends[:, 0], 0.0)
    margin = 0.08 * (np.ptp(shown) or 1.0)
    left, right = shown.min() - margin, shown.max() + margin
    kinds = (
        (bounded & found.to_numpy(), style.ADJUSTED, "-", "finding"),
        (bounded & ~found.to_numpy(), style.NAIVE, "-", "no finding"),
        (~bounded, "0.7", ":", "unbounded"),
    )
    places, handles = np.arange(len(table)), []
    for rows, colour, dashes, label in kinds:
        if rows.any():
            lower, upper = np.clip(ends[rows, 1:], left, right).T
            ax.hlines(places[rows], lower, upper, color=colour, ls=dashes)
            ax.plot(ends[rows, 0], places[rows], "o", color=colour, markersize=5)
            handles.append(Line2D([], [], color=colour, ls=dashes, marker="o", ms=5, label=label))
    ax.axvline(0.0, color=style.GUIDE, linewidth=0.8)
    ax.set_yticks(places, [style.label(name) for name in table.index], **style.LITERAL)
    ax.set(xlim=(left, right), ylim=(max(len(table), 1) - 0.4, -0.6))
    side, marks = ax.secondary_yaxis("right"), np.where(unsettled, " ?", "")
    shares = zip(table["frequency"], marks, strict=True)
    side.set_ticks(places, [f"{share:.0%}{mark}" for share, mark in shares])
    side.set_ylabel(f"selected, of {facts['draws']} draws")
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    ax.set_xlabel(
        f"{facts['quantity']}{' per standard deviation' * bool(rescaled)}\nwith simultaneous "
        f"{100 * facts['level']:g}% intervals"
        + "\n(? more draws could overturn the verdict)"
        * bool(unsettled.any())
    )
    if handles:
        style.legend_above(ax, handles)
    return ax
