"""Two views of one coefficient: its confidence curve, and the density of its estimate."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.event import Event
from pm_selective.events.univariate import UnivariateLaws
from pm_selective.inference import exact
from pm_selective.inference.methods import choose
from pm_selective.inference.result import Request, Result, wald
from pm_selective.inference.table import make_request, p_values, run
from pm_selective.numerics.normal import pivot, univariate
from pm_selective.plots import style
from pm_selective.tables import layout

_REACH = 25.0  # naive standard errors from the estimate, that a linear axis has room for


def plot_confidence_curve(
    event: Event,
    feature: Hashable,
    method: str | Sequence[str],
    level: float,
    quantity: str,
    ax: Axes | None,
) -> Axes:
    """See `Selection.plot_confidence_curve`."""
    row, colours = style.row_of(feature, event), style.colours_of(method, event)
    request = make_request(event, level=level, progressbar=True)
    results = {name: run(event, name, request)[1] for name in colours}
    ends = np.array([[r.lower[row], r.estimate[row], r.upper[row]] for r in results.values()])
    ax, handles = style.axes_or_new(ax), []
    grid, note = _grid(ax, ends, event.estimate[row], event.std_error[row])
    low, high = ax.get_xlim()
    for (name, colour), marks in zip(colours.items(), ends, strict=True):
        values = np.union1d(grid, marks[np.isfinite(marks)])
        heights = p_values(_log_odds(event, name, results[name], row, values, request), request)
        dashes = "--" if name == "naive" else "-"
        handles += ax.plot(
            values, heights, dashes, color=colour, label=style.method_label(name, colours)
        )
    for colour, (lower, _, upper) in zip(colours.values(), ends, strict=True):
        crossings = [end for end in (lower, upper) if np.isfinite(end)]
        ax.plot(crossings, [1 - level] * len(crossings), "o", color=colour, markersize=4)
    guide = ax.axhline(1 - level, color=style.GUIDE, linewidth=0.8, linestyle=":")
    guide.set_label(f"ends of the {100 * level:g}% intervals")
    if low < 0 < high:
        ax.axvline(0.0, color=style.GUIDE, linewidth=0.8, zorder=1)
    ax.set(ylim=(0.0, 1.03), ylabel="two-sided p-value")
    ax.set_xlabel(f"{quantity} tested for {style.phrase(feature)}{note}", **style.LITERAL)
    style.legend_above(ax, [*handles, guide])
    return ax


def _grid(ax: Axes, ends: Array, centre: float, std_error: float) -> tuple[Array, str]:
    """Fit the axis to the intervals. Return values evenly along it, and a note for its caption."""
    shown = np.where(np.isfinite(ends), ends, centre + np.sign(ends) * _REACH * std_error)
    margin = max(0.15 * min(np.ptp(shown), _REACH * std_error), std_error)
    low, high, note = shown.min() - margin, shown.max() + margin, ""
    if high - low > abs(centre) + 2 * _REACH * std_error:
        note = style.compress_axis(ax, low, high, abs(centre) + 4 * std_error)
    else:
        ax.set_xlim(low, high)
    scale = ax.xaxis.get_transform()
    left, right = scale.transform(np.array(ax.get_xlim()))
    return scale.inverted().transform(np.linspace(left, right, 301)), note


def _log_odds(
    event: Event, method: str, result: Result, row: int, values: Array, request: Request
) -> Array:
    """The log odds behind the p-values, with each of these values as the null."""
    if (pivot_odds := choose(method, event).log_odds) is not None:
        return pivot_odds(event, row, values, request)
    estimate, std_error = result.estimate[[row]], result.columns["std_error"][[row]]
    return wald(
        estimate, std_error, replace(request, null=values), result.degrees_of_freedom
    ).log_odds


def plot_density(event: Event, feature: Hashable, beta: float | None, ax: Axes | None) -> Axes:
    """See `Selection.plot_density`. The distribution is that behind the method "exact"."""
    row = style.row_of(feature, event)
    try:
        laws = event.univariate_laws()
    except UnsupportedError as reason:
        raise UnsupportedError(
            f"The density cannot be drawn for this selection: {reason}. Use plot_confidence_curve."
        ) from None
    observed, std_error = event.estimate[row], event.std_error[row]
    if beta is None:
        beta = float(exact.infer(event, make_request(event)).estimate[row])
    if not (isinstance(beta, int | float | np.integer | np.floating) and np.isfinite(beta)):
        raise ValueError(f"beta must be one finite number, such as beta=0; got {beta!r:.60}.")

    log_odds = exact.log_odds(event, row, np.array([beta]), make_request(event))[0]
    values, heights = _averaged_density(laws, row, beta, event.degrees_of_freedom, log_odds)
    at_observed = max(heights[np.abs(values - observed) <= 1e-6 * std_error])
    # Far out in the tail, a linear axis would show a peak, a line, and nothing between them.
    remote = at_observed < 1e-3 * heights.max()
    shown = np.append(values[heights > 1e-3 * heights.max()], observed)
    # A normal curve far from the estimate would squeeze the other one into a line.
    near = remote or abs(beta - observed) <= _REACH * std_error
    if near:
        shown = np.append(shown, [beta - 4 * std_error, beta + 4 * std_error])
    margin = (0.12 if remote else 0.04) * np.ptp(shown)
    low, high = shown.min() - margin, shown.max() + margin
    grid = np.union1d(np.linspace(low, high, 400), [observed])
    plain = np.exp(-0.5 * ((grid - beta) / std_error) ** 2) / (std_error * np.sqrt(2 * np.pi))

    ax, handles = style.axes_or_new(ax), []
    curves = (
        (values, heights, "-", style.ADJUSTED, "given the selection"),
        (grid, plain, "--", style.NAIVE, "plain normal" if near else "plain normal (off the page)"),
    )
    for x, y, dashes, colour, name in curves:
        handles += ax.plot(x, y, dashes, color=colour, label=name)
        tail = x >= observed if observed >= beta else x <= observed
        ax.fill_between(x[tail], y[tail], color=colour, alpha=0.2, linewidth=0)
    handles.append(ax.axvline(observed, color=style.ACCENT, linewidth=1.2, label="observed"))
    top = 1.05 * max(heights.max(), plain.max())
    if remote:
        floor = max(min(at_observed, plain[grid == observed][0]), 1e-250)
        room = (top / floor) ** 0.05
        ax.set(yscale="log", ylim=(floor / room**4, top * min(room, 100)))
    else:  # a spike must not flatten the normal curve
        ax.set_ylim(0.0, min(top, 8 * plain.max()) if near else top)
    ax.set(xlim=(low, high), ylabel="density" + " (logarithmic axis)" * int(remote))
    side = 1.0 if observed >= beta else -1.0
    tails = special.expit(side * log_odds), special.ndtr(-abs(observed - beta) / std_error)
    given, ignored = (style.typeset(layout.p_value(tail)) for tail in tails)
    ax.set_xlabel(
        f"unadjusted estimate of {style.phrase(feature)}, if the truth is {style.number(beta)}\n"
        f"(shaded tail: {given} given the selection, {ignored} without it)",
        **style.LITERAL,
    )
    style.legend_above(ax, handles)
    return ax


def _averaged_density(
    laws: UnivariateLaws, row: int, beta: float, degrees_of_freedom: float, log_odds: float
) -> tuple[Array, Array]:
    """Average the density over an estimated variance, so that its tail is the table's."""
    if degrees_of_freedom == np.inf:
        return soft_truncated_density(laws, row, beta)
    # A far tail owes its mass to variances that are far above the estimate.
    scores = np.arange(-4.0, np.clip(np.sqrt(2 * abs(log_odds)), 4.1, 36.0), 2 / 3)
    shape = degrees_of_freedom / 2
    precisions = np.maximum(special.gammaincinv(shape, special.ndtr(-scores)) / shape, 1e-8)
    curves = [soft_truncated_density(laws.at_precision(each), row, beta) for each in precisions]
    values = np.unique(np.concatenate([x for x, _ in curves[6:13:2]]))
    logs = [np.interp(values, x, np.log(y + 1e-307), -np.inf, -np.inf) for x, y in curves]
    heights = np.exp(logs)
    return values, special.softmax(-(scores**2) / 2) @ heights


