"""The candidates that `winners` did not keep, and the cut-off that it applied."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.events.record import Record
from pm_selective.plots import style

_MOST_LOSERS = 10
_MOST_NAMED = 30
_MOST_POINTS = 2000


def is_contest(record: Record) -> bool:
    """Whether estimates were ranked. Those of `polyhedral` were not."""
    return not isinstance(record.data, Design) and "two_sided" in record.call.arguments


def _is_two_sided(record: Record) -> bool:
    return bool(record.call.arguments["two_sided"])


def _sizes(record: Record) -> Array:
    """Return the competitors' sizes that the rule compared, or else their plain z-scores."""
    z = (record.data.values / record.data.std_errors)[record.data.competing]
    return np.asarray(record.details.get("sizes", np.abs(z) if _is_two_sided(record) else z))


def nearest_losers(record: Record) -> Indices:
    """Return the positions of the candidates that came closest to winning, the closest first."""
    order = record.data.competing[np.argsort(-_sizes(record), kind="stable")]
    return order[~np.isin(order, record.selected)][:_MOST_LOSERS]


def cutoffs(record: Record, positions: Indices) -> Array:
    """Return the cut-offs in the data's units, as (sides, positions).

    There may be no sides. An estimate that was kept has NaN.
    """
    if not np.isfinite(level := record.details.get("cutoff", np.inf)):
        return np.empty((0, len(positions)))
    sides = [-1.0, 1.0] if _is_two_sided(record) else [1.0]
    unit = np.full(len(record.data.values), np.nan)
    unit[record.data.competing] = record.details["size_unit"]
    return np.outer(sides, level * unit[positions])


def cutoff_label(record: Record) -> str:
    """The name of the cut-off in the legend."""
    label = "cut-off" if record.data.follow_up is None else "first stage's cut-off"
    return label if record.randomization is None else f"{label} (with noise)"


def plot_ranking(record: Record, ax: Axes | None) -> Axes:
    """Plot every competitor's size against its rank, with the cut-off."""
    ax, sizes = style.axes_or_new(ax), _sizes(record)
    order = np.argsort(-sizes, kind="stable")
    ranks = np.arange(1, len(order) + 1)
    if len(order) > _MOST_POINTS:  # on a logarithmic axis, the others would lie on top of these
        ranks = np.unique(np.geomspace(1, len(order), _MOST_POINTS).round().astype(int))
    shown, competing = order[ranks - 1], record.data.competing
    won, handles = np.isin(competing[shown], record.selected), list[Artist]()
    for part, colour, label in ((won, style.ADJUSTED, "winners"), (~won, style.NAIVE, "losers")):
        if part.any():
            handles += ax.plot(ranks[part], sizes[shown[part]], "o", c=colour, ms=4, label=label)
    if np.isfinite(level := record.details.get("cutoff", np.inf)):
        label = f"cut-off, {style.number(level)}"
        handles.append(ax.axhline(level, color=style.ACCENT, linewidth=1.2, label=label))
    if len(order) <= _MOST_NAMED:
        names = [style.label(record.data.names[j]) for j in competing[order].tolist()]
        style.name_ticks(ax, ranks, names)
    elif len(order) > 200:
        ax.set(xscale="log", xlabel="rank")
    else:
        ax.set_xlabel("rank")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    size = "estimate" if record.call.arguments.get("rank_by") == "estimate" else "z"
    noisy = record.randomization is not None and "sizes" in record.details
    ax.set_ylabel((f"|{size}|" if _is_two_sided(record) else size) + ", with noise" * noisy)
    style.legend_above(ax, handles)
    return ax
