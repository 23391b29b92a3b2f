"""Selective of a normal response, against dense formulas and simulated normalisers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pm_selective as pms
from tests.distributions.test_normal import (
    CASES,
    SIGMA,
    N,
    dense_case,
    dense_log_h,
    small_data,
    small_selection,
)
from tests.ops.compiling import PYTHON, differences, evaluate, function
from tests.support import weak_data

SPREADS = np.linspace(0.6, 1.8, N)
AR = 0.6 ** abs(np.subtract.outer(range(N), range(N))) * np.outer(SPREADS, SPREADS)


def logp(dist, selection, value, **arguments):
    return evaluate(pm.logp(pms.Selective.dist(dist, selection, **arguments), value))


def draw(dist, selection, count):
    return pm.draw(pms.Selective.dist(dist, selection, size=count), random_seed=0, mode=PYTHON)


def normal(mu, cov):
    if np.ndim(cov) == 2:
        return pm.MvNormal.dist(mu, cov), cov
    return pm.Normal.dist(mu, cov), np.diag(cov**2)


@pytest.mark.parametrize("case", ["response", "split", "gradient"])
def test_normal_is_selective_normal(case):
    selection, y = dense_case(case)[0], small_data()[1]
    sigma = pt.scalar("sigma")
    dists = [
        pms.SelectiveNormal.dist(0.3 * y, sigma, selection),
        pms.Selective.dist(pm.Normal.dist(0.3 * y, sigma), selection),
    ]
    thin, general = function([sigma], [pm.logp(each, y) for each in dists])(1.3)
    assert general == pytest.approx(thin, abs=1e-8)


@pytest.mark.parametrize("spread", [SPREADS, AR], ids=["rows", "matrix"])
@pytest.mark.parametrize("case", [c for c in CASES if c not in ("ridge", "forced", "gradient")])
def test_density_is_the_dense_formula(case, spread):
    selection, X, stage, noise_cov = dense_case(case)
    y = small_data()[1]
    dist, cov = normal(0.4 * y + 0.1, spread)
    plain, noise = stats.multivariate_normal(0.4 * y + 0.1, cov), noise_cov(1.0)
    if case == "split" and spread.ndim == 2:
        seen = stats.multivariate_normal(plain.mean[3:], cov[3:, 3:]).logpdf(y[3:])
        with pytest.warns(pms.SelectiveWarning, match="3 unseen rows given the others"):
            assert logp(dist, selection, y) == pytest.approx(plain.logpdf(y) - seen)
        return
    noise = X.T @ cov @ X / 3 if case == "split" else noise
    overall = dense_log_h(stage, X.T @ plain.mean, noise + X.T @ cov @ X)
    expected = plain.logpdf(y) + dense_log_h(stage, X.T @ y, noise) - overall
    assert logp(dist, selection, y) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("spread", [SPREADS, AR], ids=["rows", "matrix"])
@pytest.mark.parametrize("fraction", [0.8, None])
def test_normaliser_and_draws_are_those_of_simulated_selections(fraction, spread):
    """With both columns selected, the lasso's signs are those of a linear function."""
    (X, y), rng = small_data(2), np.random.default_rng(7)
    selection = small_selection(fraction and pms.ResponseNoise(fraction), 2, random_seed=1)
    mu, signs = X @ [0.4, -0.3], selection.signs
    dist, cov = normal(mu, spread)

    def chosen(responses):
        seen = responses + 0.5 * SIGMA * bool(fraction) * rng.standard_normal(responses.shape)
        return np.all((seen @ X - N * 0.3 * signs) @ np.linalg.inv(X.T @ X) * signs > 0, axis=1)

    responses = rng.multivariate_normal(mu, cov, 100_000)
    kept = chosen(responses)
    chance = chosen(np.tile(y, (20_000, 1))).mean() / kept.mean()
    expected = stats.multivariate_normal(mu, cov).logpdf(y) + np.log(chance)
    assert logp(dist, selection, y) == pytest.approx(expected, abs=4 / np.sqrt(kept.sum()))
    draws = draw(dist, selection, 3000)
    for direction in (*X.T, np.ones(N)):
        assert stats.ks_2samp(draws @ direction, responses[kept] @ direction).pvalue > 1e-3


