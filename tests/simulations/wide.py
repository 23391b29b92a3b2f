"""Wide data: ``python -m tests.simulations.wide {merged,weak,events,lengths} [--repeats N]``.

merged
    `multicarve` beside one draw at n = 100 and p = 200, with five signals and sigma estimated.
weak
    The same with many weak signals, where its assumption fails.
events
    What can be said of about 9 cases among 64 rows, with 1,000 columns.
lengths
    Each rule's default intervals on correlated columns, in lengths of the naive ones.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

import pm_selective as pms
from pm_selective.errors import held_back
from tests.support import correlated_design, rate

N, P = 100, 200


def sparse_data(rho, repeat, count=5, size=0.6):
    """The features, the response, and the positions of the signals, which have random signs."""
    rng = np.random.default_rng([int(100 * rho), count, repeat])
    X = correlated_design(N, P, rho, seed=rng)
    signals = np.sort(rng.choice(P, count, replace=False))
    return X, X[:, signals] @ rng.choice([-size, size], count) + rng.standard_normal(N), signals


def findings(table, factor=1):
    """The names whose p-values, times the factor, are at most 0.05."""
    return set(table.index[factor * table["p_value"] <= 0.05])


def _scores(first, second, signals):
    return bool(first - set(signals)), len(first & set(signals)) / len(signals), first == second


def _compare(rho, repeats, draws, twice, **signal):
    rows = {"one draw": [], "multicarve": []}
    for repeat in range(repeats):
        X, y, signals = sparse_data(rho, repeat, **signal)
        selections = [pms.lasso(X, y, random_seed=2 * repeat + k) for k in range(1 + twice)]
        single = [findings(each.summary(), len(each.selected)) for each in selections]
        merged = [
            findings(pms.multicarve(each, draws=draws, random_seed=each.random_seed))
            for each in selections
        ]
        for name, found in zip(rows, (single, merged), strict=True):
            rows[name].append(_scores(found[0], found[-1], signals))
    for name, scores in rows.items():
        means, errors = 100 * np.mean(scores, 0), 100 * np.std(scores, 0) / np.sqrt(repeats)
        labels = ("error", "power", "same set")[: 2 + twice]
        cells = (f"{k} {m:.0f} ± {e:.0f}" for k, m, e in zip(labels, means, errors, strict=False))
        print(f"rho {rho}, {signal or ''} {name}:", ", ".join(cells), flush=True)


def merged(repeats, draws):
    for rho in (0.0, 0.6, 0.9):
        _compare(rho, repeats, draws, twice=True)


def weak(repeats, draws):
    for rho in (0.0, 0.6, 0.9):
        _compare(rho, repeats, draws, twice=False, count=20, size=0.4)


def _slopes(X, chances):
    """The logistic fit to the true chances, which is what the estimates are centred on."""
    Z = np.column_stack([np.ones(len(X)), X])
    found = optimize.minimize(
        lambda b: np.logaddexp(0, Z @ b).sum() - chances @ Z @ b,
        np.zeros(Z.shape[1]),
        jac=lambda b: (special.expit(Z @ b) - chances) @ Z,
    )
    return found.x[1:]


def events(repeats, draws, X=None):
    X = correlated_design(64, 1000, 0.6) if X is None else X
    lasso, top = partial(pms.lasso, family="binomial"), partial(pms.screen, family="binomial")
    analyses = {
        "lasso": (lasso, "selected"),
        "lasso, marginal": (lasso, "marginal"),
        "top 1": (partial(top, top=1), "selected"),
        "top 3": (partial(top, top=3), "selected"),
        "top 3, marginal": (partial(top, top=3), "marginal"),
        "top 10, marginal": (partial(top, top=10), "marginal"),
    }
    for slope in (0.0, 3.0):
        level = optimize.brentq(lambda a, b=slope: special.expit(a + b * X[:, 0]).sum() - 9, -50, 9)
        chances, rows = special.expit(level + slope * X[:, 0]), {}
        responses = (np.random.default_rng([3, k]).random(64) < chances for k in range(repeats))
        responses = [y.astype(int) for y in responses if y.sum() > 2]
        for name, (rule, target) in analyses.items():
            tables = []
            for seed, y in enumerate(responses):
                if not (selection := rule(X, y, random_seed=seed)).selected:
                    continue
                models = [selection.selected]
                models = models if target == "selected" else [[j] for j in selection.selected]
                truth = np.concatenate([_slopes(X[:, model], chances) for model in models])
                tables.append(selection.summary(level=0.9, target=target).assign(truth=truth))
            covers = [(t["lower"] < t["truth"]) & (t["truth"] < t["upper"]) for t in tables]
            lengths = np.concatenate([t["upper"] - t["lower"] for t in tables])
            rows[name] = {
                "coverage": "{:.1%} ± {:.1%}".format(*rate(covers)),
                "bounded": f"{np.isfinite(lengths).mean():.0%}",
                "median length": f"{np.median(lengths):.1f}",
                "finds column 0": f"{sum(t['lower'].get(0, 0) > 0 for t in tables) / repeats:.0%}",
            }
        print(f"slope {slope}\n{pd.DataFrame(rows).T.to_string()}", flush=True)
        some = responses[: repeats // 5]
        found = [
            findings(pms.multicarve(top(X, y, top=1), draws=draws, random_seed=seed))
            for seed, y in enumerate(some)
        ]
        print(f"multicarve of top 1: {sum(map(bool, found))} of {len(some)} have a finding")


def lengths(repeats, draws):
    rules = {
        "lasso": pms.lasso,
        "screen": partial(pms.screen, top=3),
        "stepwise": partial(pms.stepwise, steps=3),
        "slope": pms.slope,
        "lar": partial(pms.lar, steps=3),
    }
    print("A split that holds out a fifth gives 2.24.")
    for family, supported in {"gaussian": 5, "binomial": 3, "cox": 2}.items():
        for n, p in ((300, 30), (100, 300)):
            ratios = {name: [] for name in list(rules)[:supported]}
            for seed in range(repeats):
                rng = np.random.default_rng([4, seed])
                X = 0.5**0.5 * (rng.standard_normal((n, p)) + rng.standard_normal((n, 1)))
                death, end = rng.exponential(np.exp(-0.5 * X[:, 0])), rng.exponential(2, n)
                y = {
                    "gaussian": 0.5 * X[:, 0] + rng.standard_normal(n),
                    "binomial": rng.binomial(1, special.expit(X[:, 0])),
                    "cox": np.c_[np.minimum(death, end), death <= end],
                }[family]
                for name, own in ratios.items():
                    table = rules[name](X, y, family=family, random_seed=seed).summary()
                    own.extend((table["upper"] - table["lower"]) / table["naive_std_error"] / 3.92)
            cells = (f"{name} {np.median(own):.2f}" for name, own in ratios.items())
            print(f"{family}, {n} by {p}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (merged, weak, events, lengths)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--draws", type=int, default=200)
    asked = parser.parse_args()
    with held_back():
        studies[asked.study](asked.repeats, asked.draws)
