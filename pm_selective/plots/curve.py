"""The scores by which a penalty or a model was chosen."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Record
from pm_selective.plots import style
from pm_selective.plots.ranking import is_contest, plot_ranking

_MOST_NAMED = {"feature": 100, "features": 15}


def _score_name(record: Record, curve: pd.DataFrame) -> str:
    if criterion := record.call.arguments.get("criterion"):
        return str(criterion).upper()
    if curve.index.name != "penalty":
        return "penalty at entry"
    return f"cross-validated mean {record.data.family.loss_name}"


def _name_the_places(ax: Axes, curve: pd.DataFrame) -> None:
    """Label steps by the feature that entered, and candidates by their features."""
    axis = curve.index
    ax.set_xlabel(style.label(axis.name), **style.LITERAL)
    for column, most in _MOST_NAMED.items():
        if column in curve and 0 < len(curve) <= most:
            style.name_ticks(ax, axis, [style.label(name or "(none)") for name in curve[column]])
            ax.set_xlabel("feature added" if column == "feature" else "candidate")
            return
    if pd.api.types.is_integer_dtype(axis):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif axis.min() > 0 and axis.max() > 5 * axis.min():
        ax.set_xscale("log")


def _is_dwarfed(scores: Array) -> bool:
    """Whether the first steps fall so far that the others would look level."""
    return bool(0 < 30 * (np.median(scores) - scores.min()) < np.ptp(scores))


def plot_curve(record: Record, curve: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """See `Selection.plot_curve`."""
    if is_contest(record):
        return plot_ranking(record, ax)
    if curve is None:
        raise UnsupportedError(
            "This selection chose no penalty or model by a score, so it has no curve. Those by "
            'lasso(penalty="cv"), stepwise, best_model and winners have one. For the intervals, '
            "use plot()."
        )
    ax, axis = style.axes_or_new(ax), curve.index
    places = axis.to_numpy()
    # Candidates have no order, so no line joins them.
    line = "" if axis.name == "candidate" else "-"
    score, noisy = curve["score"].to_numpy(), curve["noisy_score"].to_numpy()
    chosen = curve["chosen"].to_numpy(dtype=bool)

    what, has_noise = _score_name(record, curve), not np.array_equal(score, noisy)
    if axis.name == "step" and record.call.arguments.get("criterion") and _is_dwarfed(score):
        score, noisy, what = score - score.min(), noisy - noisy.min(), f"{what} above its least"
        ax.set_yscale("symlog", linthresh=10)
    plain = "without noise" if has_noise else what
    handles = ax.plot(places, score, f"o{line}", color=style.NAIVE, markersize=5, label=plain)
    if "std_error" in curve:
        errors = curve["std_error"].to_numpy()
        ax.vlines(places, score - errors, score + errors, color=style.NAIVE, alpha=0.4)
    if has_noise:
        handles += ax.plot(
            places, noisy, f"o{line}", color=style.ADJUSTED, markersize=3, label="with noise"
        )
    handles += ax.plot(
        places[chosen], noisy[chosen], "o", color=style.ACCENT, ms=11, mfc="none", label="chosen"
    )

    _name_the_places(ax, curve)
    ax.set_ylabel(what)
    style.legend_above(ax, handles)
    return ax
