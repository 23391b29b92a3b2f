"""The distribution of simulated pivots, against the uniform one."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pm_selective._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_pivots(
    pivots: Mapping[str, Array], grid: Array, half_width: Array, ax: "Axes | None"
) -> "Axes":
    """Each method's empirical distribution function, over a band about the diagonal."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(4.8, 4.8), layout="constrained")[1]
    lower, upper = np.clip(grid - half_width, 0, 1), np.clip(grid + half_width, 0, 1)
    ax.fill_between(grid, lower, upper, color="0.87", linewidth=0, label="simultaneous 95% band")
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    for method, values in pivots.items():
        steps = np.concatenate([[0.0], np.sort(values), [1.0]])
        shares = np.append(np.linspace(0, 1, len(values) + 1), 1.0)
        (line,) = ax.step(steps, shares, where="post", label=method)
        if method == "naive":
            line.set(color="0.25", linestyle="--")
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel="pivot at the true value",
        ylabel="share of pivots at or below it",
    )
    ax.legend(loc="lower right", frameon=False)
    return ax