@pytest.mark.parametrize("case", ["split", "two looks"])
def test_draws_and_gradient_with_a_sigma_for_each_row(case):
    selection, y = dense_case(case)[0], small_data()[1]
    here, there = pm.Normal.dist(0.2 * y, SPREADS), pm.Normal.dist(0.3 * y, 0.95 * SPREADS)
    draws = draw(here, selection, 1500)
    ratios = np.exp(np.subtract(*(logp(d, selection, draws, n_points=64) for d in (there, here))))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.07

    point, at = pt.vector("point"), np.array([0.2, 0.8])
    dist = pms.Selective.dist(
        pm.Normal.dist(point[0] * y, SPREADS ** point[1]), selection, n_points=4096
    )
    both = function([point], [density := pm.logp(dist, y), pt.grad(density, point)])
    np.testing.assert_allclose(both(at)[1], differences(lambda x: both(x)[0], at, 1e-5), atol=3e-3)


@pytest.mark.parametrize(
    "randomization", [pms.ResponseNoise(), pms.GradientNoise(), None, "holdout", "holdout split"]
)
def test_weights_and_an_offset_are_a_change_of_units(randomization):
    (X, y), weights, offset = small_data(), SPREADS**2 / np.mean(SPREADS**2), np.cos(np.arange(N))
    root, settings = np.sqrt(weights), {"sigma": SIGMA, "intercept": False, "random_seed": 0}

    def select(*data, **rows):
        if isinstance(randomization, str):
            division = pms.Split(0.5) if "split" in randomization else pms.ResponseNoise()
            return pms.holdout(
                lambda X, y, **_: [0], *data, randomization=division, **settings, **rows
            )
        more = {"penalty": 0.3, "standardize": False, "randomization": randomization}
        return pms.lasso(*data, **more, **settings, **rows)

    weighted = select(X, y + offset, sample_weight=weights, offset=offset)
    scaled, mus = select(X * root[:, None], y * root), np.array([0.4 * y, -0.2 * y + 0.1])
    expected = logp(pm.Normal.dist(mus * root, 1.2), scaled, y * root)
    thin = pms.SelectiveNormal.dist(mus + offset, 1.2, weighted)
    general = pms.Selective.dist(pm.Normal.dist(mus + offset, 1.2 / root), weighted)
    unseen = weighted._record.unseen_rows
    jacobian = np.log(root if unseen is None else root[unseen]).sum()
    for dist in (thin, general):
        np.testing.assert_allclose(
            evaluate(pm.logp(dist, y + offset)), expected + jacobian, atol=3e-3
        )
    draws = pm.draw(
        pms.SelectiveNormal.dist(mus[0] + offset, 1.2, weighted, size=2000),
        mode=PYTHON,
        random_seed=1,
    )
    others = draw(pm.Normal.dist(mus[0] * root, 1.2), scaled, 2000)
    assert stats.ks_2samp((draws - offset) * root @ X[:, 0], others @ X[:, 0]).pvalue > 1e-3


def test_noise_that_is_shared_within_clusters():
    (X, y), clusters = weak_data(), np.arange(len(weak_data()[1])) // 2
    settings = {"penalty": 0.12, "intercept": False, "standardize": False, "random_seed": 0}
    selection = pms.lasso(X, y, clusters=clusters, randomization=pms.ResidualNoise(), **settings)
    (query,) = selection._record.queries
    reach, mu, cov = (
        query.noise.reach(X),
        0.3 * y,
        np.eye(len(y)) + np.equal.outer(clusters, clusters),
    )
    noisy = X.T @ (y + query.noise.values)
    stage = (
        query.directions,
        noisy - query.directions @ query.variables.value,
        query.variables.lower,
    )
    expected = stats.multivariate_normal(mu, cov).logpdf(y) + dense_log_h(
        stage, X.T @ y, reach.T @ reach
    )
    expected -= dense_log_h(stage, X.T @ mu, reach.T @ reach + X.T @ cov @ X)
    assert selection.selected
    assert logp(pm.MvNormal.dist(mu, cov), selection, y) == pytest.approx(expected, abs=5e-3)


