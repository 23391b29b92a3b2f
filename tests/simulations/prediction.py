"""The error of `predict` on new rows, beside the refit's and the lasso's.

python -m tests.simulations.prediction --repeats 40
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pm_selective as pms
from tests.support import correlated_design, hiv_data


def halves(X, y):
    """Two thirds of real rows to fit, and the rest to test."""
    X, y = np.asarray(X, dtype=float), np.asarray(y)

    def draw(rng):
        train, test = np.split(rng.permutation(len(y)), [2 * len(y) // 3])
        return X[train], y[train], X[test], y[test]

    return draw


def simulated(strength):
    """200 rows, 30 columns, and 5 signals of this many standard errors."""

    def draw(rng):
        X = correlated_design(1200, 30, seed=rng.integers(2**32))
        y = X[:, ::6].sum(axis=1) * strength / np.sqrt(200) + rng.standard_normal(1200)
        return X[:200], y[:200], X[200:], y[200:]

    return draw


def errors(X, y, X_new, y_new, rng):
    selection, plain = (pms.lasso(X, y, randomization=r, random_seed=rng) for r in ("auto", None))
    lasso = make_pipeline(StandardScaler(), Lasso(selection.penalty)).fit(X, y)
    predictions = {
        "predict": selection.predict(X_new),
        "mle": selection.predict(X_new, method="mle"),
        "refit": selection.predict(X_new, method="naive"),
        "lasso": lasso.predict(X_new),
        "predict, no noise": plain.predict(X_new),
    }
    return {name: np.mean((y_new - values) ** 2) for name, values in predictions.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    settings = {
        "diabetes": halves(*load_diabetes(return_X_y=True)),
        "HIV": halves(*hiv_data()),
        "weak signals": simulated(2.5),
        "strong signals": simulated(6.0),
    }
    print("Mean squared error over the refit's: the mean (its standard error), and the median")
    for name, draw in settings.items():
        rng = np.random.default_rng(0)
        found = pd.DataFrame([errors(*draw(rng), rng) for _ in range(repeats)])
        ratios = found.div(found["refit"], axis=0)
        cells = [f"{k} {v.mean():.3g} ({v.sem():.1g}) {v.median():.3g}" for k, v in ratios.items()]
        print(f"{name}: refit's error {found['refit'].mean():.4g}", *cells, sep="\n  ")


if __name__ == "__main__":
    main()
