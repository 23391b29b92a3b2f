"""The forest plot: adjusted intervals beside the naive ones."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.markers import CARETLEFT, CARETRIGHT
from matplotlib.textpath import text_to_path

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.fit_design import FitDesign
from pm_selective.errors import UnsupportedError, check_choice
from pm_selective.events.event import Event
from pm_selective.events.record import Record
from pm_selective.inference.table import make_request, run
from pm_selective.plots import ranking, style
from pm_selective.tables import layout
from pm_selective.tables.frame import quantity, target_kind

_ALIKE = 1.5  # features whose spreads are within this factor share their unit already

_GAP = 9.0  # points between columns

_REACH = 10.0  # naive standard errors from its estimate, beyond which an interval may be clipped
_FAR = 3.0  # times the extent of the other rows, at which an effect gets a logarithmic axis


class Scale(NamedTuple):
    """The factor on each row's numbers, and the words for it in the caption and in each row."""

    factors: Array
    words: str = ""
    steps: list[str] | None = None


def _step(design: Design, position: int | None) -> tuple[float, str]:
    """Return a feature's standard deviation or, if it has two values, the change between them."""
    if position is None:  # the intercept
        return 1.0, ""
    if not design.has_rows:
        spread = design.scale[position] * design.span.norms[position] / np.sqrt(design.n - 1)
        return spread, style.number(spread)
    values = design.frame(np.array([position])).to_numpy()[:, 0]
    low, high = values.min(), values.max()
    if low == high:
        return 1.0, ""
    if np.all(np.minimum(values - low, high - values) <= 1e-9 * (high - low)):
        return high - low, f"{style.number(low)} → {style.number(high)}"
    return values.std(ddof=1), style.number(values.std(ddof=1))


def scale_of(scale: str, record: Record, event: Event, target: object, rows: list[int]) -> Scale:
    """Interpret the argument ``scale`` of `Selection.plot`."""
    check_choice("scale", scale, ("auto", "sd", "data", "std_error"))
    design, as_given = record.details.get("features", record.data), Scale(np.ones(len(rows)))
    if scale == "std_error":
        if np.isinf(event.std_error[rows]).any():
            raise UnsupportedError("Some rows have no standard error. Name the others as features.")
        return Scale(1 / event.std_error[rows], ", in naive standard errors")
    if scale == "data" or not rows:
        return as_given
    has_features = isinstance(design, Design) and not isinstance(design, FitDesign)
    if not has_features or target_kind(target) in ("loco", "contrasts"):
        if scale == "sd":
            raise UnsupportedError(
                'scale="sd" is for the coefficients of features, and these rows are not. Use '
                '"data" or "std_error".'
            )
        return as_given
    places = {name: position for position, name in enumerate(design.names)}
    sizes, steps = zip(*(_step(design, places.get(event.names[row])) for row in rows), strict=True)
    spreads = [size for size, step in zip(sizes, steps, strict=True) if "→" not in step and step]
    # Two values lie at least two standard deviations apart.
    halved = [size / (1 + ("→" in step)) for size, step in zip(sizes, steps, strict=True) if step]
    if scale == "auto" and max(halved, default=0) <= _ALIKE * min(halved, default=0):
        return as_given
    words = ["per standard deviation"] * bool(spreads)
    words += ["per step of a binary feature"] * any("→" in step for step in steps)
    return Scale(np.array(sizes), ",\n" + ", or ".join(words), list(steps))


