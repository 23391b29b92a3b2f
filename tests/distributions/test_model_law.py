"""`adjust` after the lasso on a model's own likelihood."""

import runpy
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pm_selective as pms
from tests.simulations import model_posterior
from tests.support import ROOT

pytestmark = pytest.mark.slow

N = 200
X = np.random.default_rng(0).standard_normal((N, 3))
X = np.linalg.qr(X - X.mean(axis=0))[0] * np.sqrt(N)
Y = 0.17 * X[:, 1] + np.random.default_rng(1).standard_normal(N)
DRAW, PENALTY = np.array([0.1, 0.3, -0.2]), (X[:, 1] @ Y - 0.2 * np.sqrt(N)) / N


def normal(features=X, y=Y, sigma=1.0):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 5, shape=features.shape[1])
        mean = pm.Normal("alpha", 0, 5) + pm.Data("X", features) @ beta
        pm.Normal("y", mean, sigma, observed=pm.Data("response", y))
    return model


@cache
def selected():
    model = normal()
    noise = pms.GradientNoise(0.8, draw=DRAW)
    selection = pms.lasso(model, "beta", penalty=PENALTY, randomization=noise)
    assert selection.selected == [1]
    return model, selection, pms.adjust(model, selection)


def test_the_adjustment_is_the_chance_of_passing_the_penalty():
    """With orthogonal columns, one enters if its noisy score passes the penalty."""
    model, selection, adjusted = selected()
    again = pms.adjust(normal(X[:, [1]]), selection)
    for each, name in ((adjusted, "beta_selected"), (again, "beta")):
        potential = each.compile_logp(each.potentials)
        for beta in (-0.3, 0.05, 0.4):
            chance = stats.norm.logsf(N * PENALTY, N * beta, np.sqrt(N * 1.25))
            assert potential({name: [beta], "alpha": 0.3}) == pytest.approx(-chance, abs=1e-5)
    assert [rv.name for rv in model.free_RVs] == ["beta", "alpha"]


def test_the_rows_terms_are_those_given_the_other_rows_and_the_selection():
    _, _, adjusted = selected()
    draws = {
        "beta_selected": (("chain", "draw", "k"), [[[0.1]]]),
        "alpha": (("chain", "draw"), [[0]]),
    }
    idata = {"posterior": xr.Dataset(draws, {"chain": [0], "draw": [0]})}
    found = pms.compute_log_likelihood(idata, model=adjusted, extend_inferencedata=False)
    x, margin = X[:, 1], X[:, 1] @ Y - N * PENALTY
    # The chance of entering, and its mean over the row's own response, are normal probabilities.
    given = special.log_ndtr(margin / np.sqrt(N / 4))
    mean = special.log_ndtr((margin + x * (0.1 * x - Y)) / np.sqrt(N / 4 + x**2))
    correction = found["y"].values.ravel() - stats.norm.logpdf(Y, 0.1 * x)
    assert np.std(correction - (given - mean)) < 0.1 * np.std(given - mean)
    assert correction.sum() == pytest.approx(np.sum(given - mean), abs=0.25)


def test_another_likelihood_is_refused():
    model, selection, adjusted = selected()
    for other in (normal(y=Y + X[:, 0]), normal(X[:, [2]]), normal(X[:, :2]), normal(sigma=1.1)):
        with pytest.raises(ValueError, match="not the one that selected"):
            pms.adjust(other, selection)
    with pytest.raises(ValueError, match="adjusted for a selection already"):
        pms.adjust(adjusted, selection)
    changed = pms.adjust(model, selection)
    pm.set_data({"response": Y[::-1]}, changed)
    with pytest.raises(ValueError, match="data of an adjusted model have changed"):
        changed.compile_logp(changed.potentials)(changed.initial_point())


def test_a_deterministic_is_zero_where_unselected_and_heavy_tails_do_not_run_away():
    with pm.Model(coords={"feature": list("abc")}) as model:
        z = pm.Normal("z", dims="feature")
        beta = pm.Deterministic("beta", pm.HalfNormal("tau", 50) * z, dims="feature")
        mean = pm.Normal("alpha") + pt.dot(X, beta)
        pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma"), observed=Y + 0.2 * X[:, 1])
    selection = pms.lasso(model, "beta", penalty=0.2, random_seed=0)
    assert selection.selected == ["b"]
    adjusted = pms.adjust(model, selection)
    outputs = [*adjusted.replace_rvs_by_values([adjusted["beta"]]), adjusted.datalogp]
    function = adjusted.compile_fn(outputs, inputs=adjusted.value_vars)
    rest = {"tau_log__": 0.0, "alpha": 0.0, "sigma_log__": 0.0}
    found = [function({"z": np.full(3, b), **rest}) for b in (0.2, -1.0, -10.0, -100.0)]
    np.testing.assert_array_equal(found[0][0], [0, 0.2, 0])
    assert np.all(np.diff([each[1] for each in found]) < -5)


def test_a_normal_model_with_correlated_columns_left_out_has_the_exact_density():
    features, y = model_posterior.data("gaussian", 100, 10, np.random.default_rng([100, 0]))
    model = model_posterior.model_of("gaussian", features, y)
    ours, noise = pms.lasso(model, "beta", random_seed=0), pms.GradientNoise(0.8)
    theirs = pms.lasso(
        features, y, penalty=ours.penalty, sigma=1.0, randomization=noise, random_seed=0
    )
    assert 0 < len(ours.selected) < 10 and ours.selected == theirs.selected
    small = model_posterior.model_of("gaussian", features[:, ours.selected], y)
    points = 0.2 * np.random.default_rng(0).standard_normal((5, len(ours.selected) + 1))
    exact, found = (
        model_posterior.log_density(pms.adjust(*pair))(points)
        for pair in ((small, theirs), (model, ours))
    )
    assert np.ptp(exact - found) < 0.02


def test_posterior_means_are_close_to_the_saddlepoint_ones():
    features, y = model_posterior.data("binomial", 400, 10, np.random.default_rng([400, 0]))
    model = model_posterior.model_of("binomial", features, y)
    error, naive, _ = model_posterior.errors("binomial", model, features, y, 0, draws=1500)
    assert error < 0.12 < naive / 2


def test_the_example_of_an_ordinal_outcome():
    pytest.importorskip("statsmodels")
    selection, idata = runpy.run_path(str(ROOT / "examples" / "ordinal_model.py"))["main"](150)
    table, means = selection.summary(), idata["posterior"]["beta"].mean(("chain", "draw"))
    assert table.loc["selfLR", "lower"] > 0
    assert np.all(
        abs(means.sel(selection.coords).values - table["estimate"]) < table["naive_std_error"]
    )
    assert np.count_nonzero(means) == len(table) < 8
    assert idata["log_likelihood"]["party"].shape == (2, 150, 944)
    assert not idata["sample_stats"]["diverging"].any()