def soft_truncated_density(laws: UnivariateLaws, row: int, beta: float) -> tuple[Array, Array]:
    """Values of one estimate, dense where its density changes fast, and the density there."""
    axes, (start, stop, slope), pieces = laws.axes, laws.limits[row], laws.pieces_of(row)
    mean = float(axes.means(np.array(beta), row))
    log_mass, average = pivot.mass(mean, start, stop, slope, pieces)
    hard = slope == np.inf
    edges = np.array([start, stop, *(pieces.ravel() / (1.0 if hard else slope or 1.0))])
    centres = np.append(edges[np.isfinite(edges)], 0.0)
    # Geometric steps resolve a jump, and the spike at a bound that is far out in the tail.
    steps = np.geomspace(1e-7, 5.0, 200)
    x = np.unique(
        np.concatenate(
            [
                centres,
                np.add.outer(centres, np.concatenate([-steps, steps])).ravel(),
                np.add.outer([mean, average], np.linspace(-6, 6, 401)).ravel(),
                np.outer([mean, average], np.linspace(-0.3, 1.3, 201)).ravel(),
            ]
        )
    )
    if hard:
        inside = ((pieces[:, :1] < x) & (x < pieces[:, 1:])).any(axis=0)
        log_weight = np.where(inside, 0.0, -np.inf)
    elif np.array_equal(*pieces.T):
        log_weight = np.logaddexp.reduce(-((pieces[:, :1] - slope * x) ** 2) / 2)
    else:
        log_weight = np.logaddexp.reduce(
            [[univariate.log_interval(a - z, b - z) for z in slope * x] for a, b in pieces]
        )
    log_density = log_weight + x * (mean - x / 2) - log_mass
    density = np.exp(np.where((start < x) & (x < stop), log_density, -np.inf))
    return axes.estimate[row] + axes.scale[row] * x, density / axes.scale[row]
