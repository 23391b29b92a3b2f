"""The forest plot: adjusted intervals beside the naive ones."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.markers import CARETLEFT, CARETRIGHT

from pm_selective._typing import Array
from pm_selective.events.event import Event
from pm_selective.inference.table import make_request, run
from pm_selective.plots import style

_REACH = 10.0  # naive standard errors from its estimate, beyond which an interval may be cut off
_MIXED_UNITS = 15.0  # a ratio of standard errors at which one axis cannot show both intervals
_FAR = 3.0  # times the extent of the other rows, at which an effect gets a logarithmic axis


def plot_forest(
    event: Event, method: str | Sequence[str], level: float, features: Any, ax: Axes | None
) -> Axes:
    """See `Selection.plot`."""
    request = make_request(event, level=level, progressbar=True)
    colours, rows = style.colours_of(method, event), _rows(features, event)
    results = {name: run(event, name, request)[1] for name in colours}
    ends = {name: np.array([r.lower, r.estimate, r.upper])[:, rows] for name, r in results.items()}
    inches_a_row = (0.06 + 0.075 * len(colours)) * (1.3 if len(rows) <= 30 else 1.0)
    height = 1.1 + max(len(rows), 3) * inches_a_row
    ax = style.axes_or_new(ax, 8.0, min(height, 100.0))
    if not rows:
        ax.text(0.5, 0.5, "Nothing was selected", ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax

    std_error = event.std_error[rows]
    mixed = std_error.max() > _MIXED_UNITS * std_error.min()
    unit = std_error if mixed else np.ones(len(rows))
    scaled = {name: values / unit for name, values in ends.items()}
    caption = f"estimate and {100 * level:g}% interval" + ", in naive standard errors" * int(mixed)
    caption += _set_horizontal_axis(ax, np.array(list(scaled.values())), std_error / unit)
    ax.set_xlabel(caption, **style.LITERAL)
    ax.axvline(0.0, color=style.GUIDE, linewidth=0.8, zorder=1)

    first = next(iter(colours))
    row_height = _set_rows(ax, [event.names[row] for row in rows], ends[first], colours[first])
    step = min(0.3, 0.76 / len(colours))
    size = float(np.clip(0.9 * step * row_height, 1.5, 5.0))
    handles = [
        _draw(ax, name, colour, scaled[name], (place - (len(colours) - 1) / 2) * step, size)
        for place, (name, colour) in enumerate(colours.items())
    ]
    style.legend_above(ax, handles)
    return ax


def _rows(features: Any, event: Event) -> list[int]:
    if features is None:
        return list(range(len(event.names)))
    single = isinstance(features, str) or not isinstance(features, Iterable)
    if single or (isinstance(features, tuple) and features in set(event.names)):
        features = [features]
    rows = [style.row_of(feature, event, "features") for feature in features]
    if not rows and event.names:
        raise ValueError("features is empty. Name some rows of the table, or leave it out for all.")
    return rows


def _set_horizontal_axis(ax: Axes, ends: Array, std_error: Array) -> str:
    """Set limits and scale from the ends, (methods, 3, rows); returns a note for the caption.

    One very long interval must not set the limits, nor one large effect the scale.
    """
    naive = ends[-1]
    near = np.abs(ends - naive[1]) <= _REACH * std_error
    # An interval that runs off the page still needs room to show which way it goes.
    shown = np.where(near, ends, naive[1] + np.sign(ends - naive[1]) * 0.6 * _REACH * std_error)
    low, high = min(shown.min(), 0.0), max(shown.max(), 0.0)
    extents = np.abs(shown).max(axis=(0, 1))
    ordinary = extents[np.abs(naive[1]) <= 1.5 * _REACH * std_error]
    if len(ordinary) == 0 or extents.max() <= _FAR * np.quantile(ordinary, 0.9):
        ax.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
        return ""

    return style.compress_axis(ax, low, high, float(np.quantile(ordinary, 0.9)))


def _set_rows(ax: Axes, names: list[Any], ends: Array, colour: str) -> float:
    """Names on the left, and the first method's numbers on the right; returns a row's points."""
    count = len(names)
    row_height = ax.get_window_extent().height * 72 / ax.figure.dpi / count
    size = float(np.clip(0.9 * row_height, 3.0, 9.0))
    ax.set_yticks(range(count), map(style.label, names), fontsize=size, **style.LITERAL)
    ax.tick_params(axis="y", length=0)
    for row, (lower, estimate, upper) in enumerate(ends.T):
        if row % 2:
            ax.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
        ax.annotate(
            style.interval(lower, estimate, upper),
            (1.0, row),
            (6, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            fontsize=0.9 * size,
            color=colour,
            **style.LITERAL,
        )
    ax.set_ylim(count - 0.5, -0.5)
    return row_height


def _draw(ax: Axes, method: str, colour: str, ends: Array, offset: float, size: float) -> Line2D:
    """One method's intervals, with an arrow at each end that is off the page."""
    (lower, estimate, upper), (low, high) = ends, ax.get_xlim()
    heights = np.arange(len(estimate)) + offset
    start, stop = np.clip(lower, low, high), np.clip(upper, low, high)
    ax.hlines(heights, start, stop, color=colour, linewidth=0.4 * size, label=method)
    marks: tuple[tuple[Any, Array, Any], ...] = (
        ("o", estimate, (low <= estimate) & (estimate <= high)),
        (CARETLEFT, start, lower < low),
        (CARETRIGHT, stop, upper > high),
    )
    for marker, places, drawn in marks:
        if drawn.any():
            ax.plot(
                places[drawn],
                heights[drawn],
                linestyle="",
                marker=marker,
                color=colour,
                markersize=size if marker == "o" else 1.7 * size,
                zorder=3,
            )
    return Line2D([], [], color=colour, marker="o", markersize=4, label=method)
