"""Markovic, Xia and Taylor (2017): the cross-validated lasso, and the LOCO parameter.

python examples/papers/markovic_xia_taylor.py --repeats 1000 --jobs 2

Figures 4 and 5 take a quarter of the repeats, and Table 1 a fiftieth. With fewer than 100 repeats,
Table 1 shrinks to a tenth of the rows and columns, and is not compared with the paper.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from _study import fewer, options, published, show, study
from numpy.random import Generator

import pm_selective as pms

LEVEL, FDR = 0.9, 0.2
SIGNALS, AMPLITUDE = 30, 3.5
# The paper gives no size for the noise in the objective. This one is as large as the score's own.
FRACTION = 0.5

INTERVALS = ("coverage", "length")
FIGURE_3 = published(["coverage"], {"3: adjusted for both": [0.90]})
FIGURE_4 = published(INTERVALS, {"selective": (0.88, 4.1), "naive": (0.82, 3.25)})
FIGURE_5 = published(INTERVALS, {"selective": (0.88, 8.8), "naive": (0.85, 7.6)})
FIGURE_6 = published(INTERVALS, {"carved": (0.91, 0.18), "split": (0.92, 0.34)})
TABLE_1 = published(
    ("FDR", "power", "selected"),
    {
        "DS1": (0.160, 0.409, 80.39),
        "TG1": (0.068, 0.135, 124.17),
        "TG2": (0.076, 0.270, 53.83),
        "R1": (0.208, 0.606, 251.47),
        "R2": (0.196, 0.573, 120.26),
    },
)


def design(rng: Generator, n: int, p: int) -> np.ndarray:
    """Independent normal columns, centred and of variance 1."""
    X = rng.standard_normal((n, p))
    return (X - X.mean(axis=0)) / X.std(axis=0)


def under_null(
    row: str,
    selection: pms.Selection,
    method: str = "auto",
    *,
    unit: float | None = None,
    target: str = "selected",
) -> dict:
    """What the figures show, when every true value is 0. Lengths are multiplied by ``unit``."""
    if not selection.selected:
        return {(row, "selected"): 0}
    table = selection.summary(method, level=LEVEL, target=target, progressbar=False)
    measures = {
        (row, "selected"): len(table),
        (row, "coverage"): ((table["lower"] < 0) & (table["upper"] > 0)).to_numpy(),
        (row, "mean p-value"): table["p_value"].to_numpy(),
    }
    if unit is not None:
        measures[row, "length"] = unit * (table["upper"] - table["lower"]).to_numpy()
    return measures


def plain_lasso(rng: Generator) -> dict:
    """Figures 1 and 3: no noise in the objective."""
    X, y = design(rng, 500, 100), rng.standard_normal(500)
    tuned = pms.lasso(
        X, y, penalty="cv", covariance="bootstrap", randomization=None, random_seed=rng
    )
    # The mistake that Figure 1 shows: the minimum of the plain curve, passed off as a fixed number.
    fixed = pms.lasso(X, y, penalty=tuned.curve["score"].idxmin(), randomization=None)
    return (
        under_null("1: naive", fixed, "naive")
        | under_null("1: adjusted for the lasso only", fixed)
        | under_null("3: adjusted for both", tuned)
    )


def randomized_lasso(rng: Generator, family: str, fraction: float) -> dict:
    """Figures 4 and 5. The paper's lengths are for columns of length 1."""
    n = 600
    X = design(rng, n, 100)
    selection = pms.lasso(
        X,
        rng.standard_normal(n) if family == "gaussian" else rng.integers(2, size=n),
        penalty="cv",
        family=family,
        covariance="bootstrap",
        randomization=pms.GradientNoise(fraction),
        random_seed=rng,
    )
    return under_null("selective", selection, unit=n**0.5) | under_null(
        "naive", selection, "naive", unit=n**0.5
    )


def loco(rng: Generator) -> dict:
    """Figure 6."""
    X, y = design(rng, 200, 50), rng.standard_normal(200)
    selection = pms.lasso(X, y, sigma=1.0, randomization=pms.Split(0.8), random_seed=rng)
    measures = {}
    for row, method in {"carved": "auto", "split": "holdout", "naive": "naive"}.items():
        measures |= under_null(row, selection, method, unit=1.0, target="loco")
    return measures


def discoveries(rng: Generator, n: int, p: int) -> dict:
    """Table 1, independent columns: Benjamini-Hochberg on the p-values of the selected features."""
    X, beta = design(rng, n, p), np.zeros(p)
    # The amplitude is that of Barber and Candès, for columns of length 1.
    beta[:SIGNALS] = rng.choice([-1, 1], SIGNALS) * AMPLITUDE / n**0.5
    y, noise = X @ beta + rng.standard_normal(n), pms.GradientNoise(FRACTION)
    procedures: list[tuple[str, Any, dict[str, str]]] = [
        ("cv", pms.Split(0.5), {"DS1": "holdout"}),
        ("cv", None, {"TG1": "auto"}),
        ("cv_1se", None, {"TG2": "auto"}),
        ("cv", noise, {"R1": "auto", "R1, exact": "exact"}),
        ("cv_1se", noise, {"R2": "auto"}),
    ]
    grid, measures = np.geomspace(5, 1, 17) / n**0.5, {}
    for penalty, randomization, rows in procedures:
        selection = pms.lasso(
            X, y, penalty=penalty, grid=grid, randomization=randomization, random_seed=rng
        )
        real = beta[selection.selected] != 0
        for row, method in rows.items():
            table = selection.summary(method, adjust="bh", progressbar=False)
            found = real[table["adjusted_p_value"].to_numpy() <= FDR]
            measures[row, "FDR"] = np.sum(~found) / max(len(found), 1)
            measures[row, "power"] = np.sum(found) / SIGNALS
            measures[row, "selected"] = len(table)
    return measures


def _studies(arguments: argparse.Namespace) -> Iterator[pd.DataFrame]:
    if "plain" in arguments.parts:
        yield study("Figures 1 and 3", plain_lasso, arguments, FIGURE_3)
    for part, name, paper in (
        ("gaussian", "Figure 4", FIGURE_4),
        ("binomial", "Figure 5", FIGURE_5),
    ):
        if part in arguments.parts:
            settings = {"family": part, "fraction": arguments.fraction}
            yield study(name, randomized_lasso, fewer(arguments, 4), paper, **settings)
    if "loco" in arguments.parts:
        yield study("Figure 6", loco, arguments, FIGURE_6)
    if "table" in arguments.parts and arguments.repeats >= 100:
        yield study("Table 1", discoveries, fewer(arguments, 50), TABLE_1, n=3000, p=1000)
    elif "table" in arguments.parts:
        yield study(
            "Table 1 at a tenth of the size", discoveries, fewer(arguments, 50), n=300, p=100
        )


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = options(__doc__, 1000, ("plain", "gaussian", "binomial", "loco", "table"))
    parser.add_argument(
        "--fraction", type=float, default=FRACTION, help="of GradientNoise in Figures 4 and 5"
    )
    return pd.concat(map(show, _studies(parser.parse_args(argv))), ignore_index=True)


if __name__ == "__main__":
    main()
