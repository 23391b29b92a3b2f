"""multicarve at n = 100, p = 200, beside separate analyses and hidimstat's debiased lasso.

``python -m tests.benchmarks.merged 100`` takes 100 data sets in place of 8.
"""

import sys
import time

import numpy as np

import pm_selective as pms
from pm_selective.errors import held_back, thread_filter
from tests.benchmarks.workloads import report, seconds
from tests.simulations.wide import findings, sparse_data


def _ours(X, y):
    return findings(pms.multicarve(pms.lasso(X, y, random_seed=0), random_seed=0))


def _debiased(X, y):
    """At its defaults, with Bonferroni's correction."""
    from hidimstat import DesparsifiedLasso

    fit = DesparsifiedLasso(random_state=0)
    with thread_filter("ignore"):
        fit.fit_importance(X, y)
    return set(np.flatnonzero(fit.pvalues_ * X.shape[1] <= 0.05))


def main(repeats: int = 8) -> None:
    X, y, _ = sparse_data(0.6, 0)
    for words, sigma in {"estimated": None, "given": 1.0}.items():

        def separately(_, sigma=sigma):
            return [pms.lasso(X, y, sigma=sigma, random_seed=k).summary() for k in range(20)]

        theirs, selection = seconds(separately, repeats=1)[0], pms.lasso(X, y, sigma=sigma)
        start = time.process_time()
        pms.multicarve(selection, random_seed=0)
        ours = time.process_time() - start
        report(f"200 draws, sigma {words}", ours, "ten times 20 analyses", 10 * theirs)

    for name, method in {"multicarve": _ours, "debiased lasso": _debiased}.items():
        scores = []
        for repeat in range(repeats):
            (X, y, signals), start = sparse_data(0.6, repeat), time.process_time()
            with held_back():
                found = method(X, y)
            true = len(found & set(signals))
            scores.append((len(found) > true, true / len(signals), time.process_time() - start))
        errors, power, spent = np.transpose(scores)
        print(
            f"{name}: a false finding in {errors.sum():.0f} of {repeats} data sets, power "
            f"{power.mean():.0%}, {np.median(spent):.2g} s each",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
