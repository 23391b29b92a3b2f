"""The size of group tests and the coverage of intervals, after selecting among factors.

python -m tests.simulations.groups [repeats] [setting ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import pm_selective as pms
from tests.support import rate

STEPS, LASSO = partial(pms.stepwise, groups="terms", steps=3), pms.group_lasso
# The rule, the number of rows, and its further arguments.
SETTINGS = {
    "stepwise": (STEPS, 80, {"sigma": 1.0}),
    "stepwise, None": (STEPS, 80, {"sigma": 1.0, "randomization": None}),
    "stepwise, None, F": (STEPS, 50, {"randomization": None}),
    "stepwise, binomial": (partial(STEPS, steps=2), 400, {"family": "binomial"}),
    "group_lasso": (LASSO, 80, {"penalty": 0.11}),
    "group_lasso, None, F": (LASSO, 50, {"randomization": None}),
    "group_lasso, binomial": (LASSO, 400, {"family": "binomial", "penalty": 0.025}),
    "group_lasso, 60 clusters": (LASSO, 240, {"clusters": np.arange(240) // 4, "penalty": 0.08}),
}


def factors(n, seed=0):
    """Two numbers, and factors of 2, 3, 3, 4 and 6 levels that go with the first number."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x", "z"])
    for name, levels in zip("abcde", (2, 3, 3, 4, 6), strict=True):
        ranks = (frame["x"] + 2 * rng.standard_normal(n)).rank() - 1
        frame[name] = pd.Categorical([f"{name}{level:.0f}" for level in ranks * levels // n])
    return frame


def draw(X, arguments, rng):
    """Only z matters, and so much that it is always selected."""
    eta = X["z"].to_numpy() * 10 / np.sqrt(len(X))
    if "family" in arguments:
        return rng.binomial(1, special.expit(2 * eta))
    errors, clusters = rng.standard_normal(len(X)), arguments.get("clusters")
    if clusters is not None:
        errors = errors * np.exp(X["x"].to_numpy() / 3) + rng.standard_normal(len(X))[clusters] / 2
    return eta + errors


def null_results(setting, repeats):
    """For each data set, of the selected null groups: p-values, by method, and relative lengths."""
    rule, n, arguments = SETTINGS[setting]
    X, found = factors(n), {"exact": [], "naive": [], "coefficients": [], "lengths": []}
    for repeat in range(repeats):
        rng = np.random.default_rng(repeat)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pms.SelectiveWarning)
            selection = rule(X, draw(X, arguments, rng), random_seed=rng, **arguments)
            if "z" not in selection.selected or len(selection.selected) == 1:
                continue
            for method in ("exact", "naive"):
                found[method].append(selection.group_tests(method)["p_value"].drop("z").to_numpy())
            table = selection.summary(level=0.9).drop("z")
        found["coefficients"].append(table["p_value"].to_numpy())
        found["lengths"].extend((table["upper"] - table["lower"]) / table["naive_std_error"] / 3.29)
    return found


def main(repeats=500, *settings):
    print("| setting | size of the 10% group test | naive | coverage at 90% | length over naive |")
    for setting in settings or SETTINGS:
        found = null_results(setting, int(repeats))
        size, naive, missed = (
            rate([each < 0.1 for each in found[key]]) for key in ("exact", "naive", "coefficients")
        )
        print(
            f"| {setting} | {size[0]:.1%} ± {size[1]:.1%} | {naive[0]:.0%} | {1 - missed[0]:.1%} ± "
            f"{missed[1]:.1%} | {np.median(found['lengths']):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
