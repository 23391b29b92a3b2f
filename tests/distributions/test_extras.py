"""Bambi and JAX, where they are installed."""

import subprocess
import sys
import warnings
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pm_selective as pms
from tests.distributions.test_log_likelihood import as_posterior
from tests.ops.compiling import PYTHON, function
from tests.support import ROOT

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"dose (mg)": RNG.normal(2, 1, 60), "site": ["east", "west"] * 30, "mu": RNG.normal(size=60)}
)
ETA = 0.6 * (DATA["dose (mg)"] - 2) + 1.2 * (DATA["site"] == "west") - 0.6
DATA["a y"] = ETA + 0.5 * RNG.standard_normal(60)


def needs(*extras):
    missing = not all(map(find_spec, extras))
    return pytest.mark.skipif(missing, reason=f"needs {extras}")


def test_formula_has_plain_names():
    selection = pms.lasso(DATA, "a y", penalty=1e-4, random_seed=0)
    formula, data = selection.to_formula()
    assert formula == "a_y ~ dose_mg + site_west + mu_"
    np.testing.assert_allclose(data, np.column_stack([selection.design, DATA["a y"]]))
    bare = pms.lasso(DATA.iloc[:, [0]].to_numpy(), ETA, intercept=False, sigma=1, penalty=1e-4)
    assert bare.to_formula()[0] == "y ~ 0 + x0"
    assert pms.lasso(DATA, "a y", penalty=50.0).to_formula()[0] == "a_y ~ 1"


def test_formula_warns_of_the_weights_that_it_leaves_out():
    weights = 1 + np.arange(len(DATA)) % 3
    with pytest.warns(pms.SelectiveWarning, match="holds no weights"):
        pms.lasso(DATA, "a y", sample_weight=weights, random_seed=0).to_formula()
    counted = pms.lasso(
        DATA.iloc[:, [0]], weights // 2, trials=weights, family="binomial", penalty=9.0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert counted.to_formula()[0] == "p(y, trials) ~ 1"


@pytest.mark.slow
@needs("bambi")
@pytest.mark.parametrize(
    "family", ["gaussian", "bernoulli", "binomial", "poisson", "negativebinomial"]
)
def test_bambi_model_is_adjusted_whenever_it_is_built(family):
    bambi, rng, trials = import_module("bambi"), np.random.default_rng(1), np.arange(60) % 3 + 1
    y, settings = {
        "gaussian": (DATA["a y"], {}),
        "bernoulli": (ETA + rng.logistic(size=60) > 0, {"family": "binomial"}),
        "binomial": (
            rng.binomial(trials, stats.logistic.cdf(ETA)),
            {"family": "binomial", "trials": trials},
        ),
        "poisson": (
            rng.poisson(trials * np.exp(ETA)),
            {"family": "poisson", "offset": np.log(trials)},
        ),
        "negativebinomial": (rng.poisson(np.exp(ETA)), {"family": "negative_binomial"}),
    }[family]
    selection = pms.lasso(DATA.iloc[:, :3], y, penalty=0.05, random_seed=0, **settings)
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        model = bambi.Model(*selection.to_formula(), family=family)
        adjusted = pms.adjust(model, selection)
        adjusted.set_priors({"Intercept": bambi.Prior("Laplace", mu=0, b=1)})
        adjusted.build()
        model.build()
        ours, theirs = adjusted.backend.model, model.backend.model
        assert "Laplace" in ours.str_repr() and "Laplace" not in theirs.str_repr()
        point = theirs.initial_point()
        found, expected, plain = (
            each.compile_logp(each.observed_RVs)(point)
            for each in (ours, pms.adjust(theirs, selection), theirs)
        )
    assert found == pytest.approx(expected) and abs(found - plain) > 0.1
    with pytest.raises(ValueError, match="already"):
        pms.adjust(adjusted, selection)


def test_formula_avoids_the_names_that_a_posterior_reserves():
    names = ["chain", "draw", "sample", "samples", "time_offset"]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 5)), columns=names)
    formula, _ = pms.lasso(X, X.sum(axis=1).to_numpy() + ETA, penalty=1e-4).to_formula()
    assert formula == "y ~ chain_ + draw_ + sample_ + samples_ + time_offset_"