def set_names(ax: Axes, names: Sequence[str]) -> tuple[float, float]:
    """Stripe and name the rows; returns a row's height and the size of its text, in points."""
    height = ax.get_window_extent().height * 72 / ax.figure.dpi / len(names)
    size = float(np.clip(0.9 * height, 3.0, 9.0))
    ax.set_yticks(range(len(names)), names, fontsize=size, **style.LITERAL)
    ax.tick_params(axis="y", length=0)
    for row in range(1, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    ax.set_ylim(len(names) - 0.5, -0.5)
    return height, size


def _width(text: str, size: float, weight: str) -> float:
    font = FontProperties(size=size, weight=weight)
    return float(text_to_path.get_text_width_height_descent(text, font, False)[0])


def set_columns(ax: Axes, columns: Mapping[str, Sequence[str]], size: float) -> None:
    """Write columns of numbers beside the plot, each flush right under its header."""
    edge = 0.0
    shared: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "fontsize": size}
    for header, cells in columns.items():
        widths = [_width(line, size, "bold") for line in header.splitlines()]
        edge += _GAP + max(*widths, *(_width(cell, size, "normal") for cell in cells))
        ax.annotate(
            header, (1, 1), (edge, 3), "axes fraction", va="bottom", weight="bold", **shared
        )
        for row, cell in enumerate(cells):
            across = ax.get_yaxis_transform()
            ax.annotate(cell, (1, row), (edge, 0), across, va="center", **shared, **style.LITERAL)


class Options(NamedTuple):
    """The arguments of `Selection.plot`."""

    level: float
    target: object
    features: object
    scale: str
    sort: bool
    exponentiate: bool


class _Field(NamedTuple):
    """The rest of a contest, on the plot's scale: the losers that are shown, and the cut-offs."""

    names: list[str]
    values: Array
    cutoffs: Array
    note: str = ""


