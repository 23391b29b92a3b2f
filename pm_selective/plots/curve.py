"""The scores by which a penalty or a model was chosen."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pm_selective.errors import UnsupportedError
from pm_selective.plots import style


def plot_curve(curve: pd.DataFrame | None, ax: Axes | None) -> Axes:
    """See `Selection.plot_curve`."""
    if curve is None:
        raise UnsupportedError(
            "This selection chose no penalty or model by a score, so it has no curve. Those by "
            'lasso(penalty="cv"), stepwise and best_model have one. For the intervals, use plot().'
        )
    ax, axis = style.axes_or_new(ax), curve.index
    places = axis.to_numpy()
    # Candidates have no order, so no line joins them.
    line = "" if axis.name == "candidate" else "-"
    score, noisy = curve["score"].to_numpy(), curve["noisy_score"].to_numpy()
    chosen = curve["chosen"].to_numpy(dtype=bool)

    handles = ax.plot(places, score, f"o{line}", color=style.NAIVE, markersize=5, label="score")
    if "std_error" in curve:
        errors = curve["std_error"].to_numpy()
        ax.vlines(places, score - errors, score + errors, color=style.NAIVE, alpha=0.4)
    if not np.array_equal(score, noisy):
        handles += ax.plot(
            places, noisy, f"o{line}", color=style.ADJUSTED, markersize=3, label="with noise"
        )
    handles += ax.plot(
        places[chosen], noisy[chosen], "o", color=style.ACCENT, ms=11, mfc="none", label="chosen"
    )

    if pd.api.types.is_integer_dtype(axis):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif places.min() > 0 and places.max() > 5 * places.min():
        ax.set_xscale("log")
    ax.set_xlabel(style.label(axis.name), **style.LITERAL)
    ax.set_ylabel("score")
    style.legend_above(ax, handles)
    return ax
