"""The density and the draws of SelectiveNormal, against references that share none of its code."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import block_diag, null_space
from scipy.special import softmax
from sklearn.linear_model import Lasso

import pm_selective as pms
from pm_selective.events.conditioning import conditioning_on
from pm_selective.events.query import Query, no_variables
from pm_selective.families import family_of
from tests.ops.compiling import PYTHON, differences, evaluate, function
from tests.support import correlated_design, weak_data

N, PENALTY, SIGMA = 12, 0.3, 0.9


def small_data(p=4):
    X = correlated_design(N, p, seed=3)
    return X, X[:, :2] @ [0.9, -0.8] + np.random.default_rng(4).standard_normal(N)


def small_selection(randomization, p=4, **arguments):
    settings = {"penalty": PENALTY, "sigma": SIGMA, "intercept": False, "standardize": False}
    return pms.lasso(*small_data(p), randomization=randomization, **settings | arguments)


def logp_function(selection, **arguments):
    """Of the value, the mean and sigma, all symbolic."""
    value, mu, sigma = pt.vector("value"), pt.vector("mu"), pt.scalar("sigma")
    dist = pms.SelectiveNormal.dist(mu, sigma, selection, **arguments)
    return function([value, mu, sigma], pm.logp(dist, value))


def constant_logp(selection, value, mu, sigma, **arguments):
    return evaluate(pm.logp(pms.SelectiveNormal.dist(mu, sigma, selection, **arguments), value))


def draw(selection, mu, sigma, count):
    dist = pms.SelectiveNormal.dist(mu, sigma, selection, size=count)
    return pm.draw(dist, random_seed=0, mode=PYTHON)


def dense_look(X, y, noise, ridge=0.0, weights=1.0):
    """Q, r and the lower bounds of ``X'y + noise = Q o + r``, by plain coordinate descent."""
    gram, score = X.T @ X + N * ridge * np.eye(X.shape[1]), X.T @ y + noise
    limits, fit = N * PENALTY * weights * np.ones(len(gram)), np.zeros(len(gram))
    for j in list(range(len(gram))) * 500:
        pull = score[j] - gram[j] @ fit + gram[j, j] * fit[j]
        fit[j] = np.sign(pull) * max(abs(pull) - limits[j], 0) / gram[j, j]
    active = fit != 0
    lower = np.where(limits[active] > 0, 0.0, -np.inf)
    return (gram * np.sign(fit))[:, active], score - gram @ fit, lower


def dense_log_h(context, score, cov):
    """The log of the integral of N(Q o + r - score; 0, cov) over o > lower."""
    Q, r, lower = context
    precision = np.linalg.inv(cov)
    spread = np.linalg.inv(Q.T @ precision @ Q)
    best = spread @ Q.T @ precision @ (score - r)
    peak = stats.multivariate_normal.logpdf(Q @ best + r - score, cov=cov)
    box = stats.multivariate_normal.cdf(best - lower, cov=spread, abseps=1e-7, releps=1e-5)
    return peak + 0.5 * np.linalg.slogdet(2 * np.pi * spread)[1] + np.log(box)


def dense_case(case):
    """A selection, the loadings of its scores, their dense look, and their noise's covariance."""
    X, y = small_data(20 if case == "wide" else 4)
    rng = np.random.default_rng(5)
    on_rows, on_score = rng.standard_normal(N), rng.standard_normal(X.shape[1])
    scale = 0.5 * SIGMA
    if case in ("response", "ridge", "forced"):
        ridge, weights = 0.2 * (case == "ridge"), np.array([1.0, 1, 1, case != "forced"])
        noise = pms.ResponseNoise(0.8, draw=on_rows)
        selection = small_selection(noise, ridge=ridge, penalty_weights=weights)
        context = dense_look(X, y, scale * X.T @ on_rows, ridge, weights)
        return selection, X, context, lambda sigma: scale**2 * X.T @ X
    if case == "split":
        rows = np.arange(3, 12)
        selection = small_selection(pms.Split(rows=rows))
        Q, r, lower = dense_look(X[rows] / 0.75**0.5, y[rows] / 0.75**0.5, 0.0)
        Q = X.T @ X[:, selection.selected] * selection.signs
        return selection, X, (Q, r, lower), lambda sigma: sigma**2 / 3 * X.T @ X
    size = scale * np.sqrt(np.mean(np.sum(X**2, axis=0)))
    ridge, weights = 0.1, np.ones(X.shape[1])
    weights[3] = case != "forced gradient"
    weights[2:] *= 2.5 if case == "wide" else 1
    noise = pms.GradientNoise(0.8, draw=on_score)
    selection = small_selection(noise, X.shape[1], ridge=ridge, penalty_weights=weights)
    context, cov = dense_look(X, y, size * on_score, ridge, weights), size**2 * np.eye(X.shape[1])
    if case != "two looks":
        return selection, X, context, lambda sigma: cov
    kept = X[:, selection.selected]
    selection = small_selection(pms.ResponseNoise(0.8, draw=on_rows), after=selection)
    second = dense_look(kept, y, scale * kept.T @ on_rows)
    context = (
        block_diag(context[0], second[0]),
        np.r_[context[1], second[1]],
        np.r_[context[2], second[2]],
    )
    cov = block_diag(cov, scale**2 * kept.T @ kept)
    return selection, np.hstack([X, kept]), context, lambda sigma: cov


