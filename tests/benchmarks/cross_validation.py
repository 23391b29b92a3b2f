"""The cross-validated lasso, beside scikit-learn's LassoCV and glmstar's logistic path."""

from contextlib import redirect_stderr
from io import StringIO

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import pm_selective as pms
from tests.benchmarks.workloads import report, seconds
from tests.support import correlated_design

FOLDS = KFold(5)


def small():
    X = correlated_design(600, 100)
    y = 0.15 * X[:, ::10].sum(axis=1) + np.random.default_rng(1).standard_normal(600)

    def select():
        return pms.lasso(X, y, penalty="cv", cv=FOLDS, random_seed=1)

    grid = select().curve.index.to_numpy()
    ours = seconds(lambda _: select().summary())[0]
    theirs = seconds(lambda _: LassoCV(alphas=grid, cv=FOLDS).fit(X, y))[0]
    report("n = 600, p = 100, with its table", ours, "LassoCV", theirs)


def logistic_path(X, y, grid):
    """What glmstar's cross-validation fits: the path on all rows, and in each fold."""
    from glmnet import LogNet

    with redirect_stderr(StringIO()):  # its progress bars
        for rows in (slice(None), *(train for train, _ in FOLDS.split(X))):
            LogNet(lambda_values=grid).fit(X[rows], y[rows])


def main():
    small()
    rng, X = np.random.default_rng(1), correlated_design(3000, 1000)
    signal = X[:, ::20] @ rng.choice([-1, 1], 50)
    y = 0.2 * signal + rng.standard_normal(3000)
    ours = seconds(lambda _: pms.lasso(X, y, penalty="cv", random_seed=0), repeats=3)[0]
    theirs = seconds(lambda _: LassoCV(alphas=30).fit(X, y), repeats=3)[0]
    report("n = 3,000, p = 1,000, 50 signals", ours, "LassoCV(alphas=30)", theirs)

    y = (rng.random(3000) < expit(0.3 * signal)) * 1.0
    ours, selection = seconds(
        lambda _: pms.lasso(X, y, family="binomial", penalty="cv", cv=FOLDS, random_seed=0),
        repeats=1,
    )
    grid = selection.curve.index.to_numpy()
    theirs = seconds(lambda _: logistic_path(X, y, grid), repeats=1)[0]
    report("the same, binomial", ours, "glmstar on our grid", theirs)
