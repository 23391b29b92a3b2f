"""Intervals from reruns: their tails, and their mean length over the naive one.

The mean is taken within each data set first.

python -m tests.simulations.reruns [name ...] --repeats 400
"""

import argparse
from functools import partial

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline

import pm_selective as pms
from tests.support import oriented_pivots, projection, rate

SIGNALS = {"none": 0.0, "weak": 2.5, "strong": 6.0}


def design(n=100, p=20):
    """Each column is a normal draw plus half of its neighbour's, standardized."""
    draws = np.random.default_rng(0).standard_normal((n, p + 1))
    X = draws[:, 1:] + 0.5 * draws[:, :-1]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def mean_of(X, size):
    return X[:, [0, 7, 14]] @ [size, -size, size] / np.sqrt(len(X))


def correlations(X, y):
    return np.argsort(-np.abs(X.T @ y))[:4]


def greedy(X, y):
    left, order = X.copy(), []
    for _ in range(4):
        norms = np.sqrt(np.einsum("ij,ij->j", left, left))
        norms[order] = np.inf
        order.append(int(np.argmax(np.abs(y @ left) / norms)))
        unit = left[:, order[-1]] / norms[order[-1]]
        left -= np.outer(unit, unit @ left)
    return order


def backward(X, y):
    """Drops the weakest of the centred columns while that lowers AIC."""
    y, inverse = y - y.mean(), np.linalg.inv(X.T @ X)
    slopes, kept = inverse @ (X.T @ y), np.ones(X.shape[1], dtype=bool)
    squares = y @ y - slopes @ (X.T @ y)
    while kept.any():
        costs = np.where(kept, slopes**2 / np.where(kept, inverse.diagonal(), 1.0), np.inf)
        j = costs.argmin()
        if len(y) * np.log1p(costs[j] / squares) > 2:
            break
        shares = inverse[j] / inverse[j, j]
        slopes, inverse = slopes - shares * slopes[j], inverse - np.outer(shares, inverse[j])
        kept[j], squares = False, squares + costs[j]
    return kept


def fitted_lasso_cv(X, y, random_seed, **arguments):
    return pms.from_sklearn(LassoCV(cv=5).fit(X, y), X, y, **arguments)


TREES = SelectFromModel(
    ExtraTreesRegressor(5, max_depth=2, max_features=0.5), threshold=-np.inf, max_features=2
)
FILTERED = make_pipeline(SelectKBest(f_regression, k=3), LassoCV(alphas=5, eps=0.1, cv=2))
RULES = {
    "correlations": partial(pms.select, correlations),
    "greedy": partial(pms.select, greedy),
    "backward": partial(pms.select, backward),
    "trees": partial(pms.select, TREES, budget=6),
    "filtered": partial(pms.select, FILTERED, budget=6),
    "stepwise_order": partial(pms.stepwise, steps=4),
    "stepwise_selected": partial(pms.stepwise, steps=4, condition_on="selected"),
    "lasso_cv": fitted_lasso_cv,
}


def measure(rule, size, repeats, sigma):
    X, pivots, naive, lengths = design(), [], [], []
    mean = mean_of(X, size)
    for repeat in range(repeats):
        y = mean + np.random.default_rng([1, repeat]).standard_normal(len(X))
        selection = rule(X, y, sigma=sigma, random_seed=repeat)
        if not selection.selected:
            continue
        truth = projection(X, mean, selection.selected)
        tables = [selection.summary(each, level=0.9, null=truth) for each in ("exact", "naive")]
        for found, table in zip((pivots, naive), tables, strict=True):
            found.append(oriented_pivots(table, np.where(truth < 0, -1, 1), truth))
        own, plain = (table["upper"] - table["lower"] for table in tables)
        lengths.append((own / plain).to_numpy())
    tails = [rate([np.abs(each - end) < 0.05 for each in pivots])[0] for end in (0, 1)]
    (covers, error), (plain, _) = (
        rate([np.abs(each - 0.5) < 0.45 for each in found]) for found in (pivots, naive)
    )
    mean_length, lengths = np.mean([each.mean() for each in lengths]), np.concatenate(lengths)
    return (
        f"covers {covers:.3f} ± {error:.3f} (naive {plain:.3f}), tails {tails[0]:.3f} and "
        f"{tails[1]:.3f}; length: mean {mean_length:.2f}, median {np.median(lengths):.2f}, "
        f"most {max(lengths):.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(RULES)}")
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--signals", nargs="+", choices=SIGNALS, default=list(SIGNALS))
    parser.add_argument("--estimate-sigma", action="store_true")
    options = parser.parse_args()
    for name in options.names or RULES:
        for signal in options.signals:
            sigma = None if options.estimate_sigma else 1.0
            found = measure(RULES[name], SIGNALS[signal], options.repeats, sigma)
            print(f"{name:18}{signal:7}{found}", flush=True)