CASES = ["response", "ridge", "forced", "split", "gradient", "forced gradient", "wide", "two looks"]


@pytest.mark.parametrize("case", CASES)
def test_density_is_the_dense_formula(case):
    selection, X, context, noise_cov = dense_case(case)
    assert context[0].shape[1] >= 2
    y, logp, rng = small_data()[1], logp_function(selection), np.random.default_rng(6)
    for value, sigma in [(y, 0.6), (y + 0.3 * rng.standard_normal(N), 1.7)]:
        mu = 0.4 * y + 0.3 * rng.standard_normal(N)
        expected = (
            stats.norm.logpdf(value, mu, sigma).sum()
            + dense_log_h(context, X.T @ value, noise_cov(sigma))
            - dense_log_h(context, X.T @ mu, noise_cov(sigma) + sigma**2 * X.T @ X)
        )
        assert logp(value, mu, sigma) == pytest.approx(expected, abs=3e-3)
        assert constant_logp(selection, value, mu, sigma) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_draws_have_that_density(case):
    """The ratio of two normalised densities has mean 1 under the draws of its denominator."""
    selection, y = dense_case(case)[0], small_data()[1]
    mu, other = 0.2 * y, 0.3 * y + 0.05
    draws = draw(selection, mu, 1.2, 4000)
    logps = [
        constant_logp(selection, draws, *parameters, n_points=64)
        for parameters in [(other, 1.15), (mu, 1.2)]
    ]
    ratios = np.exp(logps[0] - logps[1])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.05


@pytest.mark.parametrize("fraction", [0.8, None])
def test_against_rejection_sampling_of_the_lasso(fraction):
    """With every column selected there is no subgradient to hold, so the event has a chance."""
    (X, y), rng = small_data(2), np.random.default_rng(7)
    selection = small_selection(fraction and pms.ResponseNoise(fraction), 2, random_seed=1)
    assert selection.selected == [0, 1]
    mu, sigma, noise = X @ [0.4, -0.3], 1.3, 0.5 * SIGMA if fraction else 0.0
    responses = mu + sigma * rng.standard_normal((12000, N))

    def chosen(responses):
        seen = responses + noise * rng.standard_normal(responses.shape)
        fits = Lasso(PENALTY, fit_intercept=False, tol=1e-8).fit(X, seen.T).coef_
        return np.all(np.sign(fits) == selection.signs, axis=1)

    kept = chosen(responses)
    draws = draw(selection, mu, sigma, 4000)
    for direction in (*X.T, np.ones(N)):
        assert stats.ks_2samp(draws @ direction, responses[kept] @ direction).pvalue > 1e-3
    chance = chosen(np.tile(y, (2000, 1))).mean() / kept.mean()
    expected = stats.norm.logpdf(y, mu, sigma).sum() + np.log(chance)
    error = np.sqrt(1 / kept.sum())
    assert logp_function(selection)(y, mu, sigma) == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize("p", [4, 20])
def test_hard_cut_holds_the_subgradient(p):
    (X, y), selection = small_data(p), small_selection(None, p, penalty=0.45)
    active, mu, sigma = X[:, selection.selected], 0.3 * y, 1.1
    draws = draw(selection, mu, sigma, 50)
    fits = Lasso(0.45, fit_intercept=False, tol=1e-12).fit(X, np.vstack([y, draws]).T).coef_
    assert np.all(np.sign(fits) == np.sign(fits[0]))
    subgradients = (np.vstack([y, draws]) - fits @ X.T) @ X
    np.testing.assert_allclose(subgradients - subgradients[0], 0, atol=1e-6)

    # The density is that of the fit on the selected columns, and of what no column sees.
    free = np.hstack([np.linalg.qr(active)[0], null_space(X.T)])
    signed = np.linalg.pinv(active) * selection.signs[:, None]
    mean = np.abs(fits[0, selection.selected]) + signed @ (mu - y)
    box = stats.multivariate_normal.cdf(mean, cov=sigma**2 * signed @ signed.T, abseps=1e-7)
    logp = logp_function(selection)
    for value in (y, draws[0]):
        expected = stats.norm.logpdf((value - mu) @ free, 0, sigma).sum() - np.log(box)
        assert logp(value, mu, sigma) == pytest.approx(expected, abs=3e-3)
    assert logp(y - active @ (5 * selection.signs), mu, sigma) == -np.inf
    assert logp(y + 0.01 * np.delete(X, selection.selected, 1)[:, 0], mu, sigma) == -np.inf


