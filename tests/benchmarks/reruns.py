"""The table after a fitted LassoCV at n = 600, p = 100, in fits of that LassoCV."""

import numpy as np
from sklearn.linear_model import LassoCV

import pm_selective as pms
from tests.benchmarks.workloads import seconds
from tests.support import correlated_design


def main() -> None:
    X = correlated_design(600, 100)
    y = 0.3 * X[:, ::17].sum(axis=1) + np.random.default_rng(1).standard_normal(600)
    theirs, fitted = seconds(lambda _: LassoCV(cv=5).fit(X, y))
    ours, table = seconds(lambda _: pms.from_sklearn(fitted, X, y).summary(), repeats=1)
    print(
        f"{len(table)} selected: {ours:.1f} s, which is {ours / theirs:.0f} fits of "
        f"{1000 * theirs:.0f} ms, or {20 * ours / theirs / len(table):.0f} for 20 selected"
    )
