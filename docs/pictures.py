"""Draw the README's picture again with ``python docs/pictures.py``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pm_selective as pms


def winners_curse() -> Figure:
    """Intervals for the first 30 features that a lasso picks from pure noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 40))
    tables: dict[str, list[np.ndarray]] = {"naive": [], "sov": []}
    while len(tables["naive"]) < 30:
        selection = pms.lasso(X, rng.standard_normal(100), sigma=1.0, random_seed=rng)
        for method, rows in tables.items():
            rows.extend(selection.summary(method, level=0.9)[["lower", "upper"]].to_numpy())
    figure = Figure(figsize=(8, 2.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, title, rows in zip(axes, ("Naive", "pm_selective"), tables.values(), strict=True):
        lower, upper = np.transpose(rows[:30])
        misses = (lower > 0) | (upper < 0)
        ax.vlines(range(30), lower, upper, colors=np.where(misses, "#d55e00", "#0072b2"), lw=2.5)
        ax.axhline(0, color="black", lw=0.8)
        ax.set(
            title=f"{title}: {misses.sum()} of 30 miss",
            xticks=[],
            xlabel="features that a lasso picked from pure noise",
        )
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("90% interval; the truth is 0")
    return figure


if __name__ == "__main__":
    winners_curse().savefig(Path(__file__).with_name("winners_curse.png"), dpi=130)
