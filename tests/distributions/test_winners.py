"""PyMC models after `winners`: `Selection.model` and `adjust`, against closed forms."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pm_selective as pms
from tests.ops.compiling import function

VALUES, ERRORS = np.array([0.4, 2.3, -1.9, 0.5, 3.9]), np.array([0.7, 1.0, 0.8, 1.5, 1.2])
COV = 0.4 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5))) * np.outer(ERRORS, ERRORS)
LATER = {"follow_up": {0: 0.1, 1: 0.9}, "follow_up_std_errors": 0.6}
WON = [0, 1, 2, 4]
BOUNDS = 1.96 * ERRORS[WON] * [0, 1, 1, 1]
POINTS = [np.array([0.0, 0.0, 0.0, 0.0]), np.array([1.0, -2.0, 0.5, 3.0])]


def log_likelihood(model):
    return function(model.value_vars, model.observedlogp)


def first_stage(mean, sd):
    seen = stats.norm.sf(BOUNDS, mean, sd) + stats.norm.cdf(-BOUNDS, mean, sd)
    return np.sum(stats.norm.logpdf(VALUES[WON], mean, sd) - np.log(seen))


def hits(**arguments):
    return pms.winners(VALUES, std_errors=ERRORS, threshold=1.96, keep=0, **arguments)


@pytest.mark.parametrize("route", ["model", "pooled", "stages"])
def test_a_follow_up_multiplies_the_first_stages_likelihood(route):
    selection = hits(**LATER)
    event = selection.event()
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=4)
        if route == "stages":
            pm.Normal("first", beta, ERRORS[WON], observed=VALUES[WON])
            pm.Normal("second", beta[:2], 0.6, observed=[0.1, 0.9])
        else:
            pm.Normal("pooled", beta, event.std_error, observed=event.estimate)
    found = log_likelihood(selection.model() if route == "model" else pms.adjust(model, selection))
    expected = [
        first_stage(beta, ERRORS[WON]) + stats.norm.logpdf([0.1, 0.9], beta[:2], 0.6).sum()
        for beta in POINTS
    ]
    assert found(POINTS[1]) - found(POINTS[0]) == pytest.approx(expected[1] - expected[0])


def test_adjust_truncates_effects_that_are_integrated_out():
    with pm.Model(coords=hits().coords) as model, warnings.catch_warnings():
        warnings.simplefilter("error", pms.SelectiveWarning)
        sigma = pm.math.sqrt(pm.Flat("spread") ** 2 + ERRORS[WON] ** 2)
        pm.Normal("d", pm.Flat("mean"), sigma, observed=VALUES[WON], dims="feature")
        adjusted = pms.adjust(model, hits())
    assert log_likelihood(adjusted)(0.8, 0.3) == pytest.approx(
        first_stage(0.3, np.hypot(0.8, ERRORS[WON]))
    )
    assert list(adjusted.named_vars_to_dims["d"]) == ["feature"]


def test_adjust_says_which_route_fits():
    def hierarchy(rows, centred=True):
        with pm.Model() as model:
            mean, spread = pm.Normal("mean"), pm.HalfNormal("spread")
            effect = pm.Normal("effect", *((mean, spread) if centred else (0, 1)), shape=len(rows))
            effect = effect if centred else mean + spread * effect
            pm.Normal("d", effect, ERRORS[rows], observed=VALUES[rows])
        return model

    with pytest.raises(pms.UnsupportedError, match=r"all the candidates.*needs no adjustment"):
        pms.adjust(hierarchy(list(range(5))), hits())
    for centred in (True, False):
        with pytest.warns(pms.SelectiveWarning, match="'effect' as fixed.*integrate the effects"):
            pms.adjust(hierarchy(WON, centred), hits())
    with pytest.raises(pms.UnsupportedError, match="integrate the effects out"):
        pms.adjust(hierarchy(WON), hits(), random_effects=["effect"])
    with warnings.catch_warnings():
        warnings.simplefilter("error", pms.SelectiveWarning)
        pms.adjust(hierarchy(WON), hits(), random_effects=[])
    with pytest.raises(ValueError, match=r"in the order of selection\.selected"):
        pms.adjust(hierarchy(WON[::-1]), hits())
    with pm.Model() as model:
        pm.StudentT("d", 3, mu=pm.Normal("mean"), observed=VALUES[WON])
    with pytest.raises(pms.UnsupportedError, match="not StudentT"):
        pms.adjust(model, hits())


@pytest.mark.parametrize("later", [{}, {"follow_up": {4: 2.0}, "follow_up_std_errors": 0.6}])
def test_one_correlated_winner_has_a_model_without_noise(later):
    selection = pms.winners(VALUES, cov=COV, top=1, two_sided=False, rank_by="estimate", **later)
    slopes = COV[4, :4] / COV[4, 4]
    bound = np.max((VALUES[:4] - slopes * VALUES[4]) / (1 - slopes))

    def expected(mean):
        first = stats.norm.logpdf(3.9, mean, 1.2) - stats.norm.logsf(bound, mean, 1.2)
        return first + bool(later) * stats.norm.logpdf(2.0, mean, 0.6)

    event = selection.event()
    with pm.Model() as model:
        pm.Normal("d", pm.Flat("beta", shape=1), event.std_error, observed=event.estimate)
    for each in (selection.model(), pms.adjust(model, selection)):
        found = log_likelihood(each)
        assert found([-3.0]) - found([2.0]) == pytest.approx(expected(-3.0) - expected(2.0))


def test_a_refusal_names_cures_that_work():
    rule = {"cov": COV, "top": 2, "random_seed": 0}
    selection = pms.winners(VALUES, **rule)
    with pytest.raises(pms.UnsupportedError, match=r"event\(\[name\]\).*contrast.*GradientNoise"):
        selection.model()
    noisy = pms.winners(VALUES, **rule, randomization=pms.GradientNoise(0.8))
    for model in (selection.model([4]), selection.model({4: 1, 2: -1}), noisy.model()):
        assert np.isfinite(log_likelihood(model)(np.ones(len(model.coords["feature"]))))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [pms.GradientNoise, pms.ResponseNoise])
def test_a_follow_up_of_correlated_winners_multiplies_their_likelihood(noise):
    """With a follow-up of all that is reported, the two stages factorize."""
    rule = {"cov": COV, "threshold": 1.96, "randomization": noise(0.8, draw=np.full(5, 0.1))}
    first, later = pms.winners(VALUES, **rule), np.array([0.9, -1.0, 2.0])
    both = pms.winners(
        VALUES, **rule, follow_up=dict(zip([1, 2, 4], later, strict=True)), follow_up_std_errors=0.9
    )
    event = both.event()
    with pm.Model() as model:
        pm.MvNormal("d", pm.Flat("beta", shape=3), event.cov, observed=event.estimate)
    alone, pooled = log_likelihood(first.model()), log_likelihood(pms.adjust(model, both))
    points = [np.array([1.0, -1.0, 2.0]), np.array([2.0, 0.0, 3.0])]
    gaps = [pooled(b) - alone(b) - stats.norm.logpdf(later, b, 0.9).sum() for b in points]
    assert gaps[0] == pytest.approx(gaps[1], abs=0.01)
    with pm.Model() as model:
        pm.Normal("d", pm.Flat("beta", shape=3), event.std_error, observed=event.estimate)
    with pytest.raises(pms.UnsupportedError, match=r"pm\.MvNormal with cov="):
        pms.adjust(model, both)


@pytest.mark.parametrize("target", ["selected", "full"])
def test_adjust_finds_either_target_after_a_penalty(target):
    noise = pms.ResponseNoise(0.8, draw=np.zeros(5))
    selection = pms.winners(VALUES, cov=COV, penalty=3.3, randomization=noise)
    event = selection.event(target)
    with pm.Model() as model:
        pm.MvNormal(
            "d", pm.Flat("beta", shape=len(event.names)), event.cov, observed=event.estimate
        )
    np.testing.assert_allclose(
        pms.adjust(model, selection)["d"].owner.op.law.observed, event.estimate
    )
