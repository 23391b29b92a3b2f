"""Coverage of the true coefficients by the full target, with more columns than rows.

python -m tests.simulations.debiased [repeats]
"""

import sys
from functools import partial

import numpy as np

import pm_selective as pms
from tests.calibration import coverage, simulate
from tests.support import correlated_design

RULES = {
    "default": {},
    "None": {"randomization": None},
    "variable": {"randomization": None, "condition_on": "variable"},
}
# The number of signals, their size in standard errors of a lone column, and the correlation.
SETTINGS = [(0, 0, 0.3), (3, 6, 0.3), (3, 6, 0.9), (10, 3, 0.3), (10, 6, 0.3), (40, 2, 0.3)]


def analyse(X, signals, size, arguments, rng):
    beta = np.zeros(X.shape[1])
    beta[rng.choice(len(beta), signals, replace=False)] = size * rng.choice([-1, 1], signals)
    beta /= np.sqrt(len(X))
    y = X @ beta + rng.standard_normal(len(X))
    selection = pms.lasso(X, y, sigma=1.0, penalty=0.25, random_seed=rng, **arguments)
    return selection, beta[selection.selected]


def main(repeats=300):
    print("| signals | size | correlation |", " | ".join(RULES), "| naive |")
    for signals, size, rho in SETTINGS:
        X, cells = correlated_design(100, 200, rho), []
        for arguments in RULES.values():
            run = partial(analyse, X, signals, size, arguments)
            pivots = simulate(run, ["exact"], repeats, target="full")
            cells.append("{:.1%} ± {:.1%}".format(*coverage(pivots["exact"])))
        naive = f"{coverage(pivots['naive'])[0]:.0%}"
        print(f"| {signals} | {size} | {rho} |", " | ".join([*cells, naive]), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
