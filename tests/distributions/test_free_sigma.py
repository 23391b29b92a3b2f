"""A sigma with a prior: the two forms of the density, against dense formulas."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import null_space

import pm_selective as pms
from tests.distributions.test_normal import (
    SIGMA,
    N,
    dense_case,
    dense_log_h,
    dense_look,
    small_data,
    small_selection,
)
from tests.ops.compiling import function
from tests.simulations.adjusted import free_sigma

POINTS = [(0.5, 0.6), (-0.3, 1.4), (1.0, 30.0)]


def likelihood(selection, column, form="one"):
    """The adjusted log likelihood of a regression on one column, as a function of both."""
    y = selection.response
    with pm.Model() as model:
        mu, sigma = pm.Flat("b") * column, pm.HalfFlat("s", default_transform=None)
        if form == "matrix":
            pm.MvNormal("y", mu, sigma**2 * np.eye(len(y)), observed=y)
        else:
            pm.Normal("y", mu, sigma * np.ones(len(y)) if form == "rows" else sigma, observed=y)
    adjusted = pms.adjust(model, selection)
    return function(adjusted.value_vars, adjusted.observedlogp)


@pytest.mark.parametrize(
    ("case", "form"),
    [("response", "one"), ("ridge", "one"), ("wide", "rows"), ("two looks", "matrix")],
)
def test_a_given_sigma_restores_the_residuals(case, form):
    selection, X, stage, noise_cov = dense_case(case)
    y, found = selection.response, likelihood(selection, X[:, 0], form)
    # The held scores that neither the variables nor the selected columns can move.
    held = null_space(np.hstack([stage[0], X.T @ selection.design.to_numpy()]).T)
    errors = []
    for slope, sigma in POINTS:
        mu, cov = slope * X[:, 0], noise_cov(1) + sigma**2 * X.T @ X
        expected = stats.norm.logpdf(y, mu, sigma).sum() - dense_log_h(stage, X.T @ mu, cov)
        if held.size:
            gap = (stage[1] - X.T @ mu) @ held
            expected += stats.multivariate_normal.logpdf(gap, cov=held.T @ cov @ held)
        errors.append(found(slope, sigma) - expected)
    assert np.ptp(errors) < 0.01


@pytest.mark.parametrize("form", ["one", "rows", "matrix"])
def test_after_holdout_only_the_selected_columns_are_held(form):
    (X, y), z = small_data(), np.random.default_rng(8).standard_normal(N)
    noise = pms.ResponseNoise(0.8, draw=z)
    selection = pms.holdout(lambda X, y: [0], X, y, randomization=noise, sigma=SIGMA)
    basis = np.linalg.qr(np.column_stack([X[:, 0], np.ones(N)]))[0]
    found, errors = likelihood(selection, X[:, 0], form), []
    for slope, sigma in POINTS:
        gap = (y + 0.5 * SIGMA * z - slope * X[:, 0]) @ basis
        expected = stats.norm.logpdf(y, slope * X[:, 0], sigma).sum()
        expected -= stats.norm.logpdf(gap, 0, np.hypot(sigma, 0.5 * SIGMA)).sum()
        errors.append(found(slope, sigma) - expected)
    assert np.ptp(errors) < 1e-8


@pytest.mark.filterwarnings("ignore:sigma is estimated")
def test_the_noise_follows_a_sigma_that_the_rule_estimated():
    (X, y), z = small_data(), np.random.default_rng(5).standard_normal(N)
    X, y = X[:, [0, 2, 3]], y
    settings = {"penalty": 0.3, "intercept": False, "standardize": False}
    selection = pms.lasso(X, y, randomization=pms.ResponseNoise(0.8, draw=z), **settings)
    stage = dense_look(X, y, 0.5 * selection.sigma * X.T @ z)
    with pm.Model() as model:
        beta = pm.Flat("b", shape=len(selection.selected))
        sigma = pm.HalfFlat("s", default_transform=None)
        pms.SelectiveNormal("y", X[:, selection.selected] @ beta, sigma, selection, observed=y)
    found = function(model.value_vars, model.observedlogp)
    for slope, sigma in POINTS:
        beta = np.full(len(selection.selected), slope)
        mu, noise = X[:, selection.selected] @ beta, 0.25 * sigma**2 * X.T @ X
        expected = stats.norm.logpdf(y, mu, sigma).sum() + dense_log_h(stage, X.T @ y, noise)
        expected -= dense_log_h(stage, X.T @ mu, 5 * noise)
        assert found(beta, sigma) == pytest.approx(expected, abs=5e-3)


def test_it_does_not_follow_a_sigma_that_further_terms_make_smaller():
    rng = np.random.default_rng(0)
    X, other = rng.standard_normal((200, 4)), rng.standard_normal(200)
    y = X[:, 0] + 3 * other + 0.5 * rng.standard_normal(200)
    selection = pms.holdout(lambda X, y: [0], X, y, random_seed=0)
    with pm.Model() as model:
        mu = pm.Flat("b") * X[:, 0] + pm.Flat("c") * other
        pms.SelectiveNormal(
            "y", mu, pm.HalfFlat("s", default_transform=None), selection, observed=y
        )
    found, sigmas = function(model.value_vars, model.observedlogp), np.linspace(0.3, 3, 28)
    assert sigmas[np.argmax([found(1.0, 3.0, each) for each in sigmas])] == pytest.approx(0.5)


def test_without_noise_wide_data_draw_a_warning():
    selection = small_selection(None, 20, penalty=0.45)
    with pytest.warns(pms.SelectiveWarning, match="Fix sigma"):
        likelihood(selection, selection.design.to_numpy()[:, 0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_vague_priors_cover_at_the_length_of_the_table():
    cases = [("lasso", 200), ("screen", 200), ("holdout", 10)]
    found = [free_sigma(*case, seed) for case in cases for seed in range(10)]
    hits, lengths, naive, _ = map(np.hstack, zip(*filter(None, found), strict=True))
    assert naive.mean() < 0.82 < hits.mean() < 0.98
    assert 0.7 < np.median(lengths) < 1.25 and lengths.max() < 2
