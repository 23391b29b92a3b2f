"""After a Split, a model observes the unseen rows, under their own labels."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pm_selective as pms
from tests.distributions.test_log_likelihood import as_posterior
from tests.ops.compiling import PYTHON, function

RNG = np.random.default_rng(0)
X = RNG.standard_normal((30, 3))
Y = X[:, 0] + RNG.standard_normal(30)
SPLIT, UNSEEN = pms.Split(rows=np.flatnonzero(np.arange(30) % 3)), np.arange(0, 30, 3)
SELECTION = pms.holdout(lambda X, y: [0], X, Y, randomization=SPLIT, sigma=1)


@pytest.fixture(autouse=True)
def without_compiler():
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        yield


@pytest.mark.parametrize("how", ["adjust", "SelectiveNormal"])
def test_terms_draws_and_data_are_of_the_same_rows(how):
    dims = "row" if how == "adjust" else None
    with pm.Model(coords={"row": 100 + np.arange(30)}) as model:
        mu = pm.Deterministic("mu", pm.Normal("b") * X[:, 0], dims="row")
        if how == "adjust":
            pm.Normal("y", mu, observed=pm.Data("data", Y, dims=dims), dims=dims)
        else:
            pms.SelectiveNormal("y", mu, 1, SELECTION, observed=Y)
    idata = as_posterior(b=np.array([0.5, 1.0]))
    with pms.adjust(model, SELECTION) if how == "adjust" else model:
        pm.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False)
    for group in ("log_likelihood", "posterior_predictive", "observed_data"):
        values = idata[group]["y"]
        np.testing.assert_array_equal(values[values.dims[-1]], UNSEEN + 100 * (how == "adjust"))
    np.testing.assert_array_equal(idata["observed_data"]["y"], Y[UNSEEN])
    expected = stats.norm.logpdf(Y, X[:, 0])[UNSEEN]
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 1], expected)
    assert not np.isin(idata["posterior_predictive"]["y"], Y).any()


def test_the_model_may_be_of_a_transform_of_the_response():
    def gamma(observed):
        with pm.Model() as model:
            pm.Gamma("y", 2, pm.math.exp(-pm.Flat("b") * X[:, 0]), observed=observed)
        return model

    carved = pms.lasso(X, Y, randomization=SPLIT, sigma=1)
    with pytest.warns(pms.SelectiveWarning, match="10 unseen rows"):
        adjusted = pms.adjust(gamma(np.exp(Y)), carved)
    expected = stats.gamma.logpdf(np.exp(Y), 2, scale=np.exp(0.7 * X[:, 0]))[UNSEEN].sum()
    assert function(adjusted.value_vars, adjusted.logp())(0.7) == pytest.approx(expected)
    with pm.Model() as model, pytest.warns(pms.SelectiveWarning, match="transformed"):
        pms.SelectiveNormal("y", pm.Flat("b"), 1, carved, observed=Y**3)
    expected = stats.norm.logpdf(Y**3, 0.7)[UNSEEN].sum()
    assert function(model.value_vars, model.logp())(0.7) == pytest.approx(expected)
    for observed, selection in [(np.exp(Y[::-1]), carved), (np.exp(Y), pms.lasso(X, Y))]:
        with pytest.raises(ValueError, match="No observed variable holds"):
            pms.adjust(gamma(observed), selection)
