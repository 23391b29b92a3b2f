"""The pointwise terms, against integrals of the joint density over one row at a time."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import special, stats
from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.distributions.test_normal import N, dense_case, small_data, small_selection
from tests.distributions.test_selective import AR, SPREADS, held_out, logp
from tests.ops.compiling import PYTHON, evaluate
from tests.support import weak_data

X, Y = small_data()
SLOPES, SIGMAS = np.array([0.7, -0.2, 0.4]), np.array([0.7, 1.4, 1.0])
ROWS = [0, 5, 11]


@pytest.fixture(autouse=True)
def without_compiler():
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        yield


def as_posterior(**draws):
    """One chain of these draws."""
    named = {
        name: (("chain", "draw", *(f"{name}_{k}" for k in range(1, np.ndim(each)))), [each])
        for name, each in draws.items()
    }
    dataset = xr.Dataset(named, {"chain": [0], "draw": range(len(next(iter(draws.values()))))})
    if int(pm.__version__[0]) > 5:
        return xr.DataTree.from_dict({"posterior": dataset})
    return az.InferenceData(posterior=dataset)


def terms_of(model, name="y", **draws):
    idata = pms.compute_log_likelihood(as_posterior(**draws), model=model, progressbar=False)
    return idata["log_likelihood"][name].values[0]


def by_quadrature(joint, y, row, values):
    """``joint`` takes a stack of responses, and the values are evenly spaced."""
    moved = np.tile(y, (len(values) + 1, 1))
    moved[1:, row] = values
    densities = joint(moved)
    return densities[0] - special.logsumexp(densities[1:]) - np.log(values[1] - values[0])


@pytest.mark.parametrize(
    ("case", "form"),
    [
        ("response", "one"),
        ("split", "one"),
        ("gradient", "matrix"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("wide", "one"), ("two looks", "rows"), ("forced", "one")]
        ),
    ],
)
def test_normal_terms_are_integrals_over_a_row(case, form):
    selection = dense_case(case)[0]
    y = selection.response

    def plain(slope, sigma):
        if form == "matrix":
            return pm.MvNormal.dist(slope * X[:, 0], sigma**2 * AR)
        return pm.Normal.dist(slope * X[:, 0], sigma * SPREADS if form == "rows" else sigma)

    with pm.Model() as model:
        pms.Selective("y", plain(pm.Flat("b"), pm.HalfFlat("s")), selection, observed=y)
    found = terms_of(model, b=SLOPES, s=SIGMAS)
    assert found.shape == (3, N)
    for draw, row in enumerate(ROWS):
        dist, grid = plain(SLOPES[draw], SIGMAS[draw]), np.linspace(-9, 9, 73)
        expected = by_quadrature(lambda v, d=dist: logp(d, selection, v, n_points=64), y, row, grid)
        assert found[draw, row] == pytest.approx(expected, abs=5e-3)


def test_without_noise_a_row_keeps_to_where_the_lasso_selects_the_same():
    selection = small_selection(None, penalty=0.45)
    with pm.Model() as model:
        pms.SelectiveNormal("y", pm.Flat("b") * X[:, 0], 1.5, selection, observed=Y)
    found, grid = terms_of(model, b=SLOPES), np.linspace(-8, 8, 801)
    for row in ROWS:
        moved = np.tile(Y, (len(grid) + 1, 1))
        moved[1:, row] = grid
        signs = np.sign(Lasso(0.45, fit_intercept=False, tol=1e-9).fit(X, moved.T).coef_)
        law, same = stats.norm(SLOPES[0] * X[row, 0], 1.5), np.all(signs[1:] == signs[0], axis=1)
        expected = law.logpdf(Y[row]) - np.log(law.pdf(grid[same]).sum() * 0.02)
        assert found[0, row] == pytest.approx(expected, abs=0.01)
    assert np.max(found[0] - stats.norm.logpdf(Y, SLOPES[0] * X[:, 0], 1.5)) > 0.1


@pytest.mark.parametrize("sigma", [0.9, None])
def test_after_holdout_with_noise_and_a_free_sigma(sigma):
    z = np.random.default_rng(8).standard_normal(N)
    noise = pms.ResponseNoise(0.8, draw=z)
    selection = pms.holdout(lambda X, y: [0], X, Y, randomization=noise, sigma=sigma)
    with pm.Model() as model:
        pms.SelectiveNormal("y", pm.Flat("b") * X[:, 0], pm.HalfFlat("s"), selection, observed=Y)
    seen, mu, spread = Y + 0.5 * selection.sigma * z, np.outer(SLOPES, X[:, 0]), SIGMAS[:, None]
    share = spread**2 / (spread**2 + (0.5 * (sigma or spread)) ** 2)
    expected = stats.norm.logpdf(Y, mu + share * (seen - mu), spread * np.sqrt(1 - share))
    np.testing.assert_allclose(terms_of(model, b=SLOPES, s=SIGMAS), expected)


def test_dependent_rows_after_a_split():
    with pm.Model() as model:
        dist = pm.MvNormal.dist(pm.Flat("b") * X[:, 0], AR)
        pms.Selective("y", dist, held_out(pms.Split(rows=np.arange(7))), observed=Y)
    mu, others = SLOPES[0] * X[:, 0], np.arange(N) != 9
    expected = stats.multivariate_normal(mu, AR).logpdf(Y)
    expected -= stats.multivariate_normal(mu[others], AR[others][:, others]).logpdf(Y[others])
    assert terms_of(model, b=SLOPES)[0, 2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "level"),
    [
        ("binomial", 0.0),
        pytest.param("poisson", 1.0, marks=pytest.mark.slow),
        pytest.param("negative_binomial", 3.0, marks=pytest.mark.slow),
    ],
)
def test_count_terms_are_sums_over_a_row(family, level):
    X, rng = weak_data(40, 8)[0][:, :3], np.random.default_rng(0)

    def plain(slope):
        eta = level + slope * X[:, 0]
        if family == "binomial":
            return pm.Bernoulli.dist(logit_p=eta)
        mu = pm.math.exp(eta)
        return pm.Poisson.dist(mu) if family == "poisson" else pm.NegativeBinomial.dist(mu, 3)

    y = pm.draw(plain(0.7), random_seed=rng)
    selection = pms.lasso(X, y, family=family, random_seed=0)
    with pm.Model() as model:
        pms.Selective("y", plain(pm.Flat("b")), selection, observed=y)
    found, counts = terms_of(model, b=SLOPES), np.arange({0: 2, 1: 40, 3: 400}[level])
    for draw, row in enumerate(ROWS):
        dist = plain(SLOPES[draw])
        expected = by_quadrature(lambda v, d=dist: logp(d, selection, v), y, row, counts)
        assert found[draw, row] == pytest.approx(expected, abs=5e-3)


def test_estimates_get_a_term_each():
    values = np.array([2.5, 0.1, 3.0, 2.2])
    event = pms.winners(values, std_errors=1.0, threshold=1.96, two_sided=False).event()
    with pm.Model() as model:
        pms.SelectiveMvNormal("y", pm.Flat("b"), event, observed=event.estimate)
    expected = stats.norm.logpdf(values[[0, 2, 3]], 0.7) - stats.norm.logsf(1.96, 0.7)
    np.testing.assert_allclose(terms_of(model, b=SLOPES)[0], expected)

    for selection, points in [(dense_case("gradient")[0], 81), (small_selection(None), 8001)]:
        event = selection.event()
        with pm.Model() as model:
            pms.SelectiveMvNormal("y", pm.Flat("b"), event, observed=event.estimate)
        dist, grid = pms.SelectiveMvNormal.dist(0.7, event, n_points=64), np.linspace(-4, 4, points)
        expected = by_quadrature(lambda v, d=dist: evaluate(pm.logp(d, v)), event.estimate, 1, grid)
        assert terms_of(model, b=SLOPES)[0, 1] == pytest.approx(expected, abs=0.01)


def test_pymcs_own_call_points_to_ours_which_keeps_labels_and_other_variables():
    labels, idata = [f"r{k}" for k in range(N)], as_posterior(b=SLOPES)
    with pm.Model(coords={"row": labels}) as model:
        mu = pm.Normal("b") * X[:, 0]
        pm.Normal("y", mu, observed=pm.Data("data", Y), dims="row")
        pm.Normal("other", mu[:2], observed=[0.0, 1.0])
    with pms.adjust(model, dense_case("response")[0]) as adjusted:
        with pytest.warns(pms.SelectiveWarning, match="pms.compute_log_likelihood"):
            pm.compute_log_likelihood(idata, progressbar=False)
        with warnings.catch_warnings(record=True, action="always") as caught:
            adjusted.compile_logp(adjusted["y"]), adjusted.point_logps()
            pms.compute_log_likelihood(idata, progressbar=False)
        assert not [each for each in caught if each.category is pms.SelectiveWarning]
        with pytest.raises(ValueError, match="observed variables, got 'b'"):
            pms.compute_log_likelihood(idata, var_names=["b"])
        with pytest.raises(ValueError, match="lacks 'b'"):
            pms.compute_log_likelihood(as_posterior(c=SLOPES))
    terms = idata["log_likelihood"]
    assert list(terms["y"].coords["row"].values) == labels
    expected = stats.norm.logpdf([0, 1], np.outer(SLOPES, X[:2, 0]))
    np.testing.assert_allclose(terms["other"][0], expected)
