"""Hold-out intervals: the tables of Rasines and Young, a plug-in sigma, and the lasso's lengths.

python -m tests.simulations.holdout --repeats 400
"""

import argparse
from collections import defaultdict

import numpy as np
from sklearn.linear_model import lars_path

import pm_selective as pms
from tests.support import projection, rate

N, LEVEL, SIGNALS = 200, 0.9, [1.0, -1.0, 0.5, -0.5, 0.2, -0.2]
DIVISIONS = {
    "ResponseNoise": pms.ResponseNoise(0.75),
    "DUPLEX": pms.Split(0.75, duplex=True),
    "simple split": pms.Split(0.75),
}


def data_sets(p, repeats):
    """X, the coefficients, y and a seed, as in the paper's section 6 with independent columns."""
    beta = np.pad(SIGNALS, (0, p - len(SIGNALS)))
    for repeat in range(repeats):
        rng = np.random.default_rng([p, repeat])
        X = rng.standard_normal((N, p))
        yield X, beta, X @ beta + rng.standard_normal(N), repeat


class Tally:
    """The coverage and the lengths of intervals, by a label."""

    def __init__(self):
        self.hits, self.lengths = defaultdict(list), defaultdict(list)

    def add(self, label, table, truth):
        self.hits[label].append(((table["lower"] < truth) & (truth < table["upper"])).to_numpy())
        self.lengths[label].append((table["upper"] - table["lower"]).to_numpy())

    def mean_length(self, label):
        return np.concatenate(self.lengths[label]).mean()

    def __str__(self):
        lines = []
        for label, hits in self.hits.items():
            share, error = rate(hits)
            median = np.median(np.concatenate(self.lengths[label]))
            lines.append(
                f"  {label:<26} coverage {share:.3f} ± {error:.3f}   "
                f"mean length {self.mean_length(label):.3f}   median {median:.3f}"
            )
        return "\n".join(lines)


def paper_lengths(repeats):
    """n = 200, p = 30, knockoffs, the full target: 0.50 and 0.65 in Tables 5 and 6."""
    tally = Tally()
    for X, beta, y, seed in data_sets(30, repeats):
        for label, division in DIVISIONS.items():
            found = pms.holdout(pms.Knockoffs(), X, y, randomization=division, random_seed=seed)
            tally.add(label, found.summary(level=LEVEL, target="full"), beta[found.selected])
    return tally


def first_ten(X, y):
    return lars_path(X - X.mean(axis=0), y - y.mean(), max_iter=10)[1]


def plug_in(repeats):
    """n = 200, p = 400, the first ten columns of the LARS path, the selected target."""
    tally = Tally()
    for X, beta, y, seed in data_sets(400, repeats):
        for label, sigma in (("sigma given", 1.0), ("sigma estimated", None)):
            division = DIVISIONS["ResponseNoise"]
            found = pms.holdout(
                first_ten, X, y, randomization=division, sigma=sigma, random_seed=seed
            )
            truth, table = projection(X, X @ beta, found.selected), found.summary(level=LEVEL)
            null = beta[found.selected] == 0
            tally.add(label, table, truth)
            tally.add(f"{label}, nulls", table[null], truth[null])
        tally.add("naive", found.summary("naive", level=LEVEL), truth)
    return tally


def lasso_lengths(repeats):
    """n = 200, p = 30, the lasso's defaults with sigma given, the selected target."""
    tally = Tally()
    for X, beta, y, seed in data_sets(30, repeats):
        found = pms.lasso(X, y, sigma=1.0, random_seed=seed)
        truth = projection(X, X @ beta, found.selected)
        for method in ("holdout", "exact", "sov", "naive"):
            tally.add(method, found.summary(method, level=LEVEL, progressbar=False), truth)
    return tally


STUDIES = {"paper": paper_lengths, "plug-in": plug_in, "lasso": lasso_lengths}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--only", choices=STUDIES)
    options = parser.parse_args(arguments)
    for name, study in STUDIES.items():
        if options.only in (None, name):
            print(study.__doc__, study(options.repeats), sep="\n", flush=True)


if __name__ == "__main__":
    main()
