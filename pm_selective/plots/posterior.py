"""The adjusted posterior beside the unadjusted."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array
from pm_selective.errors import check_share, quoted
from pm_selective.plots import style

_MOST_ROWS = 60


def _posterior(idata: Any, argument: str) -> Any:
    try:
        return idata["posterior"]
    except (KeyError, TypeError, IndexError):
        raise TypeError(
            f"{argument} must be the result of pm.sample, with a posterior group; got "
            f"{type(idata).__name__}."
        ) from None


def _draws(posterior: Any, names: Sequence[str]) -> dict[str, Array]:
    """Return the draws of each entry of the variables, under a label such as ``beta[age]``."""
    rows = {}
    for name in names:
        variable = posterior[name].transpose(..., "chain", "draw")
        for index in np.ndindex(variable.shape[:-2]):
            where = ", ".join(
                str(variable[dim].values[k]) for dim, k in zip(variable.dims, index, strict=False)
            )
            rows[f"{name}[{where}]" if index else name] = variable.values[index].ravel()
    return rows


def _reversed(adjusted: dict[str, Array], unadjusted: dict[str, Array]) -> list[str]:
    """Name the entries whose median has clearly changed its sign."""
    return [
        key
        for key, plain in unadjusted.items()
        if np.median(adjusted[key]) * np.sign(np.median(plain)) < -0.5 * plain.std()
    ]


@explains_keywords
def plot_posteriors(
    adjusted: Any,
    unadjusted: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Show how far the adjustment for selection moves and widens a posterior.

    Each parameter gets its median, its quartiles and its central interval, under both.

    Parameters
    ----------
    adjusted, unadjusted
        The results of ``pm.sample``, for the model from `adjust` and for the model itself.
    var_names : str or list of str, optional
        By default, all variables with at most 60 entries. They share one axis, so leave out an
        intercept that is far from the rest.
    level : float, default 0.95
        The probability of the intervals.
    ax : matplotlib.axes.Axes, optional
    """
    level = check_share("level", level, 0.95)
    both = _posterior(adjusted, "adjusted"), _posterior(unadjusted, "unadjusted")
    common = [name for name in both[0].data_vars if name in both[1].data_vars]
    if var_names is None:
        var_names = [name for name in common if np.prod(both[0][name].shape[2:]) <= _MOST_ROWS]
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or set(names) - set(common):
        raise ValueError(
            f"var_names must name variables of both posteriors, got {names!r:.80}. They share "
            f"{quoted(common) or 'none'}."
        )
    draws = [_draws(posterior, names) for posterior in both]
    if draws[0].keys() != draws[1].keys():
        raise ValueError(
            "The two posteriors have different coordinates. Sample pms.adjust(model, selection) "
            "and the model itself."
        )
    count = len(draws[0])
    ax = style.axes_or_new(ax, 6.4, min(1.2 + 0.36 * max(count, 3), 100.0))
    shares, handles = [(1 - level) / 2, 0.25, 0.5, 0.75, (1 + level) / 2], []
    sides = ("adjusted", style.ADJUSTED, -0.15), ("unadjusted", style.NAIVE, 0.15)
    for rows, (label, colour, shift) in zip(draws, sides, strict=True):
        ends = np.array([np.quantile(rows[key], shares) for key in draws[0]]).T
        heights = np.arange(count) + shift
        ax.hlines(heights, ends[0], ends[4], color=colour, linewidth=1.2, label=label)
        ax.hlines(heights, ends[1], ends[3], color=colour, linewidth=3.5)
        marks: dict[str, Any] = {"color": colour, "marker": "o", "markersize": 5, "mfc": "white"}
        ax.plot(ends[2], heights, linestyle="", **marks)
        handles.append(Line2D([], [], label=label, **marks))
    if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0.0, color=style.GUIDE, linewidth=0.8, zorder=1)
    ax.set_yticks(range(count), map(style.label, draws[0]), **style.LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.set_ylim(count - 0.5, -0.5)
    ax.set_xlabel(f"posterior median, quartiles and {100 * level:g}% interval", **style.LITERAL)
    style.legend_above(ax, handles)
    if names := _reversed(*draws):
        note = textwrap.fill(
            f"The adjustment reverses the direction of {quoted(names, 4)}. That happens to what "
            "only just passed the selection: go by the interval, not by the median's sign.",
            85,
        )
        place: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
        ax.annotate(
            note, (0.5, 0), (0, -6), ha="center", va="top", size="small", **place, **style.LITERAL
        )
    return ax
