"""An ordinal PyMC model with 2,000 rows and 200 columns: selecting, and an effective draw.

Each is timed on its second call. `pm.find_MAP` then still rebuilds its functions from the cache.
The unadjusted model has the selected columns alone, as has the adjusted one.
"""

import logging
import time

import numpy as np
import pymc as pm

import pm_selective as pms
from tests.benchmarks.adjusted import by_pymc, measure
from tests.simulations.any_model import CASES, data, model_of


def second_call(function):
    function()
    start = time.process_time()
    return function(), time.process_time() - start


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    case = CASES["ordinal"]._replace(n=2000, p=200, n_signals=10, signal=0.15)
    X, y = data(case, np.random.default_rng(0))
    model = model_of(case, X, y)

    def table():
        selection = pms.lasso(model, "beta", random_seed=0)
        selection.summary()
        return selection

    selection, ours = second_call(table)
    theirs = second_call(lambda: pm.find_MAP(model=model, progressbar=False))[1]
    print(
        f"{len(selection.selected)} selected and tabled in {ours:.2f} s, find_MAP {theirs:.2f} s, "
        f"ours/theirs {ours / theirs:.2f}",
        flush=True,
    )
    small, settings = model_of(case, X[:, selection.selected], y), {"draws": 250, "tune": 250}
    seconds, size, divergences = measure(by_pymc, pms.adjust(small, selection), **settings)
    ours, plain = seconds / size, np.divide(*measure(by_pymc, small, **settings)[:2])
    print(
        f"an effective draw: {1e3 * ours:.2f} ms, unadjusted {1e3 * plain:.2f} ms, ours/theirs "
        f"{ours / plain:.1f}; bulk ESS {size:.0f}, {divergences} divergences"
    )
