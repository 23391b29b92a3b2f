"""The pivots after `winners` are uniform, where the naive ones are not."""

from types import SimpleNamespace

import numpy as np
import pytest

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate

SIZE = 12
STD_ERRORS = np.linspace(0.5, 3.0, SIZE)
LAGS = np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
FACTORS = {
    "independent": np.diag(STD_ERRORS),
    "correlated": STD_ERRORS[:, None] * np.linalg.cholesky(0.6**LAGS),
    "singular": STD_ERRORS[:, None] * np.linalg.cholesky(0.6**LAGS)[:, :7]
    + np.random.default_rng(0).standard_normal((SIZE, 7)),
}
MEANS = STD_ERRORS * np.resize([1.2, 0.0, 0.0, -0.7, 0.0], SIZE)
RESPONSE, GRADIENT = pms.ResponseNoise(), pms.GradientNoise()
BOTH = ("exact", "sov")

CASES = [
    ("independent", {"threshold": 1.64}, None, ("exact",)),
    ("independent", {"top": 3, "two_sided": False}, None, ("exact",)),
    ("independent", {"fdr": 0.5}, RESPONSE, ("sov", "holdout")),
    ("independent", {"threshold": 1.64}, RESPONSE, ("mle", "approx_mle")),
    ("correlated", {"threshold": 1.64, "two_sided": False}, RESPONSE, BOTH),
    ("correlated", {"top": 2}, GRADIENT, BOTH),
    ("correlated", {"fdr": 0.5}, None, ("exact",)),
    ("correlated", {"penalty": 2.5}, RESPONSE, BOTH),
    ("singular", {"top": 2}, RESPONSE, ("exact",)),
    ("bootstrap", {"penalty": 2.5}, RESPONSE, ("exact",)),
]


def analysis(structure, rule, randomization):
    factor = FACTORS.get(structure, FACTORS["correlated"])
    cov = factor @ factor.T

    def analyse(rng):
        values, spread = MEANS + factor @ rng.standard_normal(factor.shape[1]), {"cov": cov}
        if structure == "bootstrap":
            spread = {"bootstrap": values + rng.standard_normal((1000, SIZE)) @ factor.T}
        found = pms.winners(values, **spread, **rule, randomization=randomization, random_seed=rng)
        kept, truth = found.selected, MEANS[found.selected]
        if "penalty" in rule:
            precision = np.linalg.inv(cov)[kept]
            truth = np.linalg.solve(precision[:, kept], precision @ MEANS)
        if structure == "independent":
            # The event leaves the sign free, so the pivot must not be oriented by it.
            found = SimpleNamespace(selected=kept, summary=found.summary, signs=1.0)
        return found, truth

    return analyse


@pytest.mark.parametrize(
    ("structure", "rule", "randomization", "methods"),
    [*CASES[:2], *(pytest.param(*case, marks=pytest.mark.slow) for case in CASES[2:])],
)
@pytest.mark.slow
def test_calibration(structure, rule, randomization, methods):
    assert_calibrated(simulate(analysis(structure, rule, randomization), methods, 150))


def difference_of_winners(rng):
    values = MEANS + STD_ERRORS * rng.standard_normal(SIZE)
    found = pms.winners(values, std_errors=STD_ERRORS, top=2)
    weights = found.signs * [1.0, 0.5]
    wrapped = SimpleNamespace(
        selected=found.selected,
        signs=1.0,
        summary=lambda method, **arguments: found.summary(method, target=weights, **arguments),
    )
    return wrapped, np.array([weights @ MEANS[found.selected]])


def test_a_contrast_of_independent_winners():
    assert_calibrated(simulate(difference_of_winners, ("exact",), 200))
