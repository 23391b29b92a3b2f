"""The lasso on a million rows and 50 columns, with and without the effects of 50,000 units."""

import time

import numpy as np

import pm_selective as pms
from tests.benchmarks.workloads import report


def main():
    rng, n = np.random.default_rng(0), 1_000_000
    unit, year = rng.permutation(n) % 50_000, rng.integers(20, size=n)
    X = rng.standard_normal((n, 50))
    y = 0.02 * X[:, :5].sum(axis=1) + rng.standard_normal(50_000)[unit] + rng.standard_normal(n)

    # A given penalty leaves the least other work, beside which absorbing weighs most.
    def seconds(rows=n, **arguments):
        start = time.process_time()
        pms.lasso(X[:rows], y[:rows], penalty=0.005, random_seed=0, **arguments)
        return time.process_time() - start

    seconds(1000)
    plain = seconds()
    report("units", seconds(absorb=unit), "without", plain)
    report("units and years", seconds(absorb=[unit, year]), "without", plain)