@pytest.mark.parametrize("randomization", [pms.ResponseNoise(), pms.Split(), None])
def test_equals_the_law_of_the_estimates_up_to_a_constant(randomization):
    X, y = weak_data()
    selection = pms.lasso(X, y, penalty=0.15, sigma=1, randomization=randomization, random_seed=2)
    event, centred = selection.event(), (X - X.mean(axis=0))[:, selection.selected]
    betas = event.estimate * np.array([[1.0], [0.0], [-3.0]])
    rows = constant_logp(selection, y, betas @ centred.T, 1.0, n_points=4096)
    dist = pms.SelectiveMvNormal.dist(betas, event, n_points=4096)
    assert np.ptp(rows - evaluate(pm.logp(dist, event.estimate))) < 2e-3


@pytest.mark.parametrize("case", ["response", "split", "forced gradient", "none", "signs"])
def test_gradient_and_batches(case):
    y = small_data()[1]
    if case in ("none", "signs"):
        noise = None if case == "none" else pms.ResponseNoise()
        selection = small_selection(noise, condition_on="signs", random_seed=0)
    else:
        selection = dense_case(case)[0]
    point = pt.vector("point")
    dist = pms.SelectiveNormal.dist(point[0] * y + point[1], point[2], selection, n_points=4096)
    logp = pm.logp(dist, y)
    at, value = np.array([0.2, 0.1, 1.3]), function([point], logp)
    gradient = function([point], pt.grad(logp, point))(at)
    np.testing.assert_allclose(gradient, differences(value, at, 1e-5), atol=3e-3)

    means, sigma = pt.matrix("means"), pt.scalar("sigma")
    batch = pm.logp(pms.SelectiveNormal.dist(means, sigma, selection, n_points=4096), y)
    both = function([means, sigma], batch)([0.2 * y + 0.1, y], 1.3)
    np.testing.assert_allclose(both, [value(at), value([1, 0, 1.3])])


@pytest.mark.parametrize("randomization", [pms.ResponseNoise(), pms.GradientNoise(), None])
@pytest.mark.slow
def test_nothing_selected(randomization):
    selection, y = small_selection(randomization, penalty=9.0, random_seed=0), small_data()[1]
    assert selection.selected == []
    draws, logp = draw(selection, 0.1, 1.2, 1500), logp_function(selection)
    means = np.full((2, N), [[0.2], [0.1]])
    ratios = [np.exp(logp(each, means[0], 1.1) - logp(each, means[1], 1.2)) for each in draws]
    assert abs(np.mean(ratios) - 1) < 4 * stats.sem(ratios) < 0.1
    assert logp(y, means[0], 1.1) == pytest.approx(constant_logp(selection, y, 0.2, 1.1))


def test_posterior_of_a_coefficient_and_sigma_is_calibrated():
    """Draw both from the prior, and then responses until the lasso selects with a given sign."""
    rng, x = np.random.default_rng(0), small_data()[0][:, 0]
    x = x / np.linalg.norm(x)
    settings = {"penalty": 1.5 / N, "sigma": 1, "intercept": False, "standardize": False}
    selection = pms.lasso(x[:, None], 9 * x + small_data()[1], random_seed=0, **settings)
    truths, responses = 0.5 * rng.standard_normal((200, 2)) * [1, 0.5], []
    for beta, log_sigma in truths:
        many = beta * x + np.exp(log_sigma) * rng.standard_normal((3000, N))
        responses.append(many[many @ x + 0.5 * rng.standard_normal(3000) > 1.5][0])
    prior = 0.5 * rng.standard_normal((1000, 2)) * [1, 0.5]
    values, means, sigmas = np.array(responses), prior[:, :1] * x, np.exp(prior[:, 1])

    def uniformity(log_likelihoods):
        weights = softmax(log_likelihoods, axis=0)[..., None]
        ranks = np.sum(weights * (prior[:, None] < truths), axis=0)
        return stats.kstest(ranks, "uniform").pvalue

    sigma, mu = pt.scalar("sigma"), pt.vector("mu")
    logp = function([mu, sigma], pm.logp(pms.SelectiveNormal.dist(mu, sigma, selection), values))
    assert uniformity(list(map(logp, means, sigmas))).min() > 1e-3
    naive = stats.norm.logpdf(values, means[:, None], sigmas[:, None, None]).sum(axis=-1)
    assert uniformity(naive)[0] < 1e-6


