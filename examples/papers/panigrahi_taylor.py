"""Panigrahi and Taylor: approximate selective inference via maximum likelihood.

"drawer" gives Figures 1 to 4, "table" Table 1, and "queries" section 5 on simulated data.
Intervals are at 90%.
"""

import numpy as np
import pandas as pd
from _regression import autoregressive, coverage_and_length, true_values
from _study import options, published, show, study
from scipy import stats

import pm_selective as pms

Z = stats.norm.ppf(0.95)
# For each row: the mean β of Y, the noise variance η², and the √n by which estimates are divided.
DRAWER = {
    f"eta^2 = {variance:g}, n = {n}": (-0.1 * np.sqrt(n), variance, np.sqrt(n))
    for variance in (1.0, 0.04)
    for n in (100, 1000, 10000)
} | {f"eta^2 = 1, beta = {beta:g}": (beta, 1.0, 1.0) for beta in (-3.0, 1.5)}
TABLE = {
    "MLE": (90.92, 8.31, 85, None),
    "Lee et al.": (85.60, None, 77, 3.7),
    "Split": (88.40, 14.83, 56, None),
    "Liu et al.": (82.68, 9.67, 64, None),
}


def drawer(rng: np.random.Generator) -> dict:
    """A hundred draws of Y for each row, given ``Y + W > 0``, which may be very rare."""
    measures = {}
    for row, (beta, variance, unit) in DRAWER.items():
        spread = np.sqrt(1 + variance)
        total = stats.truncnorm(-beta / spread, np.inf, beta, spread).rvs(100, rng)
        y = rng.normal(beta + (total - beta) / spread**2, np.sqrt(variance) / spread)
        noise = pms.ResponseNoise(1 / spread**2, draw=(total - y) / np.sqrt(variance))
        kept = pms.winners(y, std_errors=1.0, threshold=0.0, two_sided=False, randomization=noise)
        assert len(kept.selected) == len(y)
        table = kept.summary("mle", level=0.9)
        mle, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
        measures |= drawer_measures(row, y, mle, error, beta, unit)
    return measures


def drawer_measures(
    row: str, y: np.ndarray, mle: np.ndarray, error: np.ndarray, beta: float, unit: float
) -> dict:
    return {
        (row, "least squares"): y / unit,
        (row, "MLE"): mle / unit,
        (row, "its absolute error"): np.abs(mle - beta) / unit,
        (row, "coverage %"): 100.0 * (np.abs(mle - beta) < Z * error),
    }


def drawer_by_quadrature() -> dict:
    """The same measures from the paper's density (6) of the MLE, without the package."""
    means = {}
    for row, (beta, variance, unit) in DRAWER.items():
        mle = beta + (1 + 1 / variance) * np.linspace(-10, 10, 100_001)
        z = mle / np.sqrt(1 + variance)
        hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z))
        y = mle + hazard / np.sqrt(1 + variance)
        information = 1 - hazard * (z + hazard) / (1 + variance)
        log_density = stats.norm.logpdf(y, beta) + stats.norm.logcdf(y / np.sqrt(variance))
        weights = information * np.exp(log_density - log_density.max())
        for key, values in drawer_measures(row, y, mle, information**-0.5, beta, unit).items():
            means[key] = float(f"{np.average(values, weights=weights):.4g}")
    return means


def simulate(rng: np.random.Generator, n: int, p: int, ratio: float) -> tuple:
    """Six evenly spaced signals, at this ratio of signal to noise."""
    X, beta = autoregressive(rng, n, p, 0.35), np.zeros(p)
    places = np.linspace(0, p - 1, 6).round().astype(int)
    beta[places] = [-10, -6, -2, 2, 6, 10]
    variance = beta[places] @ 0.35 ** np.abs(places - places[:, None]) @ beta[places]
    return X, X @ beta + np.sqrt(variance / ratio) * rng.standard_normal(n), beta


def measure(X: np.ndarray, beta: np.ndarray, analyses: dict) -> dict:
    measures = {}
    for row, (selection, method, target) in analyses.items():
        kept, table = selection.selected, selection.summary(method, level=0.9, target=target)
        if not kept:
            continue
        measures |= coverage_and_length(row, table, true_values(X, beta, kept, target))
        found = table["p_value"].to_numpy()[beta[kept] != 0] < 0.1
        measures[row, "power %"] = 100 * found.mean() if len(found) else []
        if row == "Lee et al.":
            # These lengths have no finite mean.
            del measures[row, "length"]
            ends = table[["lower", "upper"]].sub(table["naive_estimate"], axis=0).abs().max(axis=1)
            measures[row, "past 100 s.e. %"] = 100.0 * (ends > 100 * table["naive_std_error"])
    return measures


def compare(rng: np.random.Generator, n: int, p: int, ratio: float, several: bool) -> dict:
    """One lasso under each method; with ``several``, also the two analyses with two queries."""
    X, y, beta = simulate(rng, n, p, ratio)
    fraction = 1 / 2 if several else 2 / 3
    plain = pms.lasso(X, y, randomization=None, intercept=False)
    shared = {"sigma": plain.sigma, "intercept": False, "random_seed": rng}
    fixed = {"penalty": plain.penalty, **shared}
    noisy = {"randomization": pms.GradientNoise(fraction), "ridge": n**-0.5}
    first = pms.lasso(X, y, **noisy, **fixed)
    alone = pms.lasso(X, y, randomization=None, condition_on="variable", **fixed)
    analyses = {
        "MLE": (first, "approx_mle", "selected"),
        "Lee et al.": (plain, "exact", "selected"),
        "Split": (
            pms.lasso(X, y, randomization=pms.Split(fraction), **fixed),
            "holdout",
            "selected",
        ),
        "Liu et al.": (alone, "exact", "full"),
        "Naive": (plain, "naive", "selected"),
        "Naive, full": (plain, "naive", "full"),
    }
    if several:
        both = pms.combine(first, pms.lasso(X, y, **noisy, **fixed))
        threshold = stats.norm.ppf(0.9) / np.sqrt(fraction)
        screened = pms.screen(
            X, y, threshold=threshold, randomization=pms.GradientNoise(fraction), **shared
        )
        second = pms.lasso(X, y, after=screened, **noisy, **shared)
        analyses["MLE, two lassos"] = (both, "approx_mle", "selected")
        analyses["SOV, two lassos"] = (both, "sov", "selected")
        analyses["MLE, screen then lasso"] = (second, "approx_mle", "selected")
    return measure(X, beta, analyses)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    arguments = options(__doc__, 500, ("drawer", "table", "queries")).parse_args(argv)
    results = []
    if "drawer" in arguments.parts:
        results.append(show(study("Figures 1 to 4", drawer, arguments, drawer_by_quadrature())))
    for ratio in (0.15, 0.31) if "table" in arguments.parts else ():
        paper = published(("coverage %", "length", "power %", "past 100 s.e. %"), TABLE)
        settings = {"n": 300, "p": 100, "ratio": ratio, "several": False}
        results.append(show(study(f"Table 1, SNR {ratio}", compare, arguments, paper, **settings)))
    if "queries" in arguments.parts:
        settings = {"n": 441, "p": 140, "ratio": 0.15, "several": True}
        results.append(show(study("Section 5", compare, arguments, **settings)))
    return pd.concat(results, ignore_index=True)


if __name__ == "__main__":
    main()
