"""The density and the draws of SelectiveMvNormal, and the calibration of its posterior."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats
from sklearn.linear_model import Lasso

import pm_selective as pms
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.event import Event
from pm_selective.events.univariate import Standardization, UnivariateLaws, selected_by_region
from tests.distributions.test_normal import opaque
from tests.ops.compiling import PYTHON, differences, evaluate, function
from tests.support import correlated_design, hiv_selection, shared_file, weak_data


def logp(event, mu, value, **arguments):
    return evaluate(pm.logp(pms.SelectiveMvNormal.dist(mu, event, **arguments), value))


def draw(event, mu, size=None):
    return pm.draw(pms.SelectiveMvNormal.dist(mu, event, size=size), random_seed=0, mode=PYTHON)


def weak_event(randomization, target="selected", **arguments):
    settings = {"penalty": 0.15, "sigma": 1, "random_seed": 2} | arguments
    return pms.lasso(*weak_data(), randomization=randomization, **settings).event(target)


def test_matches_the_reference_on_hiv():
    for row in pd.read_csv(shared_file("reference/hiv_3tc_logp.csv")).itertuples():
        event = hiv_selection(row.case).event()
        mu = {"estimate": 1, "zero": 0, "minus_estimate": -1}[row.mu] * event.estimate
        assert logp(event, mu, event.estimate) == pytest.approx(row.logp, abs=0.03)


@pytest.mark.parametrize("case", ["response", "gradient", "none"])
def test_against_rejection_sampling_of_the_lasso(case):
    """With every column selected there is no subgradient to hold, so the event has a chance."""
    rng, n = np.random.default_rng(0), 20
    X = correlated_design(n, 2, rho=0.6)
    y = X @ [2.0, -1.2] + rng.standard_normal(n)
    noise = {"response": pms.ResponseNoise(0.5), "gradient": pms.GradientNoise(0.5), "none": None}
    settings = {"sigma": 1, "intercept": False, "standardize": False, "random_seed": 0}
    selection = pms.lasso(X, y, penalty=0.1, randomization=noise[case], **settings)
    event, beta, weights = selection.event(), np.array([0.4, -0.3]), np.linalg.pinv(X)
    assert selection.selected == [0, 1]

    def chosen(responses):
        if case == "response":
            responses = responses + rng.standard_normal(responses.shape)
        if case == "gradient":
            size = np.sqrt(np.sum(X**2) / 2)
            responses = responses + size * rng.standard_normal((len(responses), 2)) @ weights
        fits = Lasso(0.1, fit_intercept=False, tol=1e-8).fit(X, responses.T).coef_
        return np.all(np.sign(fits) == selection.signs, axis=1)

    responses = X @ beta + rng.standard_normal((10000, n))
    kept, draws = chosen(responses), draw(event, beta, 4000)
    for direction in ([1, 0], [0, 1], [1, 1]):
        reference = responses[kept] @ weights.T @ direction
        assert stats.ks_2samp(draws @ direction, reference).pvalue > 1e-3
    chance = chosen(np.tile(y, (3000, 1))).mean() / kept.mean()
    expected = stats.multivariate_normal.logpdf(event.estimate, beta, event.cov) + np.log(chance)
    assert logp(event, beta, event.estimate) == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize("target", ["selected", "full"])
def test_draws_have_the_density_where_the_mean_is_shrunk(target):
    event = weak_event(pms.GradientNoise(), target, ridge=0.1)
    mu, other = 0.3 * event.estimate, 0.3 * event.estimate + 0.2 * event.std_error
    draws = draw(event, mu, 2000)
    logps = logp(event, np.array([[other], [mu]]), draws, n_points=64)
    ratios = np.exp(logps[0] - logps[1])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_one_estimate_integrates_to_one_far_from_the_cut():
    event = weak_event(pms.GradientNoise(), [[1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]], ridge=0.1)
    mu = event.estimate - 20 * event.std_error
    draws = draw(event, mu, 500)[:, 0]
    grid = draws.mean() + draws.std() * np.linspace(-8, 8, 161)
    cdf = integrate.cumulative_simpson(np.exp(logp(event, mu, grid[:, None])), x=grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=5e-3)
    assert stats.kstest(np.interp(draws, grid, cdf), "uniform").pvalue > 1e-3


def test_hard_cut():
    event = weak_event(None)
    assert logp(event, 0, -event.estimate) == -np.inf
    assert np.isfinite(logp(event, 0, draw(event, -5 * event.estimate, 200))).all()


def test_arbitrary_selector_leaves_the_held_out_likelihood():
    (X, y), z = weak_data(), np.random.default_rng(1).standard_normal(60)
    selection = pms.lasso(X, y, penalty=0.15, sigma=1, randomization=pms.ResponseNoise(0.8, draw=z))
    event, centred = opaque(selection).event(), (X - X.mean(axis=0))[:, selection.selected]
    held_out, means = np.linalg.pinv(centred) @ (y - z / 0.5), np.outer([0, 1, 3], event.estimate)
    expected = stats.multivariate_normal.logpdf(means, held_out, event.cov / 0.2)
    assert np.ptp(logp(event, means, event.estimate) - expected) < 1e-9


class ThreeKinds(SeparableEvent):
    """One estimate is above 1, one outside ±2, and one above 0.5 after noise is added."""

    def __init__(self, value, scale):
        Event.__init__(self, ("a", "b", "c"), value, scale)

    def univariate_laws(self):
        regions = [(1.0, np.inf, False), (-2.0, 2.0, True), (0.5, np.inf, False, 0.7)]
        each = [
            selected_by_region(self.estimate[[j]], self.std_error[[j]], *region)
            for j, region in enumerate(regions)
        ]
        axes = Standardization(self.estimate, self.std_error, self.std_error, np.zeros(3))
        limits = np.vstack([one.limits for one in each])
        return UnivariateLaws.of(axes, limits, [one.pieces for one in each])


def test_independent_estimates():
    value, scale, mu = np.array([1.5, -2.5, 0.2]), np.array([0.5, 2.0, 1.0]), np.array([0, 1, -1])
    event, law = pms.SelectionEvent._of(ThreeKinds(value, scale)), stats.norm(mu, scale)
    chances = [law.sf(1)[0], law.cdf(-2)[1] + law.sf(2)[1], stats.norm.sf(1.5 / np.hypot(1, 0.7))]
    expected = law.logpdf(value).sum() + stats.norm.logcdf(-0.3 / 0.7) - np.log(chances).sum()
    assert logp(event, mu, value) == pytest.approx(expected)
    assert logp(event, mu, [1.5, 0.0, 0.2]) == -np.inf
    draws = draw(event, mu, 2000)
    assert stats.kstest(draws[:, 0], stats.truncnorm(2, np.inf, 0, 0.5).cdf).pvalue > 1e-3
    assert np.all(np.abs(draws[:, 1]) >= 2)
    free = pt.vector("free")
    density = pm.logp(pms.SelectiveMvNormal.dist(free, event), value)
    numeric = differences(function([free], density), mu, 1e-6)
    np.testing.assert_allclose(function([free], pt.grad(density, free))(mu), numeric, 1e-6)


@pytest.mark.parametrize("normalizer", ["sov", "barrier"])
def test_symbolic_batches_equal_constants(normalizer):
    event = pickle.loads(pickle.dumps(weak_event(pms.ResponseNoise())))
    mu, value = pt.tensor("mu", shape=(None, 1, None)), pt.matrix("value")
    dist = pms.SelectiveMvNormal.dist(mu, event, normalizer=normalizer)
    means, values = np.outer([0, 1], event.estimate), np.outer([1, 1.1, 2], event.estimate)
    table = function([mu, value], pm.logp(dist, value))(means[:, None], values)
    assert table.shape == (2, 3)
    for (i, j), entry in np.ndenumerate(table):
        assert entry == pytest.approx(logp(event, means[i], values[j], normalizer=normalizer))


def test_batched_draws_follow_their_own_means():
    event = weak_event(pms.ResponseNoise())
    means = np.outer([10, 30], event.estimate)
    draws = draw(event, means, (3, 2))
    assert np.all(np.abs(draws - means) < 5 * event.std_error)
    assert len(np.unique(draws)) == draws.size
    point = pm.distributions.distribution.support_point(pms.SelectiveMvNormal.dist(means, event))
    np.testing.assert_array_equal(evaluate(point), [event.estimate] * 2)


def test_posterior_is_calibrated():
    """Draw a parameter from the prior, and then data until the lasso selects with a given sign.

    Every kept data set has the same event. The posterior rank of the parameter must be uniform.
    """
    rng, X, grid = np.random.default_rng(0), np.full((4, 1), 0.5), np.linspace(-4, 4, 161)
    settings = {"penalty": 0.375, "sigma": 1, "intercept": False, "standardize": False}
    event = pms.lasso(X, [3.0, 4, 5, 4], random_seed=0, **settings).event()
    betas = 0.7 * rng.standard_normal(400)
    estimates, waiting = np.empty(400), np.arange(400)
    while len(waiting):
        estimates[waiting] = rng.normal(betas[waiting])
        waiting = waiting[rng.normal(estimates[waiting], 0.5) <= 4 * 0.375]

    def uniformity(log_likelihoods):
        density = np.exp(log_likelihoods) * stats.norm.pdf(grid, 0, 0.7)
        cdfs = integrate.cumulative_trapezoid(density, initial=0)
        ranks = [
            np.interp(beta, grid, cdf / cdf[-1]) for beta, cdf in zip(betas, cdfs, strict=True)
        ]
        return stats.kstest(ranks, "uniform").pvalue

    assert uniformity(logp(event, grid[:, None], estimates[:, None, None])) > 1e-3
    assert uniformity(stats.norm.logpdf(estimates[:, None], grid)) < 1e-9


def test_bad_input():
    event = weak_event(pms.ResponseNoise())
    for arguments, message in [
        ({"mu": np.zeros(len(event.names) + 1)}, "one for each estimate"),
        ({"n_points": 0}, "n_points"),
        ({"normalizer": "laplace"}, "Unknown normalizer"),
        ({"event": weak_event(None, penalty=9.0)}, "Nothing was selected"),
        ({"event": weak_event(None, ridge=0.1)}, "does not support.*to be a box"),
        ({"event": weak_event(pms.GradientNoise(distribution="logistic"))}, "normal noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            pms.SelectiveMvNormal.dist(**{"mu": 0, "event": event} | arguments)
    with pytest.raises(TypeError, match=r"selection\.event\(\)"):
        pms.SelectiveMvNormal.dist(0, event.estimate)
    with pytest.raises(ValueError, match="finite mu"):
        draw(event, np.nan)


def test_the_flat_model_has_the_selections_coords_alone():
    selection = pms.lasso(*weak_data(), penalty=0.15, random_seed=1)
    assert selection.model().coords == {"feature": tuple(selection.selected)}


def test_observing_the_adjusted_estimates_warns():
    selection = pms.lasso(*weak_data(), penalty=0.15, random_seed=1)
    adjusted = selection.summary()["estimate"]
    with pm.Model(), pytest.warns(pms.SelectiveWarning, match="differs from event.estimate"):
        pms.SelectiveMvNormal("t", 0, event=selection.event(), observed=adjusted)
