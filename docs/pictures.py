"""Draw the manual's pictures. The build runs this."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import pm_selective as pms

FOLDER = Path(__file__).parent / "_pictures"


def winners_curse() -> Figure:
    """Intervals for the first 30 features that a lasso picks from pure noise."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 40))
    tables: dict[str, list[np.ndarray]] = {"naive": [], "sov": []}
    while len(tables["naive"]) < 30:
        selection = pms.lasso(X, rng.standard_normal(100), sigma=1.0, random_seed=rng)
        for method, rows in tables.items():
            rows.extend(selection.summary(method, level=0.9)[["lower", "upper"]].to_numpy())
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, title, rows in zip(axes, ("Naive", "Adjusted"), tables.values(), strict=True):
        lower, upper = np.transpose(rows[:30])
        misses = (lower > 0) | (upper < 0)
        ax.vlines(range(30), lower, upper, colors=np.where(misses, "#d55e00", "#0072b2"), lw=2.5)
        ax.axhline(0, color="black", lw=0.8)
        ax.set(title=f"{title}: {misses.sum()} of 30 miss", xticks=[], xlabel="selected features")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("90% interval; the truth is 0")
    return figure


def diabetes() -> Figure:
    """The forest plot of the first example."""
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    figure = Figure(figsize=(7, 3), layout="constrained")
    pms.lasso(X, y, random_seed=1).plot(ax=figure.subplots())
    return figure


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for draw in (winners_curse, diabetes):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=150)
