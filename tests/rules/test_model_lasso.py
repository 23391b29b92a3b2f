"""The lasso on a PyMC model's own likelihood."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from scipy.special import expit

import pm_selective as pms
from pm_selective.adapters.pymc_likelihood import likelihood_of
from pm_selective.fitting.smooth import Surface
from pm_selective.rules.lasso.model_sizing import held_parameters
from tests.calibration import assert_calibrated, simulate
from tests.simulations import any_model, model_posterior
from tests.support import correlated_design

N, NAMES = 150, list("abcdefgh")
UNITS = np.array([1.0, 10.0, 0.1, 1.0, 1000.0, 1.0, 1.0, 0.01])
Z = correlated_design(N, 8)
X = pd.DataFrame((Z + 2) * UNITS, columns=NAMES)
ETA = Z[:, [0, 2, 4]] @ [0.7, -0.5, 0.4]
RNG = np.random.default_rng(1)
RESPONSES = {
    "binomial": RNG.binomial(1, expit(ETA)),
    "poisson": RNG.poisson(np.exp(ETA)),
    "gaussian": ETA + 2 * RNG.standard_normal(N),
}
Y = RESPONSES["binomial"]


@cache
def glm(family):
    with pm.Model(coords={"feature": NAMES}) as model:
        eta = pm.Normal("alpha") + pm.Data("X", X) @ pm.Normal("beta", dims="feature")
        model_posterior.observe(family, eta, RESPONSES[family], sigma=2.0)
    return model


def assert_same(ours, theirs, method="exact"):
    assert ours.selected == theirs.selected
    assert 0 < len(ours.selected) < len(NAMES)
    np.testing.assert_allclose(ours.lasso_coefficients, theirs.lasso_coefficients, rtol=1e-5)
    np.testing.assert_allclose(ours.summary(method), theirs.summary(method), rtol=1e-4)


@pytest.mark.parametrize(
    "family",
    ["binomial", *(pytest.param(each, marks=pytest.mark.slow) for each in ("poisson", "gaussian"))],
)
def test_it_is_the_lasso_of_a_glm(family):
    """With a constant sigma the loss is that of least squares over sigma squared."""
    given = {"sigma": 2.0, "penalty": 0.2} if family == "gaussian" else {"penalty": 0.05}
    theirs = pms.lasso(X, RESPONSES[family], family=family, randomization=None, **given)
    assert_same(pms.lasso(glm(family), "beta", penalty=0.05, randomization=None), theirs)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"penalty_weights": {"b": 0.0, "c": 0.5}, "positive": True},
        {"ridge": 0.05},
        {"standardize": False, "randomization": None},
        {"keep": ["b"], "randomization": None},
        pytest.param({"condition_on": "signs"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_its_arguments_and_its_noise_are_those_of_a_glm(arguments):
    arguments = {"penalty": 0.04, "random_seed": 3, **arguments}
    theirs = pms.lasso(X, Y, family="binomial", **arguments)
    assert_same(pms.lasso(glm("binomial"), "beta", **arguments), theirs)


def test_the_theory_penalty_is_that_of_a_glm_and_new_data_compile_nothing(monkeypatch):
    model = glm("binomial")
    first = pms.lasso(model, "beta", random_seed=0)
    assert first.penalty == pytest.approx(pms.lasso(X, Y, family="binomial").penalty, rel=0.02)
    monkeypatch.setattr(pytensor, "function", None)
    pm.set_data({"response": 1 - Y[:100], "X": X[:100]}, model)
    try:
        ours = pms.lasso(model, "beta", penalty=0.05, random_seed=0)
    finally:
        pm.set_data({"response": Y, "X": X}, model)
    theirs = pms.lasso(X[:100], 1 - Y[:100], family="binomial", penalty=0.05, random_seed=0)
    assert_same(ours, theirs)


@pytest.mark.slow
def test_it_is_an_ordinary_selection(tmp_path):
    selection = pms.lasso(glm("binomial"), "beta", keep="h", random_seed=0)
    table = selection.summary("exact")
    assert "h" in table.index
    assert "asymptotic" in selection.guarantee
    selection.save(tmp_path / "selection.nc")
    pd.testing.assert_frame_equal(pms.load(tmp_path / "selection.nc").summary("exact"), table)
    contrast = selection.summary("exact", target={"gap": {"a": 1, "c": -1}})
    naive = table["naive_estimate"]
    assert contrast["naive_estimate"].item() == pytest.approx(naive["a"] - naive["c"])
    for target in ("full", ["a"], np.ones((1, 8))):
        with pytest.raises(pms.UnsupportedError, match="holds one fit"):
            selection.summary("exact", target=target)
    for use in (pms.calibrate, lambda it: it.predict(X), lambda it: pms.combine(it, it)):
        with pytest.raises(pms.UnsupportedError, match="model"):
            use(selection)


@pytest.mark.slow
def test_the_sandwich_is_that_of_statsmodels():
    sm = pytest.importorskip("statsmodels.api")
    labels = np.arange(N) // 3
    selection = pms.lasso(glm("poisson"), "beta", clusters=labels, random_seed=0)
    fit = sm.Poisson(RESPONSES["poisson"], sm.add_constant(X[selection.selected])).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": labels, "use_correction": False}
    )
    widening = np.sqrt(50 / (49 - len(selection.selected)))
    table = selection.summary("exact")
    np.testing.assert_allclose(table["naive_estimate"], fit.params[1:], rtol=1e-6)
    np.testing.assert_allclose(table["naive_std_error"], widening * fit.bse[1:], rtol=1e-5)
    assert "49 degrees" in selection.guarantee


@pytest.mark.slow
def test_a_horseshoe_and_a_custom_density_select_as_the_plain_model_does():
    with pm.Model(coords={"feature": NAMES}) as model:
        scales = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("lam", 1, dims="feature")
        beta = pm.Deterministic("beta", pm.Normal("z", dims="feature") * scales, dims="feature")
        eta = pm.Normal("alpha", 3, 0.1) + X.to_numpy() @ beta
        pm.CustomDist("y", eta, logp=lambda y, eta: y * eta - pt.softplus(eta), observed=Y)
    plain = pms.lasso(glm("binomial"), "beta", random_seed=0)
    assert_same(pms.lasso(model, "beta", random_seed=0), plain)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("student", {"nu", "sigma"}),
        ("zero_inflated", {"psi"}),
    ],
)
def test_scales_are_held_and_intercepts_are_free(name, held):
    case = any_model.CASES[name]
    features, y = any_model.data(case, np.random.default_rng(0))
    found = likelihood_of(any_model.model_of(case, features, y), ["beta"])
    surface = Surface(found, found.start, found.size, found.constrained, found.owners)
    null = surface.refit(found.start, np.arange(0))
    assert {found.owners[j] for j in held_parameters(found, surface, null)} == held


@pytest.mark.slow
def test_a_wide_model_keeps_its_scale_and_is_calibrated():
    analyse = any_model.analysis(any_model.CASES["wide"])
    rng = np.random.default_rng(0)
    features, y = any_model.data(any_model.CASES["wide"], rng)
    selection = analyse(np.random.default_rng(0))[0]
    assert len(selection.selected) < 12

    def loss(point):
        mean = point[-2] + features[:, selection.selected] @ point[:-2]
        return -stats.t.logpdf(y, 4, mean, np.exp(point[-1])).sum()

    best = optimize.minimize(loss, np.zeros(len(selection.selected) + 2)).x
    np.testing.assert_allclose(selection.summary("naive")["estimate"], best[:-2], atol=1e-4)
    assert_calibrated(simulate(analyse, ["exact"], 120), slack=0.01)


@pytest.mark.slow
def test_several_names_and_observed_variables():
    """Two responses with coefficients of their own give the two lassos side by side."""
    with pm.Model(coords={"feature": NAMES}) as model:
        beta, gamma = (pm.Normal(name, dims="feature") for name in ("beta", "gamma"))
        pm.Bernoulli("y", logit_p=pm.Normal("a") + Z @ beta, observed=Y)
        pm.Poisson("k", pt.exp(pm.Normal("b") + Z @ gamma), observed=RESPONSES["poisson"])
    plain = {"penalty": 0.06, "randomization": None, "standardize": False}
    both = pms.lasso(model, ["beta", "gamma"], **plain).summary("exact")
    for name, family in (("beta", "binomial"), ("gamma", "poisson")):
        one = pms.lasso(Z, RESPONSES[family], family=family, **plain).summary("exact")
        rows = [f"{name}[{NAMES[j]}]" for j in one.index]
        np.testing.assert_allclose(both.loc[rows], one, rtol=1e-4)


def _discrete(eta):
    return eta * pm.Bernoulli("switch", 0.5)


def _centred(eta):
    return eta + pm.Normal("u", 0, pm.HalfNormal("tau"), shape=10)[np.arange(N) % 10]


def _not_centred(eta):
    return eta + (pm.HalfNormal("tau") * pm.Normal("u", shape=3))[np.arange(N) % 3]


def _potential(eta):
    pm.Potential("more", -eta.sum())
    return eta


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_discrete, "discrete latent variable 'switch'"),
        (_centred, "'u' are group effects.*from_posterior"),
        (_potential, "potential 'more'"),
        (lambda eta: pm.Normal("other") + 0 * Z[:, 0], "No observed variable depends on 'beta'"),
        pytest.param(
            lambda eta: eta + pm.Normal("twin"),
            "'alpha', 'twin' are not identified",
            marks=pytest.mark.slow,
        ),
        pytest.param(_not_centred, "from_posterior", marks=pytest.mark.slow),
    ],
)
def test_models_without_a_plain_fit_are_refused(change, message):
    with pm.Model() as model:
        eta = change(pm.Normal("alpha") + Z @ pm.Normal("beta", shape=8))
        pm.Normal("y", eta, observed=RESPONSES["gaussian"])
    with pytest.raises((ValueError, pms.UnsupportedError), match=message):
        pms.lasso(model, "beta")


def test_separation_is_refused():
    model = glm("binomial")
    pm.set_data({"response": (Z[:, 1] > 0).astype(int)}, model)
    try:
        with pytest.raises(ValueError, match=r"does not converge in .*'b'"):
            pms.lasso(model, "beta", randomization=None)
    finally:
        pm.set_data({"response": Y}, model)


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("betas", {}, "no free or deterministic variable 'betas'.*'beta'"),
        (None, {}, "the name of its coefficients"),
        ("beta", {"penalty": "cv"}, "folds of rows"),
        ("beta", {"family": "poisson"}, "takes no family"),
        ("beta", {"randomization": pms.Split(0.8)}, "GradientNoise"),
        ("beta", {"clusters": [1, 2]}, "each of the 150 rows"),
        ("beta", {"keep": "z"}, "unknown columns"),
    ],
)
def test_bad_arguments_are_refused(name, arguments, message):
    with pytest.raises((TypeError, ValueError, pms.UnsupportedError), match=message):
        pms.lasso(glm("binomial"), name, **arguments)
