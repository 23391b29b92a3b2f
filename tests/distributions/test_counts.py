"""Selective of counts, against normalisers from simulation and from enumeration."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pm_selective as pms
from tests.ops.compiling import PYTHON, differences, function
from tests.simulations import counts

FAMILIES = list(counts.MODELS)


def test_against_all_responses_of_twelve_rows():
    """One column is selected if its centred score, plus noise, passes the penalty."""
    x = stats.zscore(np.random.default_rng(0).standard_normal(12))
    y = (x + 2.5 * np.cos(np.arange(12)) > 0).astype(int)
    noise = pms.GradientNoise(0.5, draw=[0.3])
    selection = pms.lasso(x[:, None], y, family="binomial", penalty=0.2, randomization=noise)
    assert selection.signs == [1]
    responses = np.array(list(itertools.product([0, 1], repeat=12)))
    # The query is linear in the coefficient, which moves the threshold a little.
    (query,) = selection._record.queries
    threshold = y @ x + query.noise.values[0] - query.directions[0] @ query.variables.value
    assert threshold == pytest.approx(12 * 0.2, abs=0.3)
    chance = stats.norm.cdf((responses @ x - threshold) / query.noise.scale)
    for eta in (0.3 + 0.0 * x, 0.8 * x, -0.5 - x):
        exact = stats.bernoulli.pmf(responses, expit(eta)).prod(axis=1) * chance
        exact /= exact.sum()
        dist = pms.Selective.dist(pm.Bernoulli.dist(logit_p=eta), selection, size=1500)
        density = function(
            [], pm.logp(pms.Selective.dist(pm.Bernoulli.dist(logit_p=eta), selection), y)
        )()
        assert density == pytest.approx(np.log(exact[(responses == y).all(axis=1)][0]), abs=0.1)
        scores = pm.draw(dist, random_seed=0, mode=PYTHON) @ x
        others = np.random.default_rng(1).choice(responses @ x, 5000, p=exact)
        assert stats.ks_2samp(scores.round(9), others.round(9)).pvalue > 1e-3


def test_draws_far_from_the_fit_are_those_of_rejection_sampling():
    rng = np.random.default_rng(0)
    x = stats.zscore(rng.standard_normal(40))
    y = rng.poisson(np.exp(0.5 + 0.5 * x))
    selection = pms.lasso(x[:, None], y, family="poisson", penalty=0.4, random_seed=0)
    (query,) = selection._record.queries
    threshold = y @ x + query.noise.values[0] - query.directions[0] @ query.variables.value
    plain = rng.poisson(40.0, (4000, 40))
    kept = plain[plain @ x + query.noise.scale * rng.standard_normal(4000) > threshold]
    dist = pms.Selective.dist(pm.Poisson.dist(40.0), selection, size=200)
    draws = pm.draw(dist, random_seed=0, mode=PYTHON)
    for weights in (x, np.ones(40)):
        assert stats.ks_2samp(draws @ weights, kept @ weights).pvalue > 1e-3
    with pytest.warns(pms.SelectiveWarning, match="rough"):
        pm.draw(pms.Selective.dist(pm.Poisson.dist(1e4), selection), mode=PYTHON)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_batches_and_far_starts(family):
    case, point = counts.case(family, 0), pt.vector("point")
    density = pm.logp(case.selective(point[0] + point[1] * case.x, pt.exp(point[2])), case.y)
    both = function([point], [density, pt.grad(density, point)])
    at = np.array([0.3, -0.6, 0.7])
    np.testing.assert_allclose(both(at)[1], differences(lambda x: both(x)[0], at, 1e-4), atol=1e-4)
    for far in ([8, 0, 0], [-30, 0, 0], [0, 12, 1], [0, -12, -3], [60, 5, 4]):
        value, gradient = both(far)
        assert value < both(at)[0] and np.isfinite([value, *gradient]).all()
    etas = np.array([at[0] + at[1] * case.x, 0 * case.x])
    batch = function([], pm.logp(case.selective(etas, np.exp(0.7)), case.y))()
    np.testing.assert_allclose(batch, [both(at)[0], both([0, 0, 0.7])[0]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_posterior_is_that_of_a_simulated_normaliser(family):
    adjusted, unadjusted = zip(
        *(counts.errors(counts.case(family, seed)) for seed in range(2)), strict=True
    )
    # The negative binomial's score is not linear in its fit: the reference takes it at the null
    # fit and the query at the lasso's, which alone moves a mean by up to 0.08.
    assert max(each.mean for each in adjusted) < 0.1 + 0.08 * (family == "negative_binomial")
    assert max(each.spread for each in adjusted) < 0.05
    assert max(each.mean for each in unadjusted) > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("randomization", [pms.GradientNoise(), None])
def test_posterior_is_calibrated_over_real_selections(randomization):
    """Draw a coefficient from its prior, and then counts until the lasso selects with a plus."""
    rng, n = np.random.default_rng(0), 50
    x, grid = stats.zscore(rng.standard_normal(n)), np.linspace(-0.6, 0.6, 25)
    ranks = []
    for beta in 0.1 * rng.standard_normal(60):
        passed = [False]
        while not np.any(passed):
            many = rng.poisson(np.exp(beta * x), (100, n))
            z = rng.standard_normal(len(many)) * (randomization is not None)
            passed = many @ x + 0.5 * np.sqrt(n * many.mean(axis=1)) * z > 0.2 * n
        k = np.argmax(passed)
        noise = randomization and pms.GradientNoise(draw=z[[k]])
        selection = pms.lasso(
            x[:, None], many[k], family="poisson", penalty=0.2, randomization=noise
        )
        means = np.exp(grid[:, None] * x)
        density = pm.logp(pms.Selective.dist(pm.Poisson.dist(means), selection), many[k])
        both = np.array([function([], density)(), stats.poisson.logpmf(many[k], means).sum(axis=1)])
        weights = softmax(both - 50 * grid**2, axis=1)
        ranks.append([np.interp(beta, grid, np.cumsum(w) - w / 2) for w in weights])
    adjusted, naive = stats.kstest(ranks, "uniform").pvalue
    assert adjusted > 1e-2 and naive < 1e-4


@pytest.mark.parametrize("randomization", [pms.GradientNoise(), pms.Split(), None, "cv"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_with_many_rows_it_is_the_likelihood_of_the_estimates(family, randomization):
    rng, n = np.random.default_rng(1), 2000
    X = stats.zscore(rng.standard_normal((n, 1)))
    y = stats.bernoulli if family == "binomial" else stats.poisson
    y = y.rvs(
        expit(0.2 * X[:, 0]) if family == "binomial" else np.exp(0.1 * X[:, 0]), random_state=rng
    )
    settings = {"randomization": randomization, "penalty": 0.04}
    if randomization == "cv":
        settings = {"randomization": pms.GradientNoise(), "penalty": "cv", "cv": 3}
    selection = pms.lasso(X, y, family=family, random_seed=0, **settings)
    event = selection.event()
    betas = event.estimate + np.array([[0.0], [-2.0], [-4.0]]) * event.std_error
    level = np.log(y.mean() / (1 - y.mean()) if family == "binomial" else y.mean())
    dist = counts.MODELS[family].dist(level + betas @ X.T, None, None)
    rows = function([], pm.logp(pms.Selective.dist(dist, selection), y))()
    estimates = function([], pm.logp(pms.SelectiveMvNormal.dist(betas, event), event.estimate))()
    assert np.ptp(rows - estimates) < 0.2


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_many_columns_get_the_working_response(family, monkeypatch):
    case = counts.case(family, 0, n=600)
    etas = case.grid(3, 1.0) @ [np.ones(600), case.x]
    close = function([], pm.logp(case.selective(etas), case.y))()
    monkeypatch.setattr("pm_selective.distributions._wrapping.MOST_SCORES", 3)
    with pytest.warns(pms.SelectiveWarning, match="4 scores of 600 rows.*working response"):
        working = function([], pm.logp(case.selective(etas), case.y))()
    assert np.ptp(close - working) < 0.25 * np.ptp(close)


def test_refusals_name_what_works():
    binary, counted = counts.case("binomial", 0), counts.case("poisson", 0)
    for dist, case, message in [
        (pm.Poisson.dist(1), binary, "binomial.*pm.Bernoulli or pm.Binomial"),
        (pm.Normal.dist(), binary, "binomial.*pm.Bernoulli or pm.Binomial"),
        (pm.Bernoulli.dist(0.5), counted, "poisson.*pm.Poisson or pm.NegativeBinomial"),
        (pm.ZeroInflatedPoisson.dist(0.5, 1), counted, "no normaliser.*holdout"),
        (pm.Binomial.dist(3, 0.5), binary, "trials"),
    ]:
        with pytest.raises(ValueError, match=message):
            pms.Selective.dist(dist, case.selection)
