"""Coverage of 90% intervals for a treatment's effect, and for its moderators.

Run ``python -m tests.simulations.treatment [effect | moderators] [--repeats N]``.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import pm_selective as pms
from tests.support import correlated_design, rate

EFFECT = 0.5


def confounded(rng, n, p, family="gaussian", n_clusters=None, has_units=False):
    """Four controls bear much on the treatment "d", and too little on y for a lasso to notice.

    Returns X, y and the rule's further arguments.
    """
    X = correlated_design(n, p, seed=rng.integers(2**32))
    noise, arguments = rng.standard_normal((2, n)), {"family": family}
    if n_clusters:
        labels = arguments["clusters"] = np.arange(n) % n_clusters
        X = (X + rng.standard_normal((n_clusters, p))[labels]) / np.sqrt(2)
        noise = (noise + rng.standard_normal((2, n_clusters))[:, labels]) / np.sqrt(2)
    common = X[:, :4].sum(axis=1)
    d = 0.8 * common + noise[0]
    eta = EFFECT * d - 0.25 * common + 0.5 * X[:, 9]
    if has_units:
        arguments["absorb"], level = labels, rng.standard_normal(n_clusters)[labels]
        d, eta = d + level, eta + 2 * level
    if family == "gaussian":
        y = eta + noise[1]
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return pd.DataFrame(X).add_prefix("x").assign(d=d), y, arguments


EFFECTS = {
    "n = 300, p = 50": partial(confounded, n=300, p=50),
    "n = 200, p = 300": partial(confounded, n=200, p=300),
    "40 clusters, n = 400, p = 50": partial(confounded, n=400, p=50, n_clusters=40),
    "the same, absorbed": partial(confounded, n=400, p=50, n_clusters=40, has_units=True),
    "binary, n = 500, p = 50": partial(confounded, n=500, p=50, family="binomial"),
    "counts, n = 300, p = 50": partial(confounded, n=300, p=50, family="poisson"),
}


def covers(table, truth):
    return ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()


def effect_coverage(draw, repeats, forced_repeats):
    """How often double selection covers the effect, and how often a lasso that forces "d" in."""
    double, forced = [], []
    for repeat in range(repeats):
        X, y, arguments = draw(np.random.default_rng([1, repeat]))
        table = pms.treatment_effect(X, y, treatment="d", **arguments).summary(level=0.9)
        double.append(covers(table, EFFECT))
        if repeat < forced_repeats:
            lasso = pms.lasso(X, y, penalty_weights={"d": 0}, random_seed=repeat, **arguments)
            forced.append(covers(lasso.summary("exact", level=0.9).loc[["d"]], EFFECT))
    return rate(double), rate(forced)


def moderated(rng, n=600, p=15, is_trial=True, n_clusters=None):
    """Two weak moderators, beside strong main effects and unequal variances.

    Returns X, y, the rule's further arguments, and each row's effect and propensity.
    """
    X = pd.DataFrame(correlated_design(n, p, seed=rng.integers(2**32))).add_prefix("x")
    chance = np.full(n, 0.5) if is_trial else special.expit(0.6 * X["x0"] - 0.6 * X["x3"])
    d, errors = rng.binomial(1, chance), rng.standard_normal(n) * (0.7 + 0.4 * X["x1"].abs())
    arguments = {"propensity": 0.5} if is_trial else {}
    if n_clusters:
        labels = arguments["clusters"] = np.arange(n) % n_clusters
        d, errors = d[labels], errors + 0.5 * rng.standard_normal(n_clusters)[labels]
    effect = (0.5 + 0.15 * X["x0"] - 0.15 * X["x5"]).to_numpy()
    y = X["x0"] + X["x3"] + 0.5 * X["x7"] + d * effect + errors
    return X.assign(d=d), y, arguments, effect, np.asarray(chance)


MODERATORS = {
    "a trial": moderated,
    "observational": partial(moderated, is_trial=False),
    "observational, p = 100": partial(moderated, p=100, is_trial=False),
    "a trial of 60 clusters": partial(moderated, n_clusters=60),
}


def projected_effect(X, effect, chance, selected):
    """The effect's least-squares fit on the moderators, in which rows count by their overlap."""
    roots, centred = np.sqrt(chance * (1 - chance)), (X - X.mean())[selected[1:]]
    return np.linalg.lstsq(np.c_[np.ones(len(X)), centred] * roots[:, None], effect * roots)[0]


def moderator_coverage(draw, repeats):
    """Coverage of the moderators and of the average effect, and the lengths over a split's."""
    found = {"adjusted": [], "naive": [], "average effect": []}
    lengths = {"auto": [], "holdout": []}
    for repeat in range(repeats):
        X, y, arguments, *truths = draw(np.random.default_rng([2, repeat]))
        select = partial(pms.moderators, X, y, treatment="d", random_seed=repeat, **arguments)
        selection = select()
        truth = projected_effect(X, *truths, selection.selected)
        table = selection.summary(level=0.9)
        found["adjusted"].append(covers(table, truth)[1:])
        found["naive"].append(covers(selection.summary("naive", level=0.9), truth)[1:])
        found["average effect"].append(covers(table, truth)[:1])
        lengths["auto"] += list(table["upper"] - table["lower"])[1:]
        if repeat < 100:
            table = select(randomization=pms.Split(0.8)).summary("holdout", level=0.9)
            lengths["holdout"] += list(table["upper"] - table["lower"])[1:]
    ratio = np.mean(lengths["auto"]) / np.mean(lengths["holdout"])
    return {name: rate(hits) for name, hits in found.items()}, ratio


def percent(share):
    return f"{100 * share[0]:.1f} ± {100 * share[1]:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("effect", "moderators"))
    parser.add_argument("--repeats", type=int, default=600)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    for name, draw in EFFECTS.items() if options.part != "moderators" else ():
        double, forced = map(percent, effect_coverage(draw, options.repeats, 60))
        print(f"{name}: double selection {double}; forced column {forced}", flush=True)
    for name, draw in MODERATORS.items() if options.part != "effect" else ():
        shares, ratio = moderator_coverage(draw, options.repeats)
        words = "; ".join(f"{key} {percent(share)}" for key, share in shares.items())
        print(f"{name}: {words}; length over a split's {ratio:.2f}", flush=True)
