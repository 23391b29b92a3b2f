"""Coverage and uniformity after the lasso, in settings where naive intervals fail."""

from functools import partial

import numpy as np
import pytest

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_mean

ALL = ("sov", "exact", "mle", "approx_mle", "holdout")
RESPONSE, GRADIENT = pms.ResponseNoise(), pms.GradientNoise()
# Rows, columns, arguments, target, methods.
SETTINGS = {
    "response noise": (60, 12, {"randomization": RESPONSE}, "selected", ALL),
    "split": (200, 12, {"randomization": pms.Split()}, "selected", ("sov", "exact", "holdout")),
    "none": (60, 12, {"randomization": None}, "selected", ("exact",)),
    "wide, ridge": (40, 100, {"ridge": 0.3}, "selected", ("sov", "exact")),
    "signs only": (
        60,
        12,
        {"condition_on": "signs", "randomization": GRADIENT},
        "selected",
        ("sov", "exact"),
    ),
    "signs only, response noise": (60, 12, {"condition_on": "signs"}, "full", ("sov", "exact")),
    "own variable only": (
        60,
        12,
        {"condition_on": "variable", "randomization": None},
        "full",
        ("exact",),
    ),
    "estimated sigma": (120, 12, {"sigma": None}, "selected", ("sov",)),
}
QUICK = ("response noise", "none")


@pytest.mark.parametrize(
    "setting",
    [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in SETTINGS],
)
@pytest.mark.slow
def test_calibrated_where_naive_is_not(setting):
    n, p, arguments, target, methods = SETTINGS[setting]
    X = correlated_design(n, p, rho=0.5)
    mean = weak_mean(X)
    arguments = {"penalty": (1.4 if p < n else 2.2) / np.sqrt(n), "sigma": 1.0} | arguments
    rule = partial(pms.lasso, **arguments)
    assert_calibrated(calibrated_pivots(X, mean, rule, methods, repeats=300, target=target))
