"""Panigrahi, Fry and Taylor: exact selective inference with randomization.

"tables" gives Tables 1 and 2, and "figures" the means behind Figures 2 to 6. Intervals are at 90%.
"""

import numpy as np
import pandas as pd
from _regression import autoregressive, coverage_and_length, scattered, true_values
from _study import options, published, show, study

import pm_selective as pms

N, SIGMA = 500, np.sqrt(3.0)
AS_GIVEN = {"intercept": False, "standardize": False}
METHODS = {"Exact": "exact", "MLE": "approx_mle"}
NOISES = ("gradient", "response", "response, sigma refitted")
TABLES = {
    0.5: {"Exact": (89.94, 27.14), "MLE": (86.09, 20.83)},
    0.75: {"Exact": (90.02, 26.94), "MLE": (86.69, 20.86)},
    1.0: {"Exact": (90.30, 27.44), "MLE": (85.56, 21.09)},
}
# Pairs of fraction and signal: Figures 3 and 5 vary the first, and 4 and 6 the second.
FIGURES = [(share, 1.5) for share in (0.5, 0.67, 0.9)] + [(0.8, f) for f in (0.5, 1, 1.5, 2, 3)]


def simulate(rng: np.random.Generator, p: int, count: int, signal: float) -> tuple:
    """Centred columns of norm 1, with signals of ``sqrt(2·signal·log p)`` noise levels."""
    X = autoregressive(rng, N, p, 0.9)
    X -= X.mean(axis=0)
    X /= np.linalg.norm(X, axis=0)
    beta = scattered(rng, p, count, SIGMA * np.sqrt(2 * signal * np.log(p)))
    return X, X @ beta + SIGMA * rng.standard_normal(N), beta


def with_refitted_sigma(X: np.ndarray, y: np.ndarray, first: pms.Selection) -> pms.Selection:
    """The same selection, with the noise level of the selected model for inference."""
    kept = X[:, first.selected]
    residual = y - kept @ np.linalg.lstsq(kept, y)[0]
    sigma = np.sqrt(residual @ residual / (N - kept.shape[1]))
    # The fraction at which the new sigma gives the very noise that was added.
    odds = (1 / first.randomization.fraction - 1) * (first.sigma / sigma) ** 2
    noise = pms.ResponseNoise(1 / (1 + odds), draw=first.randomization.draw)
    again = pms.lasso(X, y, penalty=first.penalty, sigma=sigma, randomization=noise, **AS_GIVEN)
    assert again.selected == first.selected
    return again


def tables(rng: np.random.Generator, signal: float) -> dict:
    """The paper does not say which noise these tables have, so both of its kinds are run."""
    X, y, beta = simulate(rng, 1000, 25, signal)
    noise = pms.ResponseNoise(0.8, draw=rng.standard_normal(N))
    shared = {"sigma": SIGMA, "random_seed": rng, **AS_GIVEN}
    response = pms.lasso(X, y, randomization=noise, **shared)
    gradient = pms.lasso(
        X, y, penalty=response.penalty, randomization=pms.GradientNoise(0.8), **shared
    )
    measures = {}
    selections = (gradient, response, with_refitted_sigma(X, y, response))
    for kind, selection in zip(NOISES, selections, strict=True):
        truth = true_values(X, beta, selection.selected, "selected")
        for name, method in METHODS.items():
            table = selection.summary(method, level=0.9)
            measures |= coverage_and_length(f"{kind}: {name}", table, truth)
    return measures


def figures(rng: np.random.Generator, fraction: float, signal: float) -> dict:
    X, y, beta = simulate(rng, 200, 5, signal)
    noise = pms.ResponseNoise(fraction, draw=rng.standard_normal(N))
    noisy = pms.lasso(X, y, randomization=noise, random_seed=rng, **AS_GIVEN)
    shared = {"penalty": noisy.penalty, "sigma": noisy.sigma, "random_seed": rng, **AS_GIVEN}
    split = pms.lasso(X, y, randomization=pms.Split(fraction), **shared)
    standard = pms.lasso(X, y, randomization=None, condition_on="variable", **shared)
    refitted = with_refitted_sigma(X, y, noisy)

    measures = {}
    for row, (selection, method, target) in {
        "selected: Exact": (refitted, "exact", "selected"),
        "selected: MLE": (refitted, "approx_mle", "selected"),
        "selected: UV": (refitted, "holdout", "selected"),
        "selected: Split": (split, "holdout", "selected"),
        "full: Exact": (noisy, "exact", "full"),
        "full: MLE": (noisy, "approx_mle", "full"),
        "full: Polyhedral+": (standard, "exact", "full"),
    }.items():
        kept = selection.selected
        table = selection.summary(method, level=0.9, target=target)
        measures |= coverage_and_length(row, table, true_values(X, beta, kept, target))
        measures[row, "F1"] = 2 * np.count_nonzero(beta[kept]) / (len(kept) + 5)
    return measures


def main(argv: list[str] | None = None) -> pd.DataFrame:
    arguments = options(__doc__, 500, ("tables", "figures")).parse_args(argv)
    results = []
    for signal, rows in TABLES.items() if "tables" in arguments.parts else ():
        each = {f"{kind}: {name}": row for kind in NOISES for name, row in rows.items()}
        paper = published(("coverage %", "length"), each)
        name = f"Tables 1 and 2, t = {signal:g}"
        results.append(show(study(name, tables, arguments, paper, signal=signal)))
    for fraction, signal in FIGURES if "figures" in arguments.parts else ():
        name = f"Figures 2 to 6, fraction {fraction:g}, f = {signal:g}"
        results.append(show(study(name, figures, arguments, fraction=fraction, signal=signal)))
    return pd.concat(results, ignore_index=True)


if __name__ == "__main__":
    main()
