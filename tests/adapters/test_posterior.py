"""`Estimates.from_posterior` must give back the likelihood, whatever the normal prior was."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pm_selective as pms

from_posterior = pms.Estimates.from_posterior
NAMES = ["a", "b", "c"]
ESTIMATE = np.array([1.0, -2.0, 0.5])
COV = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 0.5]])
TILTED = 6 * np.eye(3) + 2


def model_with(prior):
    with pm.Model(coords={"feature": NAMES}) as model:
        pm.Normal("y", prior().sum(), observed=np.zeros(100))
    return model


def posterior(mean=0.0, precision=0.0 * COV, draws=2000):
    """Draws whose moments are exactly those of the conjugate posterior."""
    cov = np.linalg.inv(np.linalg.inv(COV) + precision)
    centre = cov @ (np.linalg.solve(COV, ESTIMATE) + precision @ (mean * np.ones(3)))
    z = np.random.default_rng(0).standard_normal((2 * draws, 3))
    z = (z - z.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T))).T
    values = (centre + z @ np.linalg.cholesky(cov).T).reshape(2, draws, 3)
    beta = ("chain", "draw", "feature"), values
    return {"posterior": xr.Dataset({"beta": beta}, {"feature": NAMES})}


def flat():
    return pm.Flat("beta", dims="feature")


@pytest.mark.parametrize(
    ("prior", "mean", "precision"),
    [
        (flat, 0.0, 0 * COV),
        (
            lambda: pm.Normal("beta", 3, [2, 3, 2], dims="feature"),
            3,
            np.diag([1 / 4, 1 / 9, 1 / 4]),
        ),
        (
            lambda: pm.MvNormal("beta", -np.ones(3), TILTED, dims="feature"),
            -1,
            np.linalg.inv(TILTED),
        ),
    ],
)
def test_the_prior_is_taken_out(prior, mean, precision):
    estimates = from_posterior(posterior(mean, precision), model=model_with(prior))
    assert estimates.names == NAMES
    np.testing.assert_allclose(estimates.estimate, ESTIMATE)
    np.testing.assert_allclose(estimates.cov, COV, atol=1e-10)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Laplace("beta", 0, 1, dims="feature"),
        lambda: pm.Normal("beta", 0, pm.HalfCauchy("tau", 1), dims="feature"),
        lambda: pm.Deterministic("beta", pm.HalfCauchy("tau", 1) * pm.Normal("z", shape=3)),
    ],
)
def test_a_shrinkage_prior_is_refused(prior):
    with pytest.raises(pms.UnsupportedError, match="shrinkage"):
        from_posterior(posterior(), "beta", model=model_with(prior))


def test_a_narrow_prior_few_draws_and_a_wrong_name_are_refused():
    narrow = model_with(lambda: pm.Normal("beta", 0, 0.5, dims="feature"))
    with pytest.raises(pms.UnsupportedError, match="shrinks"):
        from_posterior(posterior(0, 4 * np.eye(3)), model=narrow)
    sticky = posterior()["posterior"].isel(draw=np.arange(2000) // 50)
    for idata in (posterior(draws=50), {"posterior": sticky}):
        with pytest.raises(pms.UnsupportedError, match="too few effective draws"):
            from_posterior(idata, model=model_with(flat))
    with pytest.raises(ValueError, match="'beta'"):
        from_posterior(posterior(), "gamma", model=narrow)


def test_a_potential_on_the_coefficients_is_warned_of():
    with model_with(flat) as model:
        pm.Potential("penalty", -abs(model["beta"]).sum())
    with pytest.warns(pms.SelectiveWarning, match="'penalty'"):
        pms.lasso(from_posterior(posterior(), model=model))


@pytest.mark.slow
def test_a_multilevel_bambi_fit_agrees_with_statsmodels():
    bambi, sm = pytest.importorskip("bambi"), pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=200), "site": rng.choice(list("uvw"), 200)})
    frame["g"] = np.arange(200) // 8
    frame["y"] = frame["a"] + rng.normal(size=25)[frame["g"]] + rng.normal(size=200)
    model = bambi.Model("y ~ a + site + (1 | g)", frame)
    idata = model.fit(1000, tune=400, chains=2, cores=1, progressbar=False, random_seed=0)
    ours = from_posterior(idata, model=model)
    theirs = pms.Estimates.from_fit(sm.formula.mixedlm("y ~ a + site", frame, groups="g").fit())
    assert ours.names == ["a", "site[v]", "site[w]"]
    assert ours.without("site").names == ["a"]
    errors = np.roll(np.diag(theirs.cov), 1) ** 0.5
    assert np.all(np.abs(ours.estimate - np.roll(theirs.estimate, 1)) < 0.2 * errors)
    np.testing.assert_allclose(np.diag(ours.cov) ** 0.5, errors, 0.1)