def test_after_cross_validation_it_is_the_likelihood_of_the_estimates():
    X, y = weak_data()
    selection = pms.lasso(
        X, y, penalty="cv", sigma=1, randomization=pms.ResponseNoise(), random_seed=2
    )
    event, centred = selection.event(), (X - X.mean(axis=0))[:, selection.selected]
    betas = event.estimate * np.array([[1.0], [0.0], [-2.0]])
    rows = logp(pm.Normal.dist(y.mean() + betas @ centred.T, 1.0), selection, y, n_points=4096)
    estimates = pms.SelectiveMvNormal.dist(betas, event, n_points=4096)
    assert np.ptp(rows - evaluate(pm.logp(estimates, event.estimate))) < 0.02 < np.ptp(rows)


def held_out(division):
    return pms.holdout(lambda X, y: [0], *small_data(), randomization=division, sigma=SIGMA)


def test_any_independent_rows_after_a_split():
    y, selection = small_data()[1], held_out(pms.Split(rows=np.arange(7)))
    dist = pm.StudentT.dist(4, mu=0.5, sigma=SPREADS)
    reference = stats.t(4, 0.5, SPREADS[7:])
    assert logp(dist, selection, y) == pytest.approx(reference.logpdf(y[7:]).sum())
    assert logp(dist, selection, y + 1) == -np.inf
    draws = draw(dist, selection, 400)
    assert np.all(draws[:, :7] == y[:7])
    assert stats.kstest(reference.cdf(draws[:, 7:]).ravel(), "uniform").pvalue > 1e-3
    censored = pm.Censored.dist(pm.Normal.dist(0, 1), None, y[7:].max())
    expected = np.sum(
        np.where(y[7:] == y[7:].max(), stats.norm.logsf(y[7:]), stats.norm.logpdf(y[7:]))
    )
    assert logp(censored, selection, y) == pytest.approx(expected)


def test_dependent_rows_are_taken_given_what_was_seen():
    y, z = small_data()[1], np.random.default_rng(8).standard_normal(N)
    for division, view, seen, noise in [
        (pms.Split(rows=np.arange(7)), np.eye(N)[:7], y[:7], 0.0),
        (pms.ResponseNoise(0.8, draw=z), np.eye(N), y + 0.5 * SIGMA * z, 0.25 * SIGMA**2),
    ]:
        gain = AR @ view.T @ np.linalg.inv(view @ AR @ view.T + noise * np.eye(len(view)))
        free = slice(0 if noise else 7, None)
        given = stats.multivariate_normal((gain @ seen)[free], (AR - gain @ view @ AR)[free, free])
        dist, selection = pm.MvNormal.dist(np.zeros(N), AR), held_out(division)
        assert logp(dist, selection, y) == pytest.approx(given.logpdf(y[free]))
        white = given.cov_object.whiten(draw(dist, selection, 500)[:, free] - given.mean)
        assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_refusals_name_what_works():
    selection, split = dense_case("response")[0], held_out(pms.Split(rows=np.arange(7)))
    series = pm.AR.dist([0.5], 1.0, init_dist=pm.Normal.dist(), shape=N)
    for dist, chosen, message in [
        (pm.StudentT.dist(3), selection, r"pm.Gamma.*pm.Normal.dist\(mu, sigma /"),
        (pm.Laplace.dist(0, 1), selection, "pm.Normal or pm.MvNormal.*Laplace.*holdout"),
        (pm.Poisson.dist(1), selection, "gaussian.*pm.Normal or pm.MvNormal"),
        (series, split, "depend on each other.*MvNormal"),
    ]:
        with pytest.raises(pms.UnsupportedError, match=message):
            pms.Selective.dist(dist, chosen)
    for dist in (
        pm.Normal.dist(np.zeros(5)),
        pm.Normal.dist(shape=5),
        pm.Laplace.dist(np.zeros(5), 1),
    ):
        with pytest.raises(ValueError, match="must have 12 entries"):
            pms.Selective.dist(dist, split)
    with pytest.raises(TypeError, match=r"\.dist\(\)"):
        pms.Selective.dist(pm.Normal, selection)
    with pm.Model(), pytest.raises(ValueError, match="already registered"):
        pms.Selective("y", pm.Normal("x"), selection)
    with pytest.raises(ValueError, match=r"already.*combine"):
        pms.Selective.dist(pms.SelectiveNormal.dist(0, 1, selection), selection)
