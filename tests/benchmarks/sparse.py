"""The lasso on a sparse matrix of 50,000 by 30,000, beside scikit-learn's."""

import numpy as np
from scipy import sparse
from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.benchmarks.selecting import peak_memory
from tests.benchmarks.workloads import report, seconds


def problem(n, p, n_entries):
    """Columns of mean square 1, so that both solve nearly one problem; and 20 signals."""
    rng = np.random.default_rng(0)
    places = (
        rng.integers(n, size=n_entries, dtype="i4"),
        rng.integers(p, size=n_entries, dtype="i4"),
    )
    X = sparse.csc_array((rng.uniform(0.5, 1.5, n_entries), places), (n, p))
    X = (X @ sparse.diags_array(np.sqrt(n / X.power(2).sum(axis=0)))).tocsc()
    return X, 10 / n**0.5 * X[:, :20].sum(axis=1) + rng.standard_normal(n)


def main():
    X, y = problem(50_000, 30_000, 10**6)
    penalty = 4.5 / len(y) ** 0.5
    ours = seconds(lambda _: pms.lasso(X, y, penalty=penalty, sigma=1.0, random_seed=0), repeats=3)
    theirs = seconds(lambda _: Lasso(penalty).fit(X, y), repeats=3)[0]
    report(f"penalty and sigma given, {len(ours[1].selected)} selected", ours[0], "Lasso", theirs)

    def table(_=None):
        return pms.lasso(X, y, random_seed=0).summary()

    time = seconds(table, repeats=1)[0]
    print(f"a table at the defaults: {time:.1f} s, peak memory {peak_memory(table) / 1e6:.0f} MB")
