"""Forward selection in the binomial and Poisson families."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

import pm_selective as pms
from tests.calibration import assert_calibrated, calibrated_pivots
from tests.support import correlated_design, weak_mean

FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def data(family, n=200):
    X, rng = correlated_design(n, 6), np.random.default_rng(1)
    eta = X[:, [0, 2, 5]] @ [0.8, -0.6, 0.4]
    return X, rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(
        np.exp(eta)
    )


@pytest.mark.filterwarnings("ignore:score test has not been verified")
@pytest.mark.filterwarnings("ignore:.*overdispersion")
@pytest.mark.parametrize("family", FAMILIES)
def test_the_steps_are_those_of_the_score_tests_of_statsmodels(family):
    (X, y), order, statistics = data(family), [], []
    weights, offset = np.resize([1.0, 2.0, 3.0], len(y)), np.sin(np.arange(len(y))) / 3
    while not statistics or statistics[-1] > 2:
        model = np.column_stack([np.ones(len(y)), X[:, order]])
        fit = sm.GLM(y, model, FAMILIES[family], offset=offset, freq_weights=weights).fit(tol=1e-12)
        rest = [j for j in range(6) if j not in order]
        tests = [np.ravel(fit.score_test(exog_extra=X[:, [j]])[0])[0] for j in rest]
        order.append(rest[np.argmax(tests)])
        statistics.append(max(tests))
    curve = pms.stepwise(
        X, y, family=family, sample_weight=weights, offset=offset, randomization=None
    ).curve
    assert curve["feature"].tolist()[1:] == [str(j) for j in order]
    assert curve["chosen"].iloc[-2]
    np.testing.assert_allclose(2 - np.diff(curve["score"]), statistics, rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("split", [False, True])
def test_the_event_is_right_to_the_first_order(family, split):
    X, y = data(family)
    seen = np.arange(len(y)) % 5 < (4 if split else 5)
    randomization = pms.Split(rows=seen) if split else None
    run = partial(pms.stepwise, steps=3, family=family, randomization=randomization)
    record = run(X, y)._record
    move = 1e-6 * np.random.default_rng(0).exponential(size=len(y)) * np.where(y > 0, -1, 1)
    moved = run(replace(record.data, response=record.data.response + move))._record
    # The constraints are in units of sigma, which follows the response.
    ratio = np.sqrt(record.data.likelihood.null_variance / moved.data.likelihood.null_variance)
    found = moved.queries[0].slack.value * ratio - record.queries[0].slack.value
    foretold = (move * seen / seen.mean()) @ record.queries[0].loadings.matrix
    np.testing.assert_allclose(foretold, found, atol=1e-4 * np.abs(found).max())


def test_the_steps_go_on_past_a_column_that_separates():
    X, y = data("binomial")
    X[:, 1] = y * (np.arange(len(y)) % 3 == 0)
    selection = pms.stepwise(X, y, family="binomial", steps=3, randomization=None)
    assert selection.curve["feature"][1] == "1" and 0 in selection.selected


def test_a_link_that_is_not_canonical_is_refused():
    X, y = data("poisson")
    with pytest.raises(pms.UnsupportedError, match="Use lasso"):
        pms.stepwise(X, y * (1 + np.arange(len(y)) % 7), family="negative_binomial")


@pytest.mark.slow
@pytest.mark.parametrize(("family", "randomization"), [("binomial", "auto"), ("poisson", None)])
def test_calibration(family, randomization):
    X = correlated_design(300, 10)
    eta = weak_mean(X, 2.0) + 0.6 * X[:, 9]
    mean = special.expit(eta) if family == "binomial" else np.exp(eta)
    rule = partial(pms.stepwise, family=family, steps=4, randomization=randomization)
    assert_calibrated(calibrated_pivots(X, mean, rule, ["exact"], 150, family=family), slack=0.01)


@pytest.mark.parametrize("groups", [None, "terms"])
def test_the_scale_of_sampling_weights_changes_nothing(groups):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(400, 12)), rng.uniform(0.5, 1.5, 400)
    y = rng.binomial(1, 1 / (1 + np.exp(X[:, 1] - X[:, 0])))
    options = {"family": "binomial", "covariance": "sandwich", "criterion": "bic", "groups": groups}
    first, *others = (
        pms.stepwise(X, y, sample_weight=weights * scale, random_seed=1, **options)
        for scale in (1, 1000, 1 / 400)
    )
    for other in others:
        assert other.selected == first.selected == [0, 1]
        np.testing.assert_allclose(other.curve["score"], first.curve["score"], rtol=1e-6)
