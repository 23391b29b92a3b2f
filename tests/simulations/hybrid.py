"""Coverage and lengths of "hybrid" and "exact" after a plain lasso at n = 100 and p = 20.

``python -m tests.simulations.hybrid [repeats]``. Lengths are over the naive one; sigma is given.
"""

import sys
from collections import defaultdict

import numpy as np

import pm_selective as pms
from tests.simulations.reruns import SIGNALS, design, mean_of
from tests.support import projection, rate


def measure(size, repeats):
    X, covered, lengths = design(), defaultdict(list), defaultdict(list)
    mean = mean_of(X, size)
    for repeat in range(repeats):
        y = mean + np.random.default_rng([1, repeat]).standard_normal(len(X))
        selection = pms.lasso(X, y, penalty=0.15, sigma=1.0, randomization=None)
        if not selection.selected:
            continue
        truth = projection(X, mean, selection.selected)
        for method in ("naive", "exact", "hybrid"):
            table = selection.summary(method, level=0.9)
            covered[method].append(((table["lower"] < truth) & (truth < table["upper"])).to_numpy())
            lengths[method] += list((table["upper"] - table["lower"]) / table["naive_std_error"])
    for method, hits in covered.items():
        ratios = np.divide(lengths[method], lengths["naive"])
        yield method, *rate(hits), np.median(ratios), ratios.mean(), ratios.max()


if __name__ == "__main__":
    line = "{:8}{:8}covers {:.3f} ± {:.3f}; length: median {:.2f}, mean {:.2f}, most {:.2f}"
    for signal, size in SIGNALS.items():
        for found in measure(size, int(sys.argv[1]) if sys.argv[1:] else 1000):
            print(line.format(signal, *found), flush=True)
