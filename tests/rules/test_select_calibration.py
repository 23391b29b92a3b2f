import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LassoCV

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.simulations.reruns import FILTERED, TREES, backward
from tests.support import ROOT, correlated_design, weak_mean

pytestmark = pytest.mark.slow

X = correlated_design(40, 12)
X = X - X.mean(axis=0)


def one_step(X, y):
    sums, counts = np.cumsum(y - y.mean())[:-1], np.arange(1, len(y))
    cut = np.argmax(sums**2 / (counts * (len(y) - counts)))
    return pd.DataFrame({"late": np.arange(len(y)) > cut})


@pytest.mark.parametrize(
    ("selector", "budget", "strength", "repeats"),
    [
        (backward, 12, 1.5, 120),
        (TREES, 2, 0.0, 80),
        (FILTERED, 2, 0.0, 80),
        (one_step, 6, 0.0, 150),
    ],
    ids=["backward", "trees", "filtered", "built"],
)
def test_any_selector(selector, budget, strength, repeats):
    rule = partial(pms.select, selector, sigma=1.0, budget=budget)
    assert_calibrated(calibrated_pivots(X, weak_mean(X, strength), rule, ["exact"], repeats))


def test_a_fitted_lasso_cv():
    def rule(X, y, random_seed=None):
        return pms.from_sklearn(LassoCV(alphas=20, cv=3).fit(X, y), X, y, sigma=1.0, budget=40)

    assert_calibrated(calibrated_pivots(X, weak_mean(X, 1.0), rule, ["exact"], 90))


@pytest.mark.parametrize(("name", "arguments"), [("boosted_trees", [6]), ("change_points", [])])
def test_the_examples(name, arguments):
    import matplotlib.pyplot as plt

    selection = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](*arguments)
    plt.close("all")
    own, held_out = (selection.summary(method) for method in ("auto", "holdout"))
    assert own["lower"].iloc[0] > 0
    assert np.all(own["upper"] - own["lower"] < held_out["upper"] - held_out["lower"])