def opaque(selection):
    """The same selection, as if an arbitrary selector had made it."""
    (query,) = selection._record.queries
    blind = Query(query.loadings, query.directions[:, :0], no_variables(), query.noise)
    conditioning = conditioning_on([blind], selection._record.data.n, None)
    return pms.Selection(replace(selection._record, conditioning=conditioning))


def test_arbitrary_selector_with_noise_leaves_the_thinned_response():
    y, z = small_data()[1], np.random.default_rng(8).standard_normal(N)
    selection, mu = opaque(small_selection(pms.ResponseNoise(0.8, draw=z))), np.linspace(-1, 1, N)
    seen, share = y + 0.5 * SIGMA * z, 1.3**2 / (1.3**2 + (0.5 * SIGMA) ** 2)
    law = stats.norm(mu + share * (seen - mu), 1.3 * np.sqrt(1 - share))
    assert logp_function(selection)(y, mu, 1.3) == pytest.approx(law.logpdf(y).sum())
    assert stats.kstest(law.cdf(draw(selection, mu, 1.3, 300)).ravel(), "uniform").pvalue > 1e-3


def test_arbitrary_selector_on_a_split_leaves_the_other_rows():
    y, selection = small_data()[1], opaque(small_selection(pms.Split(rows=np.arange(8))))
    expected = stats.norm.logpdf(y[8:], 0.5, 1.3).sum()
    assert logp_function(selection)(y, np.full(N, 0.5), 1.3) == pytest.approx(expected)
    draws = draw(selection, 0.5, 1.3, 500)
    assert np.all(draws[:, :8] == y[:8])
    assert stats.kstest(draws[:, 8:].ravel(), stats.norm(0.5, 1.3).cdf).pvalue > 1e-3


def test_refusals_name_what_serves():
    split = small_selection(pms.Split(), random_seed=0)
    record = small_selection(pms.ResponseNoise(), random_seed=0)._record
    changes = [
        {"data": replace(record.data, family=family_of("poisson"))},
        {"data": replace(record.data, has_rows=False)},
    ]
    refused = [(pms.Selection(replace(record, **each)), "SelectiveMvNormal") for each in changes]
    refused += [
        (small_selection(pms.GradientNoise(distribution="laplace")), "laplace.*mcmc"),
        (small_selection(None, condition_on="variable"), "event of its own.*exact"),
        (small_selection(pms.ResponseNoise(), after=split), "mix Split.*SelectiveMvNormal"),
        (small_selection(None, after=split), "must be randomized.*exact"),
        (small_selection(pms.ResponseNoise(), 20, ridge=0.1, random_seed=0), "box.*exact"),
    ]
    for selection, message in refused:
        with pytest.raises(pms.UnsupportedError, match=message):
            pms.SelectiveNormal.dist(0, 1, selection)
    with pytest.raises(ValueError, match="sigma must be"):
        pms.SelectiveNormal.dist(0, -1, split)
    with pytest.raises(ValueError, match=r"mu has shape \(12, 1\)"):
        pms.SelectiveNormal.dist(np.zeros((N, 1)), 1, split)
    with pytest.raises(TypeError, match="selection must be"):
        pms.SelectiveNormal.dist(0, 1, split.event())


def test_observed_must_be_the_response():
    y, selection = small_data()[1], small_selection(pms.ResponseNoise(), random_seed=0)
    gap = np.where(np.arange(N) == 2, np.nan, y)
    for wrong in (y[::-1], y - y.mean(), y[1:], y[:, None], gap, np.ma.masked_greater(y, 0)):
        with pm.Model(), pytest.raises(ValueError, match="not the response"):
            pms.SelectiveNormal("y", 0, 1, selection=selection, observed=wrong)
    with pm.Model(), pytest.raises(ValueError, match="not the response"):
        pms.SelectiveNormal("y", 0, 1, selection, observed=pm.Data("data", y[::-1]))

    with pm.Model() as model:
        mu = pm.Flat("mu")
        pms.SelectiveNormal("single", mu, 1, selection, observed=y.astype("float32"))
        pms.SelectiveNormal("shared", mu, 1, selection, observed=pm.Data("data", y))
        logp = function(model.value_vars, model.logp())
        assert logp(0.2) == pytest.approx(2 * constant_logp(selection, y, 0.2, 1))
        pm.set_data({"data": y + 1})
        with pytest.raises(ValueError, match="not the response"):
            logp(0.2)
