"""Weights, trials, clusters and the further families, where they meet the rest of the package."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import pm_selective as pms

N = 160
SITE = np.arange(N) // 4


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def X(rng):
    return rng.standard_normal((N, 4))


def test_screening_a_split_counts_the_noise_that_clusters_give(rng):
    """Columns and errors are constant in clusters, so the scores vary as those of 40 rows do."""
    X, errors = rng.standard_normal((40, 4))[SITE], rng.standard_normal(40)[SITE]
    y, seen = X[:, 0] + errors, SITE < 20
    design = np.column_stack([X, np.ones(N)])
    residual = np.zeros(N)
    for own in np.arange(40)[:, None] == SITE:
        residual[own] = y[own] - design[own] @ np.linalg.lstsq(design[~own], y[~own])[0]
    error = np.linalg.norm(np.bincount(SITE, residual * (X[:, 0] - X[:, 0].mean())))
    score = 2 * X[seen, 0] @ (y[seen] - y[seen].mean())
    # Half of the rows double the variance; the best of four columns passes at four times its p.
    rate = 4 * 2 * stats.norm.sf(score / error / np.sqrt(2))
    screen = partial(pms.screen, X, y, clusters=SITE, randomization=pms.Split(rows=seen))
    assert screen(fdr=1.01 * rate).selected == [0]
    assert screen(fdr=0.99 * rate).selected == []


def test_an_indicator_of_two_clusters_draws_a_warning(X, rng):
    X[:, 3], y = SITE < 2, X[:, 0] + rng.standard_normal(N)
    selection = pms.lasso(X, y, clusters=SITE, random_seed=0)
    selection.summary("naive", target=[0, 1])
    with pytest.warns(pms.SelectiveWarning, match="variance of 3 rests .* fewer than 4 clusters"):
        selection.summary("naive", target=[0, 3])


def test_many_responses_take_rows_without_trials(X, rng):
    trials = np.arange(N) % 5
    y = rng.binomial(trials, 1 / (1 + np.exp(-X[:, 0])))
    arguments = {"family": "binomial", "trials": trials, "randomization": None}
    table = pms.lasso_many(X, y[:, None], **arguments)
    np.testing.assert_allclose(table["lower"], pms.lasso(X, y, **arguments).summary()["lower"])


@pytest.mark.parametrize("selector", [pms.Knockoffs(), pms.StabilitySelection()])
def test_selectors_of_least_squares_refuse_survival(X, rng, selector):
    y = np.column_stack([rng.exponential(size=N), np.ones(N)])
    with pytest.raises(pms.UnsupportedError, match="cannot take survival times"):
        pms.holdout(selector, X, y, family="cox")


def test_calibrate_says_what_it_simulates(X):
    study = partial(pms.calibrate, repeats=2, method="exact", random_seed=0)
    rule = partial(pms.lasso, family="quasipoisson")
    found = study(X, np.exp(X[:, 0]), rule, family="quasipoisson")
    assert "dispersion of 1 " in " ".join(repr(found).split())
    rule = partial(pms.lasso, family="binomial", trials=np.full(N, 3))
    mean = 0.3 + 0.4 * (X[:, 0] > 0)
    with pytest.raises(TypeError, match=r"calibrate\(selection, mean\)"):
        study(X, mean, rule, family="binomial")
    study(rule(X, np.random.default_rng(1).binomial(3, mean), random_seed=0), mean)


def test_an_exposure_without_its_logarithm_draws_a_warning(X, rng):
    years = rng.uniform(1, 10, N)
    y = rng.poisson(years * np.exp(0.3 * X[:, 0]))
    lasso = partial(pms.lasso, X, y, family="quasipoisson", random_seed=0)
    with pytest.warns(pms.SelectiveWarning, match="its logarithm fits y far better"):
        lasso(offset=years)
    assert 0 in lasso(offset=np.log(365 * years)).selected


def test_sampling_weights_need_the_sandwich(X, rng):
    y, weights = X[:, 0] > rng.logistic(size=N), rng.uniform(500, 2000, N)
    lasso = partial(pms.lasso, X, y, family="binomial", sample_weight=weights, random_seed=0)
    with pytest.warns(pms.SelectiveWarning, match="If they are sampling weights"):
        lasso()
    assert 0 in lasso(covariance="sandwich").selected


def test_noise_that_was_added_by_hand_cannot_be_replayed_among_clusters(X, rng):
    y, noise = rng.standard_normal(N), pms.ResponseNoise(draw=rng.standard_normal(N))
    polyhedral = partial(pms.polyhedral, X, y, clusters=SITE, sigma=1.0, randomization=noise)
    with pytest.raises(ValueError, match="Pass a rule instead"):
        polyhedral(X[:, :1].T, 100.0)
    assert polyhedral(rule=lambda *_: ([0], X[:, :1].T, 100.0)).selected == [0]
