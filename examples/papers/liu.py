"""Liu: an exact sampler for inference after polyhedral model selection.

"figures" gives Figures 1 and 2, "samplers" Figure 3, and "table" Table 1, which needs --data.
Intervals are at 95%.
"""

import argparse
import itertools
import logging
import time

import numpy as np
import pandas as pd
from _regression import autoregressive, coverage_and_length, scattered, true_values
from _study import options, show, study
from scipy.special import ndtr
from sklearn.linear_model import LassoLarsCV

import pm_selective as pms

N, P, SEEN = 300, 100, 240
# In the paper's order of length, the longest first.
METHODS = {
    "Splitting": "holdout",
    "Bivariate normal": "exact",
    "CDF (SOV)": "sov",
    "MLE (approx)": "approx_mle",
    "MLE (SOV)": "mle",
}
# The medians over the 13 rows of Table 1.
ERRORS = {"hit-and-run": 0.0134, "SOV": 0.0001}


def carve(rng: np.random.Generator, design: str, penalty: str, signal: float) -> tuple:
    """A lasso on 240 of 300 rows, and the true values of its targets."""
    if design == "AR":
        X = autoregressive(rng, N, P, 0.9)
    else:
        X = np.sqrt(0.1) * rng.standard_normal((N, P)) + np.sqrt(0.9) * rng.standard_normal((N, 1))
    beta = scattered(rng, P, 10, np.sqrt(2 * signal * np.log(P) / N))
    y, rows = X @ beta + rng.standard_normal(N), rng.choice(N, SEEN, replace=False)
    value = np.sqrt(np.log(P) / SEEN)
    if penalty == "CV":
        # As in the paper, inference ignores this choice; penalty="cv" would account for it.
        value = LassoLarsCV(fit_intercept=False, cv=5).fit(X[rows], y[rows]).alpha_
    split = pms.Split(rows=rows)
    selection = pms.lasso(
        X, y, penalty=value, randomization=split, intercept=False, standardize=False
    )
    return selection, true_values(X, beta, selection.selected, "selected")


def figures(rng: np.random.Generator, design: str, penalty: str, signal: float) -> dict:
    selection, truth = carve(rng, design, penalty, signal)
    if not selection.selected:
        return {}
    measures = {}
    for row, method in METHODS.items():
        measures |= coverage_and_length(row, selection.summary(method, progressbar=False), truth)
    for row in METHODS:
        measures[row, "length / SOV's"] = measures[row, "length"] / measures["CDF (SOV)", "length"]
    return measures | {("Splitting", "selected"): len(truth)}


def samplers(rng: np.random.Generator) -> dict:
    selection, truth = carve(rng, "AR", "CV", 0.7)
    measures = {}
    for method, tolerance in (("sov", 0.008), ("sov", 0.1), ("mcmc", 0.1)) * bool(len(truth)):
        row, start = f"{method}, tolerance {tolerance}", time.process_time()
        table = selection.summary(method, tolerance=tolerance, progressbar=False, random_seed=rng)
        seconds = time.process_time() - start
        measures |= coverage_and_length(row, table, truth)
        measures[row, "error / s.e."] = (table["mc_error"] / table["naive_std_error"]).mean()
        measures[row, "CPU seconds"] = seconds
    return measures


def by_hit_and_run(selection: pms.Selection, index: int, chains: int, seed: int) -> np.ndarray:
    """One feature's p-value from each of several chains of 5·2¹² moves."""
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    target = np.eye(len(selection.selected))[[index]]
    with selection.density(0.0, target=target):
        posterior = pm.sample(
            256,
            tune=20,
            chains=chains,
            cores=1,
            step=pms.HitAndRun(n_steps=80),
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )["posterior"]
    estimate, residual, variables = (
        posterior[name].to_numpy().reshape(chains * 256, -1)
        for name in ("estimate", "residual", "variables")
    )
    # The estimate is linear in the variables and in a standard normal residual. The paper
    # integrates that residual out, where counting draws would add error.
    scale = np.linalg.lstsq(np.c_[residual, variables, np.ones(len(estimate))], estimate)[0][0]
    z = (selection.event(target).estimate - estimate) / scale + residual
    tails = ndtr(np.stack([z, -z]) * np.sign(scale)).reshape(2, chains, -1).mean(axis=2)
    return 2 * tails.min(axis=0)


def errors(arguments: argparse.Namespace) -> pd.DataFrame:
    """Each p-value above 1e-6, and its standard deviation over at most 50 repeats."""
    data = pd.read_csv(arguments.data).dropna(subset="3TC")
    selection = pms.lasso(
        data.iloc[:, 6:], data["3TC"], randomization=pms.Split(0.8), random_seed=arguments.seed
    )
    count, rows = min(arguments.repeats, 50), []
    tables = [selection.summary("sov", progressbar=False, random_seed=i) for i in range(count)]
    by_sov = np.transpose([table["p_value"] for table in tables])
    for index in np.flatnonzero(by_sov.mean(axis=1) > 1e-6):
        by_chains, name = by_hit_and_run(selection, index, count, index), selection.selected[index]
        for sampler, values in {"hit-and-run": by_chains, "SOV": by_sov[index]}.items():
            spread = values.std(ddof=1)
            rows.append((name, f"p, {sampler}", values.mean(), spread / np.sqrt(count)))
            rows.append((name, f"error, {sampler}", spread, spread / np.sqrt(2 * count - 2)))
    table = pd.DataFrame(rows, columns=["row", "measure", "ours", "std_error"]).assign(paper=np.nan)
    for sampler, paper in ERRORS.items():
        median = table.loc[table["measure"] == f"error, {sampler}", "ours"].median()
        table.loc[len(table)] = ("median", f"error, {sampler}", median, np.nan, paper)
    return table.assign(study="Table 1", data_sets=count)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = options(__doc__, 200, ("figures", "samplers", "table"))
    parser.add_argument("--data", help="the HIV data, as examples/hiv.py takes them")
    arguments = parser.parse_args(argv)
    if arguments.parts == ["table"] and not arguments.data:
        parser.error("Table 1 needs --data")
    results = []
    settings = itertools.product(("AR", "Equi"), ("theory", "CV"), (0.6, 0.9, 1.2))
    for design, penalty, signal in settings if "figures" in arguments.parts else ():
        name = f"Figure {1 if design == 'AR' else 2}: {design}, {penalty}, c0 = {signal}"
        setting = {"design": design, "penalty": penalty, "signal": signal}
        results.append(show(study(name, figures, arguments, **setting)))
    if "samplers" in arguments.parts:
        results.append(show(study("Figure 3", samplers, arguments)))
    if "table" in arguments.parts and arguments.data:
        results.append(show(errors(arguments)))
    elif "table" in arguments.parts:
        print("\nTable 1 is skipped: it needs the HIV data. Pass --data PATH.")
    return pd.concat(results, ignore_index=True)


if __name__ == "__main__":
    main()