def plot_forest(
    record: Record, event: Event, method: str | Sequence[str], options: Options, ax: Axes | None
) -> Axes:
    """See `Selection.plot`."""
    what = quantity(record, options.target, options.exponentiate)
    if options.sort not in (True, False):
        raise ValueError(f"sort must be True or False, got {options.sort!r:.60}.")
    if options.exponentiate and options.scale == "std_error":
        raise UnsupportedError(
            'A ratio has no meaning in standard errors. Leave out exponentiate, or use scale="sd".'
        )
    request = make_request(event, level=options.level, progressbar=True)
    colours, rows = style.colours_of(method, event), _rows(options.features, event)
    scale = scale_of(options.scale, record, event, options.target, rows)
    results = [run(event, name, request)[1] for name in colours]
    ends = np.array([[r.lower, r.estimate, r.upper] for r in results])[:, :, rows] * scale.factors
    order = np.argsort(-np.abs(ends[0, 1]), kind="stable") if options.sort else np.arange(len(rows))
    ends, std_error = ends[:, :, order], (event.std_error[rows] * scale.factors)[order]
    # A row without a standard error takes its room on the page from the others.
    known = np.isfinite(std_error)
    std_error = np.where(known, std_error, std_error[known].max() if known.any() else 1.0)
    field = _field(record, options, order)
    names = [style.label(event.names[rows[place]]) for place in order] + field.names

    inches_a_row = (0.06 + 0.075 * len(colours)) * (1.3 if len(names) <= 30 else 1.0)
    ax = style.axes_or_new(ax, 8.0, min(1.2 + max(len(names), 3) * inches_a_row, 100.0))
    if not names:
        ax.text(0.5, 0.5, "Nothing was selected", ha="center", va="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return ax

    others = np.append(field.values, field.cutoffs[~np.isnan(field.cutoffs)])
    note = _set_horizontal_axis(ax, ends, std_error, others, options.exponentiate)
    caption = f"{what} and {100 * options.level:g}% interval{scale.words}"
    ax.set_xlabel(caption + note + field.note, **style.LITERAL)
    ax.axvline(float(options.exponentiate), color=style.GUIDE, linewidth=0.8, zorder=1)
    if options.exponentiate:
        with np.errstate(over="ignore"):
            ends = np.exp(ends)

    row_height, text_size = set_names(ax, names)
    if rows:
        columns = _columns(next(iter(colours)), ends, std_error, options, scale, order)
        set_columns(ax, columns, 0.9 * text_size)
    step = min(0.3, 0.76 / len(colours))
    size = float(np.clip(0.9 * step * row_height, 1.5, 5.0))
    handles = []
    for place, (name, colour) in enumerate(colours.items() if rows else ()):
        offset = (place - (len(colours) - 1) / 2) * step
        handles.append(_draw(ax, name, colour, ends[place], offset, size))
        handles[-1].set_label(style.method_label(name, colours))
    style.legend_above(ax, handles + _draw_field(ax, record, field, len(rows), size))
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


def _field(record: Record, options: Options, order: Indices) -> _Field:
    """Return the losers and cut-offs to show, if the plot has all the winners of a contest."""
    data, whole = record.data, options.features is None and isinstance(options.target, str)
    if not (whole and ranking.is_contest(record)):
        return _Field([], np.empty(0), np.empty((0, 0)))
    losers = ranking.nearest_losers(record)
    positions = np.append(record.selected[order], losers)
    unit = data.std_errors[positions] if options.scale == "std_error" else np.ones(len(positions))
    more = len(data.values) - len(positions)
    return _Field(
        [style.label(data.names[position]) for position in losers.tolist()],
        (data.values[positions] / unit)[len(order) :],
        ranking.cutoffs(record, positions) / unit,
        f"\n({more} further losers are not shown)" if more else "",
    )


def _draw_field(ax: Axes, record: Record, field: _Field, first: int, size: float) -> list[Line2D]:
    handles = []
    if field.names:
        heights = first + np.arange(len(field.names))
        handles += ax.plot(
            field.values, heights, "o", color=style.NAIVE, mfc="none", ms=size, label="losers"
        )
        ax.axhline(first - 0.5, color=style.GUIDE, linewidth=0.5)
        for text in ax.get_yticklabels()[first:]:
            text.set_color("0.45")
    if field.cutoffs.size:
        heights = np.indices(field.cutoffs.shape)[1].ravel()
        look: dict[str, Any] = {"color": style.ACCENT, "label": ranking.cutoff_label(record)}
        ax.vlines(field.cutoffs.ravel(), heights - 0.5, heights + 0.5, lw=1.0, zorder=1.5, **look)
        handles.append(Line2D([], [], linestyle="", marker="|", markersize=9, **look))
    return handles


def _columns(
    method: str, ends: Array, std_error: Array, options: Options, scale: Scale, order: Indices
) -> dict[str, list[str]]:
    """The first method's numbers, on the scale of the axis."""
    ratios = ends[-1, 1].tolist() if options.exponentiate else [None] * len(order)
    if std_error.max() < 30 * std_error.min():  # the same decimals in every row
        std_error = np.full(len(order), np.median(std_error))
        ratios = [1.0 if options.exponentiate else None] * len(order)
    lower, estimate, upper = (
        [style.typeset(text) for text in map(layout.rounded, values, std_error, ratios)]
        for values in ends[0].tolist()
    )
    columns = {} if scale.steps is None else {"per": [scale.steps[place] for place in order]}
    title = "naive" if method == "naive" else "adjusted"
    return columns | {f"{title}\nestimate": estimate, "lower": lower, "upper": upper}


def _set_horizontal_axis(
    ax: Axes, ends: Array, std_error: Array, others: Array, exponentiate: bool
) -> str:
    """Set limits and scale from the ends, (methods, 3, rows); returns a note for the caption.

    One very long interval must not set the limits, nor one large effect the scale.
    """
    naive = ends[-1]
    near = np.abs(ends - naive[1]) <= _REACH * std_error
    # An interval that runs off the page still needs room to show which way it goes.
    shown = np.where(near, ends, naive[1] + np.sign(ends - naive[1]) * 0.6 * _REACH * std_error)
    everything = np.concatenate([shown.ravel(), others, [0.0]])
    low, high = everything.min(), everything.max()
    limits = np.array([low, high]) + 0.04 * ((high - low) or 1.0) * np.array([-1, 1])
    if exponentiate:
        style.ratio_axis(ax, *limits)
        return ""
    extents = np.abs(shown).max(axis=(0, 1))
    ordinary = extents[np.abs(naive[1]) <= 1.5 * _REACH * std_error]
    if len(ordinary) == 0 or extents.max() <= _FAR * np.quantile(ordinary, 0.9):
        ax.set_xlim(*limits)
        return ""

    return style.compress_axis(ax, low, high, float(np.quantile(ordinary, 0.9)))


def _draw(ax: Axes, method: str, colour: str, ends: Array, offset: float, size: float) -> Line2D:
    """Draw one method's intervals, with an arrow at each end that is off the page."""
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
    return Line2D([], [], color=colour, marker="o", markersize=4)
