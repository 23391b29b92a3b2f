"""The selective distributions in whole models, through PyMC's own functions."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pm_selective as pms
from tests.ops.compiling import PYTHON, differences, function
from tests.support import hiv_data, hiv_selection, weak_data


def weak_selection(X=None, **arguments):
    plain, y = weak_data()
    return pms.lasso(plain if X is None else X, y, penalty=0.15, random_seed=2, **arguments)


def response_model(selection, y):
    with pm.Model(coords=selection.coords) as model:
        alpha = pm.Normal("alpha", 0, 10)
        beta = pm.Normal("beta", 0, 2, dims="feature")
        sigma = pm.HalfNormal("sigma", 2)
        mu = alpha + pm.math.dot(selection.design.to_numpy(), beta)
        pms.SelectiveNormal("y", mu=mu, sigma=sigma, selection=selection, observed=y)
    return model


def maximum(model):
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        return pm.find_MAP(model=model, progressbar=False)


def hessian(model, point):
    """Row by row, with no compiler. examples/pivot_in_pymc.py runs pm.find_hessian itself."""
    gradient, variables = model.dlogp(), model.value_vars
    weights = pt.vector("weights")
    row = pt.concatenate([each.ravel() for each in pt.grad(gradient @ weights, variables)])
    compiled = function([*variables, weights], row)
    values = [point[variable.name] for variable in variables]
    return np.array([compiled(*values, unit) for unit in np.eye(sum(map(np.size, values)))])


@pytest.mark.parametrize(("normalizer", "method"), [("sov", "mle"), ("barrier", "approx_mle")])
def test_maximum_and_curvature_are_the_table_on_hiv(normalizer, method):
    selection = hiv_selection("response")
    model, table = selection.model(normalizer=normalizer), selection.summary(method)
    with pytensor.config.change_flags(mode=PYTHON):
        np.testing.assert_array_equal(model.initial_point()["beta"], table["naive_estimate"])
    point = maximum(model)
    distance = np.abs(point["beta"] - table["estimate"]) / table["naive_std_error"]
    assert distance.max() < (0.05 if normalizer == "sov" else 0.002)
    covariance = np.linalg.inv(-hessian(model, point))
    np.testing.assert_allclose(covariance.diagonal() ** 0.5, table["std_error"], 0.02)


def test_hessian_with_a_symbolic_covariance():
    model = response_model(weak_selection(randomization=pms.GradientNoise()), weak_data()[1])
    point = model.initial_point()
    slope = model.compile_fn(model.dlogp(), mode=PYTHON)
    numeric = differences(lambda s: slope(point | {"sigma_log__": s[0, ...]}), np.ones(1), 1e-4)
    exact = hessian(model, point | {"sigma_log__": np.array(1.0)})
    np.testing.assert_allclose(exact[-1], numeric[0], rtol=0.01, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimates", "response"])
def test_nuts_and_what_follows_on_hiv(kind):
    selection = hiv_selection("response")
    model = selection.model() if kind == "estimates" else response_model(selection, hiv_data()[1])
    (observed,) = model.observed_RVs
    with model:
        idata = pm.sample(chains=2, cores=2, nuts_sampler="pymc", random_seed=1, progressbar=False)
        summary = az.summary(idata, var_names="beta", round_to="none")
        assert idata["sample_stats"]["diverging"].sum() == 0
        assert summary["ess_bulk"].min() > 400
        assert list(summary.index) == [f"beta[{name}]" for name in selection.selected]
        table = selection.summary("mle")
        assert np.all(np.abs(summary["mean"] - table["estimate"].array) < table["std_error"].array)

        few = idata.isel(draw=slice(20))
        with pytest.warns(pms.SelectiveWarning, match="single observation"):
            pm.compute_log_likelihood(few, progressbar=False, compile_kwargs={"mode": PYTHON})
        pms.compute_log_likelihood(few, compile_kwargs={"mode": PYTHON})
        assert few["log_likelihood"][observed.name].ndim == 3
        predicted = pm.sample_posterior_predictive(few, random_seed=1, progressbar=False)
    draws = predicted["posterior_predictive"][observed.name]
    data = idata["observed_data"][observed.name]
    assert draws.shape == (2, 20, len(data))
    assert np.corrcoef(draws.mean(["chain", "draw"]), data)[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is faster on contiguous arrays")  # PyTensor 2's own product
def test_nutpie_and_the_prior_predictive_with_a_symbolic_covariance():
    pytest.importorskip("nutpie")
    selection = weak_selection(randomization=pms.GradientNoise(), ridge=0.05)
    with response_model(selection, weak_data()[1]):
        idata = pm.sample(300, tune=300, chains=2, nuts_sampler="nutpie", random_seed=1, quiet=True)
        prior = pm.sample_prior_predictive(20, random_seed=1, compile_kwargs={"mode": PYTHON})
    assert idata["sample_stats"]["diverging"].sum() == 0
    table, mean = selection.summary("mle"), idata["posterior"]["beta"].mean(["chain", "draw"])
    assert np.all(np.abs(mean - table["estimate"].array) < table["std_error"].to_numpy())
    assert np.isfinite(prior["prior_predictive"]["y"]).sum() == 20 * 60


def test_columns_in_very_different_units_with_tuples_for_names():
    names = pd.Index([("x", j) for j in range(12)], tupleize_cols=False)
    selection = weak_selection(pd.DataFrame(weak_data()[0] * np.logspace(-7, 7, 12), columns=names))
    table = selection.summary("mle")
    with selection.model() as model:
        idata = pm.sample(300, tune=300, chains=1, nuts_sampler="pymc", random_seed=1, quiet=True)
    distance = np.abs(maximum(model)["beta"] - table["estimate"]) / table["naive_std_error"]
    assert distance.max() < 0.05
    assert idata["sample_stats"]["diverging"].sum() == 0
    beta = idata["posterior"]["beta"]
    assert list(beta["feature"].values) == list(map(str, selection.selected))
    np.testing.assert_allclose(beta.std(["chain", "draw"]), table["std_error"], 0.4)


def test_model_stands_alone_and_needs_a_selection():
    with pm.Model() as outer:
        model = weak_selection().model()
    assert not outer.named_vars
    assert list(model.coords["feature"]) == weak_selection().selected
    assert "SelectiveMvNormal" in model.str_repr()
    with pytest.raises(ValueError, match="Nothing was selected"):
        pms.lasso(*weak_data(), penalty=9.0).model()


def test_the_hessian_is_in_the_units_of_the_data():
    selection = weak_selection(weak_data()[0] * np.logspace(-4, 4, 12))
    with selection.model() as model, pytensor.config.change_flags(mode=PYTHON, cxx=""):
        curvature = -pm.find_hessian(maximum(model), negate_output=False)
    std_error = np.linalg.inv(curvature).diagonal() ** 0.5
    np.testing.assert_allclose(std_error, selection.summary("mle")["std_error"], 0.05)
