"""Coverage of 90% intervals where columns separate a binary response.

``python -m tests.simulations.separation [repeats]``. The truth is the fit to the true
probabilities.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from scipy import special

import pm_selective as pms
from pm_selective.fitting.refit import Refit
from pm_selective.inference.table import make_request, summarize
from pm_selective.studies.calibrate.experiments import true_values
from tests.support import rate


def rare_indicators(rng, effect):
    """n = 150: six normal columns, and six indicators that mark 5% of the rows."""
    X = np.hstack([rng.standard_normal((150, 6)), rng.random((150, 6)) < 0.05])
    return X, special.expit(X[:, :2] @ [0.5, -0.3] + effect * (X[:, 6] + X[:, 7]) - 0.3)


def wide(rng, shift):
    """n = 80, p = 300: ten columns have means this far apart in the two classes."""
    X = rng.standard_normal((80, 300))
    X[:, :10] += shift * (rng.random((80, 1)) - 0.5 > 0) - shift / 2
    return X, np.clip(special.expit(shift * X[:, :10].sum(axis=1)), 1e-12, 1 - 1e-12)


SETTINGS = {
    "rare indicators, no effect": lambda rng: rare_indicators(rng, 0.0),
    "rare indicators, log odds 1.5": lambda rng: rare_indicators(rng, 1.5),
    "rare indicators, log odds 3": lambda rng: rare_indicators(rng, 3.0),
    "wide, shift 1": lambda rng: wide(rng, 1.0),
    "wide, shift 1.5": lambda rng: wide(rng, 1.5),
}


def coverage(setting, repeats):
    """Among the data sets with separation, for the separating columns and for the others."""
    covered = defaultdict(list)
    for repeat in range(repeats):
        rng = np.random.default_rng([1, repeat])
        X, mean = SETTINGS[setting](rng)
        selection = pms.lasso(X, rng.random(len(X)) < mean, family="binomial", random_seed=repeat)
        record = selection._record
        separation = Refit.of(record.data, record.selected, reduce_bias=True).separation
        if separation is not None:
            separated = np.flatnonzero(separation.unbounded)
            truth = true_values(record, mean, "selected", held_out=False)
            event = selection._event("selected")
            event.is_determined = True  # to measure the intervals that the table withholds
            table = summarize(event, "auto", make_request(event, level=0.9))
            hits = ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()
            covered["complete" if separation.is_complete else "separating"].append(hits[separated])
            covered["others"].append(np.delete(hits, separated))
    return {kind: hits for kind, hits in covered.items() if sum(map(len, hits))}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    for setting in SETTINGS:
        for kind, hits in coverage(setting, int(sys.argv[1]) if sys.argv[1:] else 500).items():
            print(f"{setting:32}{kind:12}{len(hits):5} sets", "{:.3f} ± {:.3f}".format(*rate(hits)))
