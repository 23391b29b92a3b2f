"""Rasines and Young (2023): the (U, V) decomposition, R, against data splitting, DS.

python examples/papers/rasines_young.py --repeats 450 --jobs 2

The studies of stability selection take a third of the repeats, and Table 2 a twentieth, each
with 50 draws, or as many as the repeats if those are fewer.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from _study import fewer, options, published, show, study
from numpy.random import Generator

import pm_selective as pms

N, LEVEL, DRAWS = 200, 0.9, 50
KNOCKOFFS, STABILITY = pms.Knockoffs(fdr=0.3), pms.StabilitySelection(false_picks=3, cutoff=0.7)
TENTHS = np.arange(10, 0, -1) / 10
SIGNALS = [1.0, -1.0, 0.5, -0.5, 0.2, -0.2]
EFFECTS = {"beta = 0": 0.0, "0.2": 0.2, "0.5": 0.5, "1": 1.0}

# Selector, fraction, correlation, columns; and the paper's figures for DS and R.
TABLE_1 = [
    (KNOCKOFFS, 0.5, 0.0, 30, (0.903, 0.942)),
    (KNOCKOFFS, 0.5, 0.0, 50, (0.738, 0.923)),
    (KNOCKOFFS, 0.75, 0.5, 50, (0.890, 0.970)),
    (STABILITY, 0.5, 0.0, 200, (0.694, 0.867)),
]
TABLE_2 = published(
    [f"{effect:g}" for effect in TENTHS],
    {
        "DS": (0.81, 0.76, 0.77, 0.74, 0.71, 0.67, 0.62, 0.53, 0.38, 0.15),
        "R": (0.98, 0.92, 0.98, 0.95, 0.95, 0.92, 0.89, 0.77, 0.57, 0.25),
    },
)
TABLES_3_AND_5 = {
    "DS, face value": (0.687, 0.901, 0.908, 0.898),
    "R, face value": (0.673, 0.899, 0.906, 0.898),
    "DS, held out": (0.898, 0.913, 0.900, 0.900),
    "R, held out": (0.896, 0.899, 0.899, 0.903),
    "DS, length": (0.391, 0.390, 0.391, 0.391),
    "R, length": (0.356, 0.355, 0.358, 0.358),
}
TABLES_4_AND_6 = {
    "DS, face value": (0.469, 0.799, 0.903, 0.899),
    "R, face value": (0.400, 0.808, 0.906, 0.899),
    "DS, held out": (0.889, 0.897, 0.903, 0.898),
    "R, held out": (0.908, 0.910, 0.896, 0.903),
    "DS, length": (0.890, 0.904, 0.902, 0.847),
    "R, length": (0.648, 0.648, 0.646, 0.620),
}
TABLE_7 = {
    "DS, face value": (0.117, 0.712, 0.909, 0.891),
    "R, face value": (0.055, 0.728, 0.903, 0.891),
    "DS, held out": (0.882, 0.898, 0.900, 0.900),
    "R, held out": (0.894, 0.903, 0.900, 0.899),
}
SIZES = {f"{size} selected": size for size in (4, 5, 6)}
TABLE_8 = published(SIZES, {"DS, length": (0.48, 0.48, 0.47), "R, length": (0.47, 0.47, 0.46)})


def data(rng: Generator, beta: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal rows with correlations ``rho^|i - j|``, and errors of variance 1."""
    X = rng.standard_normal((N, len(beta)))
    for j in range(1, len(beta)):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X, X @ beta + rng.standard_normal(N)


def divided(
    rng: Generator,
    selector: Any,
    X: np.ndarray,
    y: np.ndarray,
    fraction: float,
    *,
    duplex: bool = True,
) -> dict[str, pms.Selection]:
    """The selections after a split and after noise. With p > n both use one estimate of sigma."""
    p, shared = X.shape[1], {"intercept": False, "random_seed": rng}
    noisy = pms.holdout(selector, X, y, randomization=pms.ResponseNoise(fraction), **shared)
    # Knockoffs need 2p + 1 rows: for p = 50 that is one more than half.
    share = max(fraction, (2 * p + 1) / N) if isinstance(selector, pms.Knockoffs) else fraction
    split, sigma = pms.Split(share, duplex=duplex), noisy.sigma if p > N else None
    return {
        "DS": pms.holdout(selector, X, y, randomization=split, sigma=sigma, **shared),
        "R": noisy,
    }


def true_positives(rng: Generator, selector: Any, fraction: float, rho: float, p: int) -> dict:
    """Table 1, before it is divided by the rate on the full data."""
    beta = np.zeros(p)
    beta[rng.choice(p, 10, replace=False)] = rng.choice(np.r_[TENTHS, -TENTHS], 10)
    X, y = data(rng, beta, rho)
    seeded = replace(selector, random_seed=rng)
    full = np.mean(seeded(X, y)[beta != 0])
    measures = {("rate", "full"): full}
    for name, selection in divided(rng, selector, X, y, fraction).items():
        measures["rate", name] = np.count_nonzero(beta[selection.selected]) / 10
        measures["loss", name] = full - measures["rate", name]
    return measures


