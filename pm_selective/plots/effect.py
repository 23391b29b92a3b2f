"""What one variable adds to the linear predictor: a curve with its band, or a factor's levels."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.terms import Terms
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.build import build_event
from pm_selective.events.record import Record
from pm_selective.events.response import rows_of
from pm_selective.events.targets.refit import Combinations
from pm_selective.events.targets.terms import term_columns
from pm_selective.inference.table import make_request, run
from pm_selective.plots import style
from pm_selective.tables.frame import quantity

_POINTS = 60


class _Axis(NamedTuple):
    """The places along a variable, and the contrasts of its columns there. Levels have names."""

    places: Array
    contrasts: Array
    levels: list[str] | None
    observed: Array | None = None


def _variable(design: Design, terms: Terms, name: Hashable) -> tuple[Hashable, Indices]:
    """Return the variable that a term or a variable's name stands for, and its terms' columns."""
    variables = frozenset([name] if isinstance(name, Hashable) else [])
    if variables not in terms.variables:
        (term,) = terms.among(design.positions([name], "term"))
        variables = terms.variables[term]
    if len(variables) != 1:
        raise UnsupportedError(
            f"plot_effect draws the terms of one variable, and {name!r} has {len(variables)}. For "
            "an interaction, plot what predict gives on a grid of new rows."
        )
    own = [term for term, used in enumerate(terms.variables) if used == variables]
    return next(iter(variables)), terms.columns(own)


def _axis(design: Design, variable: Hashable, columns: Indices, *, centred: bool) -> _Axis:
    """Take the places from the data's own rows, so that no formula has to be run again.

    Levels are compared with the first, unless they are to be ``centred`` as a curve is.
    """
    values, encoding = design.frame(columns).to_numpy(), design.encoding
    centre = np.average(values, axis=0, weights=design.weights)
    given: Array | pd.Categorical = values[:, 0]
    if encoding is not None and encoding.terms is not None:
        given = encoding.terms.columns[str(variable)]
        given = pd.Categorical(given) if variable in encoding.terms.declared else given
    elif encoding is not None and variable in encoding.levels:
        source, levels = design._columns.source, encoding.levels[variable]
        expanded = design._columns.kept[columns]
        # Any baseline is the first level, so an indicator's place counts from the last.
        codes = len(levels) - 1 - (np.flatnonzero(source == source[expanded[0]])[-1] - expanded)
        given = pd.Categorical.from_codes(np.rint(values @ codes).astype(int), levels)
    if isinstance(given, pd.Categorical):
        codes, rows = np.unique(given.codes, return_index=True)
        names = [style.label(given.categories[code]) for code in codes]
        origin = centre if centred else values[rows[0]]
        return _Axis(np.arange(float(len(rows))), values[rows] - origin, names)
    distinct, rows = np.unique(given.astype(float), return_index=True)
    marks = np.unique(np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], _POINTS)))
    return _Axis(distinct[marks], values[rows[marks]] - centre, None, distinct)


def plot_effect(
    record: Record,
    term: Hashable,
    method: str | Sequence[str],
    level: float,
    exponentiate: bool,
    ax: Axes | None,
) -> Axes:
    """See `Selection.plot_effect`."""
    design, what = rows_of(record.data), quantity(record, "terms", exponentiate)
    model = fitted = term_columns(record)
    # After moderators the first coefficient is the average effect, and the others add to it.
    if first := int("features" in record.details):
        design = record.details["features"]
        model = np.array([design.names.index(record.data.names[j]) for j in fitted[1:]], np.intp)
    terms = Terms.of(design)
    variable, columns = _variable(design, terms, term)
    if len(columns := np.intersect1d(columns, model)) == 0:
        raise ValueError(
            f"No column of {term!r} was selected, so the model has no such effect. To have it in "
            "any case, select with it in keep=."
        )
    if len(others := np.setdiff1d(np.intersect1d(terms.related(columns), model), columns)):
        warn(
            f"The model also has {quoted([terms.names[j] for j in terms.among(others)], 4)}, so "
            f"this is the effect of {variable!r} only where those columns are 0. For its effect "
            "elsewhere, use predict."
        )
    axis = _axis(design, variable, columns, centred=bool(first))
    moves = first + np.abs(axis.contrasts / design.scale[columns]).max(axis=1) > 1e-10
    matrix = np.zeros((moves.sum(), len(fitted) + record.data.has_intercept))
    matrix[:, :first] = 1.0
    matrix[:, first + np.searchsorted(model, columns)] = axis.contrasts[moves]
    labels = np.array(axis.levels or [style.number(place) for place in axis.places])[moves]
    event = build_event(record, Combinations(fitted, matrix, tuple(labels.tolist())))
    colours, request = style.colours_of(method, event), make_request(event, level=level)

    ax, handles = style.axes_or_new(ax), []
    for index, (name, colour) in enumerate(colours.items()):
        result, ends = run(event, name, request)[1], np.zeros((3, len(moves)))
        ends[:, moves] = result.estimate, result.lower, result.upper
        if not np.isfinite(ends).all():
            warn(f"Some intervals of {name!r} have no end, and are not drawn.")
        shift = np.where(moves, 0.12 * (index - (len(colours) - 1) / 2), 0.0)
        with np.errstate(over="ignore"):
            drawn = _draw(ax, axis, np.exp(ends) if exponentiate else ends, shift, name, colour)
        drawn.set_label(style.method_label(name, colours))
        handles.append(drawn)
    ax.axhline(float(exponentiate), color=style.GUIDE, linewidth=0.8, zorder=1)
    against = "the average" if axis.levels is None else axis.levels[0]
    what = f"{'difference' if what == 'coefficient' else what} against {against}"
    _label(ax, axis, variable, f"effect of {record.names[0]}" if first else what, level)
    if exponentiate:
        _ratio_axis(ax)
    style.legend_above(ax, handles)
    return ax


def _ratio_axis(ax: Axes) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    locator = (
        MaxNLocator(5)
        if high < 5 * low
        else LogLocator(subs=(1, 2, 5) if high < 400 * low else (1,))
    )
    ax.yaxis.set(major_locator=locator, minor_locator=NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: style.number(value)))


def _draw(ax: Axes, axis: _Axis, ends: Array, shift: Array, method: str, colour: str) -> Line2D:
    estimate, lower, upper = ends
    if axis.levels is not None:
        ax.vlines(axis.places + shift, lower, upper, color=colour)
        return ax.plot(axis.places + shift, estimate, "o", color=colour)[0]
    if method == "naive":
        return ax.plot(axis.places, ends[1:].T, "--", color=colour, linewidth=1)[0]
    ax.fill_between(axis.places, lower, upper, color=colour, alpha=0.2, linewidth=0)
    return ax.plot(axis.places, estimate, color=colour)[0]


def _label(ax: Axes, axis: _Axis, variable: Hashable, what: str, level: float) -> None:
    ax.set_ylabel(f"{what}\n({100 * level:g}%, pointwise)", **style.LITERAL)
    ax.set_xlabel(style.phrase(variable), **style.LITERAL)
    if axis.levels is not None:
        style.name_ticks(ax, axis.places, axis.levels)
        ax.set_xlim(-0.5, len(axis.levels) - 0.5)
    elif axis.observed is not None:
        rug, where = axis.observed[:: 1 + len(axis.observed) // 500], ax.get_xaxis_transform()
        ax.vlines(rug, 0.0, 0.02, color=style.GUIDE, linewidth=0.4, transform=where)
