"""The cross-validated lasso with its table, beside scikit-learn's LassoCV at n = 600, p = 100."""

import numpy as np
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold

import pm_selective as pms
from tests.benchmarks.workloads import seconds
from tests.support import correlated_design


def measure() -> tuple[float, float]:
    """Our seconds and theirs, on the same five folds and the default grid; ten signals."""
    X = correlated_design(600, 100)
    y = 0.15 * X[:, ::10].sum(axis=1) + np.random.default_rng(1).standard_normal(600)

    def select():
        return pms.lasso(X, y, penalty="cv", cv=KFold(5), random_seed=1)

    grid = select().curve.index.to_numpy()
    ours = seconds(lambda _: select().summary())[0]
    return ours, seconds(lambda _: LassoCV(alphas=grid, cv=KFold(5)).fit(X, y))[0]
