"""treatment_effect beside DoubleML's partially linear model with a cross-validated lasso."""

import time

import numpy as np
from doubleml import DoubleMLData, DoubleMLPLR
from sklearn.linear_model import LassoCV

import pm_selective as pms
from tests.benchmarks.workloads import report
from tests.simulations.treatment import EFFECT, confounded


def ours(data):
    table = pms.treatment_effect(data, "y", treatment="d").summary(level=0.9)
    return table.loc["d", ["lower", "upper"]].to_numpy()


def theirs(data):
    np.random.seed(0)  # noqa: NPY002 (its folds take no seed of their own)
    model = DoubleMLPLR(DoubleMLData(data, "y", "d"), LassoCV(), LassoCV())
    return model.fit().confint(level=0.9).to_numpy()[0]


def measure(method, data_sets):
    """The mean processor time, the mean length, and how many intervals cover."""
    start = time.process_time()
    lower, upper = np.transpose([method(data) for data in data_sets])
    seconds = (time.process_time() - start) / len(data_sets)
    return seconds, np.mean(upper - lower), np.sum((lower < EFFECT) & (upper > EFFECT))


def main():
    for n, p, repeats in ((300, 50, 20), (200, 300, 4)):
        drawn = (confounded(np.random.default_rng([3, each]), n, p) for each in range(repeats))
        data_sets = [X.assign(y=y) for X, y, _ in drawn]
        ours(data_sets[0])
        own, peer = measure(ours, data_sets), measure(theirs, data_sets)
        report(f"n = {n}, p = {p}", own[0], "DoubleML", peer[0])
        print(f"  length ratio {own[1] / peer[1]:.3f}; {own[2]} and {peer[2]} of {repeats} cover")