def relative_rates(label: str, table: pd.DataFrame, paper: tuple[float, float]) -> pd.DataFrame:
    """Ratios of two means, with errors by the delta method. The loss gives their covariance."""
    table = table.set_index(["row", "measure"])
    full, rows = table.loc["rate", "full"], []
    for name, figure in zip(("DS", "R"), paper, strict=True):
        part, loss = table.loc["rate", name], table.loc["loss", name]
        ratio = part["ours"] / full["ours"]
        covariance = (part["std_error"] ** 2 + full["std_error"] ** 2 - loss["std_error"] ** 2) / 2
        variance = part["std_error"] ** 2 - 2 * ratio * covariance
        variance += (ratio * full["std_error"]) ** 2
        error = np.sqrt(max(variance, 0.0)) / full["ours"]
        rows.append(("Table 1", label, name, ratio, error, figure, full["data_sets"]))
    columns = ["study", "row", "measure", "ours", "std_error", "paper", "data_sets"]
    return pd.DataFrame(rows, columns=columns)


def repeated_draws(rng: Generator, selector: Any, draws: int) -> dict:
    """Table 2: how often each signal is selected on one data set. The splits are simple ones."""
    X, y = data(rng, np.pad(TENTHS, (0, 40)), 0.5)
    measures = {}
    for name, selection in divided(rng, selector, X, y, 0.5, duplex=False).items():
        found = pms.stability(selection, repeats=draws, progressbar=False, random_seed=rng)
        for effect, frequency in zip(TENTHS, found.frequencies.iloc[:10], strict=True):
            measures[name, f"{effect:g}"] = frequency
    return measures


def intervals(rng: Generator, selector: Any, fraction: float, rho: float, p: int) -> dict:
    """Tables 3 to 8. With p > n the target is a projection, on the rows that the method uses."""
    beta, measures = np.pad(SIGNALS, (0, p - len(SIGNALS))), {}
    X, y = data(rng, beta, rho)
    for name, selection in divided(rng, selector, X, y, fraction).items():
        chosen = selection.selected
        if not chosen:
            continue
        # Face value takes sigma from all rows, where a split's own comes from the held-out ones.
        classical = selection
        if p < N:
            classical = pms.holdout(lambda X, y, fixed=chosen: fixed, X, y, intercept=False)
        for label, source, method, rows in (
            ("face value", classical, "naive", slice(None)),
            ("held out", selection, "holdout", selection.held_out.rows),
        ):
            table = source.summary(method, level=LEVEL, target="full" if p < N else "selected")
            lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
            truth = beta[chosen]
            if p > N:
                truth = np.linalg.lstsq(X[rows][:, chosen], X[rows] @ beta)[0]
            covered, lengths = (lower < truth) & (truth < upper), upper - lower
            for column, effect in EFFECTS.items():
                group = np.abs(beta[chosen]) == effect
                measures[f"{name}, {label}", column] = covered[group]
                if method == "holdout" and p < N:
                    measures[f"{name}, length", column] = lengths[group]
            if method == "holdout" and p > N and len(chosen) in SIZES.values():
                measures[f"{name}, length", f"{len(chosen)} selected"] = lengths.mean()
    return measures


def _studies(arguments: argparse.Namespace) -> Iterator[pd.DataFrame]:
    def run(
        name: str,
        trial: Any,
        paper: dict | None,
        selector: Any,
        fraction: float,
        rho: float,
        p: int,
    ) -> pd.DataFrame:
        count = fewer(arguments, 1 if selector is KNOCKOFFS else 3)
        return study(name, trial, count, paper, selector=selector, fraction=fraction, rho=rho, p=p)

    if "1" in arguments.parts:
        rows = []
        for selector, fraction, rho, p, paper in TABLE_1:
            label = f"{type(selector).__name__}, f = {fraction}, rho = {rho:g}, p = {p}"
            rates = run(label, true_positives, None, selector, fraction, rho, p)
            rows.append(relative_rates(label, rates, paper))
        yield pd.concat(rows)
    if "2" in arguments.parts:
        draws = min(DRAWS, arguments.repeats)
        yield study(
            "Table 2",
            repeated_draws,
            fewer(arguments, 20),
            TABLE_2,
            selector=KNOCKOFFS,
            draws=draws,
        )
    if "3,5" in arguments.parts:
        paper = published(EFFECTS, TABLES_3_AND_5)
        yield run("Tables 3 and 5", intervals, paper, KNOCKOFFS, 0.5, 0.0, 30)
    if "4,6" in arguments.parts:
        paper = published(EFFECTS, TABLES_4_AND_6)
        yield run("Tables 4 and 6", intervals, paper, STABILITY, 0.75, 0.5, 30)
    if "7,8" in arguments.parts:
        paper = published(EFFECTS, TABLE_7) | TABLE_8
        table = run("Table 7", intervals, paper, STABILITY, 0.75, 0.0, 400)
        by_size = table["measure"].isin(list(SIZES))
        yield table[~by_size]
        yield table[by_size].sort_values(["row", "measure"]).assign(study="Table 8")


def main(argv: list[str] | None = None) -> pd.DataFrame:
    arguments = options(__doc__, 450, ("1", "2", "3,5", "4,6", "7,8")).parse_args(argv)
    return pd.concat(map(show, _studies(arguments)), ignore_index=True)


if __name__ == "__main__":
    main()
