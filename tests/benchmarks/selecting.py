"""The lasso itself, beside scikit-learn's."""

import tracemalloc

from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.benchmarks import workloads
from tests.benchmarks.workloads import seconds


def peak_memory(work):
    """The most bytes that NumPy and Numba held at once, beyond what they held before."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    X, y, penalty, _, _ = workloads.simulated(500, 20_000, 0.3, 10, 6.0, 40)

    def select(_=None):
        return pms.lasso(X, y, penalty=penalty, sigma=1.0, random_seed=0)

    ours, selection = seconds(select)
    theirs, _ = seconds(lambda _: Lasso(penalty).fit(X, y))
    print(
        f"n = 500, p = 20,000, {len(selection.selected)} selected: {1e3 * ours:.0f} ms, Lasso "
        f"{1e3 * theirs:.0f} ms, ours/theirs {ours / theirs:.2f}; "
        f"peak memory {peak_memory(select) / X.nbytes:.2f} copies of X"
    )