@pytest.mark.slow
@needs("bambi")
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")
def test_bambi_finds_groups_predicts_new_rows_and_labels_the_unseen():
    bambi, group, rng = import_module("bambi"), np.arange(60) // 10, np.random.default_rng(0)
    split = pms.Split(rows=np.arange(0, 60, 2))
    selection = pms.holdout(lambda X, y: [0, 1], DATA, "a y", randomization=split)
    formula, data = selection.to_formula()
    draws = {name: rng.uniform(0.5, 1, 2) for name in ("Intercept", *data.columns[:2], "sigma")}
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        grouped = bambi.Model(f"{formula} + (dose_mg|group)", data.assign(group=group))
        found = pms.adjust(grouped, selection).backend.model
        grouped.build()
        named, fixed = (
            pms.adjust(grouped.backend.model, selection, random_effects=names)
            for names in (["1|group", "dose_mg|group"], [])
        )
        logps = [each.compile_logp()(found.initial_point()) for each in (found, named, fixed)]
        assert logps[0] == pytest.approx(logps[1]) != logps[2]

        adjusted, idata = pms.adjust(bambi.Model(formula, data), selection), as_posterior(**draws)
        pms.compute_log_likelihood(idata, model=adjusted)
    assert "Adjusted for a selection" in str(adjusted)
    mean = draws["Intercept"][0] + data.iloc[:, :2] @ [draws[name][0] for name in data.columns[:2]]
    for rows in (DATA, selection.transform(DATA), data):
        new = adjusted.predict(idata, data=rows.head(3), inplace=False)["posterior"]["mu"]
        np.testing.assert_allclose(new[0, 0], mean[:3])
    expected = stats.norm.logpdf(DATA["a y"], mean, draws["sigma"][0])[1::2]
    np.testing.assert_allclose(idata["log_likelihood"]["a_y"][0, 0], expected)
    adjusted.predict(idata, kind="response")
    for name in ("log_likelihood", "posterior_predictive"):
        np.testing.assert_array_equal(idata[name]["__obs__"], np.arange(1, 60, 2))


@pytest.mark.slow
@needs("jax")
@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
def test_jax_checks_the_data_and_refuses_to_draw():
    x, y = DATA["mu"].to_numpy(), DATA["a y"].to_numpy()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * x, observed=pm.Data("response", y))
    adjusted = pms.adjust(model, pms.holdout(lambda X, y: [0], x[:, None], y, random_seed=0))
    logp, point = adjusted.compile_logp(mode="JAX"), {"b": 0.3}
    assert logp(point) == pytest.approx(adjusted.compile_logp(mode=PYTHON)(point))
    with pytest.raises(pms.UnsupportedError, match="no draws under JAX"):
        pm.draw(adjusted["y"], mode="JAX")
    adjusted.set_data("response", y[::-1].copy())
    with pytest.raises(Exception, match="not the response"):
        np.asarray(logp(point))


def densities(point):
    """Between them they hold every Op."""
    X, y = DATA[["dose (mg)", "mu"]].to_numpy() - [2, 0], DATA["a y"].to_numpy()
    mu, counts = X @ point[:2], np.round(np.exp(y))
    normal = pms.lasso(X, y, penalty=0.01, randomization=pms.GradientNoise(), random_seed=0)
    counted, event = pms.lasso(X, counts, family="poisson", random_seed=0), normal.event()
    spread = pt.exp(point[2])
    return [
        pm.logp(pms.SelectiveNormal.dist(mu, spread, normal), y),
        pm.logp(pms.Selective.dist(pm.MvNormal.dist(mu, spread * np.eye(60) + 0.1), normal), y),
        pm.logp(pms.Selective.dist(pm.NegativeBinomial.dist(pt.exp(mu), spread), counted), counts),
        pm.logp(pms.SelectiveMvNormal.dist(point[:2], event, normalizer="barrier"), event.estimate),
        pm.logp(pms.SoftTruncatedNormal.dist(point[:2], spread, 0.5, noise=0.3), 1.0).sum(),
        pm.logcdf(pms.SoftTruncatedNormal.dist(point[:2], spread, 0.5, noise=0.3), 1.0).sum(),
        pm.logp(pms.TruncatedMvNormal.dist(point[:2], np.eye(2) + 0.3, 0), np.ones((3, 2))).sum(),
    ]


@pytest.mark.slow
@needs("jax")
def test_jax_gives_the_same_densities_and_gradients():
    from pymc.sampling.jax import get_jaxified_graph

    jax, point, at = (
        import_module("jax"),
        pt.vector("point", shape=(3,)),
        np.array([0.3, -0.1, 0.2]),
    )
    terms = pt.stack(densities(point))
    total = terms @ np.linspace(1, 2, 7)
    expected = function([point], [terms, pt.grad(total, point)])(at)
    compiled = get_jaxified_graph([point], [total, terms])
    (_, values), gradient = jax.jit(jax.value_and_grad(compiled, has_aux=True))(at)
    np.testing.assert_allclose(values, expected[0], rtol=1e-8)
    np.testing.assert_allclose(gradient, expected[1], rtol=1e-6)


@pytest.mark.slow
@needs("numpyro", "blackjax", "nutpie")
def test_jax_samplers_run_several_chains():
    """In a process of its own: JAX fixes its devices on first use, and does not survive a fork."""
    subprocess.run(
        [sys.executable, "-m", "tests.simulations.jax_samplers"], cwd=ROOT, check=True, timeout=900
    )
