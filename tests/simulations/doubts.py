"""How often the warnings of dependent rows and of a wrong variance fire, and how their cures do.

python -m tests.simulations.doubts 500
"""

import sys
from contextlib import suppress

import numpy as np
from scipy import signal, special

import pm_selective as pms
from pm_selective.errors import held_back
from tests.support import rate

N = 200
SANDWICH = {"covariance": "sandwich", "randomization": pms.ResidualNoise(0.8)}


def series(rng, memory, columns, n=N):
    values = signal.lfilter([1], [1, -memory], rng.standard_normal((n + 50, columns)), axis=0)[50:]
    return values / values.std(axis=0)


def response(rng, family, eta):
    """A response that has the family's own distribution."""
    mean = np.exp(eta)
    if family == "cox":
        death, end = rng.exponential(1 / mean), rng.exponential(2, len(eta))
        return np.column_stack([np.minimum(death, end), death <= end])
    return {
        "gaussian": lambda: eta + rng.standard_normal(len(eta)),
        "binomial": lambda: rng.random(len(eta)) < special.expit(2 * eta),
        "poisson": lambda: rng.poisson(mean),
        "quasipoisson": lambda: rng.gamma(mean / 2, 2),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(1, 1, len(eta))),
    }[family]()


def sound(family, layout):
    """Data that meet the assumptions: with smooth or rare features, or sorted by the response."""

    def draw(rng):
        X = series(rng, 0.9 * (layout == "smooth features"), 8)
        X[:, 1] = rng.random(N) < (0.1 if layout == "a rare feature" else 0.5)
        y = response(rng, family, 0.5 * X[:, 0] + 1.2 * X[:, 1] + 0.15 * X[:, 2] - 0.5)
        first = np.reshape(y, (N, -1))[:, 0]
        keys = {"sorted": [first], "sorted in groups": [first, X[:, 1]]}.get(layout, [np.arange(N)])
        order = np.lexsort(keys)
        return X[order], y[order], {"family": family}, None

    return draw


def unrelated(memory, *, blocks=False, differences=False, n=N):
    def draw(rng):
        values = np.diff(series(rng, memory, 11, n), int(differences), axis=0)
        given = {"clusters": np.arange(len(values)) // round(n**0.5)} if blocks else {}
        return values[:, 1:], values[:, 0], given, np.zeros(10)

    return draw


def costs(family, **given):
    """The spread is in proportion to the mean, or for counts larger where the feature is 1."""

    def draw(rng):
        X = np.column_stack([rng.random(1000) < 0.1, rng.standard_normal((1000, 3))])
        shape = 0.5 if family == "quasipoisson" else np.where(X[:, 0], 0.4, 4)
        y = 10 * 6.0 ** X[:, 0] * rng.gamma(shape, 1 / shape, 1000)
        y = y if family == "quasipoisson" else rng.poisson(y)
        return X, y, {"family": family, **given}, np.array([np.log(6), np.nan, np.nan, np.nan])

    return draw


FAMILIES = ("gaussian", "binomial", "poisson", "quasipoisson", "negative_binomial", "cox")
LAYOUTS = ("smooth features", "a rare feature", "sorted", "sorted in groups")
BROKEN = {
    "autocorrelation 0.5": unrelated(0.5),
    "autocorrelation 0.5, blocks": unrelated(0.5, blocks=True),
    "autocorrelation 0.8": unrelated(0.8),
    "autocorrelation 0.8, blocks": unrelated(0.8, blocks=True),
    "autocorrelation 0.8, blocks, 1,000 rows": unrelated(0.8, blocks=True, n=1000),
    "random walks": unrelated(1.0),
    "random walks, blocks": unrelated(1.0, blocks=True),
    "random walks, differences": unrelated(1.0, differences=True),
    "skewed costs, quasipoisson": costs("quasipoisson"),
    "skewed costs, sandwich": costs("quasipoisson", **SANDWICH),
    "two dispersions, negative_binomial": costs("negative_binomial"),
    "two dispersions, sandwich": costs("negative_binomial", **SANDWICH),
}


def study(draw, repeats):
    """The share of the selections that draw either warning, and which 90% intervals cover."""
    warned, hits = [], []
    for seed in range(repeats):
        X, y, given, truth = draw(np.random.default_rng([30, seed]))
        with held_back() as said, suppress(ValueError):  # too few blocks for what was selected
            selection = pms.lasso(X, y, random_seed=seed, **given)
            if not selection.selected:
                continue
            warned.append(any("serial corr" in each or "unequal var" in each for each in said))
            if truth is not None:
                table, own = selection.summary("exact", level=0.9), truth[selection.selected]
                hits.append(((table["lower"] < own) & (own < table["upper"]))[~np.isnan(own)])
    return np.mean(warned), hits


def main(repeats):
    for family in FAMILIES:
        shares = (study(sound(family, layout), repeats)[0] for layout in LAYOUTS)
        print(f"| {family} |", " | ".join(f"{100 * share:.1f}" for share in shares), "|")
    for name, draw in BROKEN.items():
        warned, hits = study(draw, repeats)
        share, error = rate(hits)
        print(f"| {name} | {100 * share:.0f} ± {100 * error:.1f} | {100 * warned:.0f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]))
