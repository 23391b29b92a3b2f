"""The multivariate normal law in a box, against SciPy, quadrature and rejection sampling."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pm_selective as pms

MU, COV = np.array([0.5, -1.0, 0.2]), np.array([[1, 0.6, 0.3], [0.6, 2, -0.4], [0.3, -0.4, 0.5]])
LOWER, UPPER = np.array([0.0, -np.inf, -np.inf]), np.array([2.0, -0.5, np.inf])


@pytest.fixture(autouse=True)
def python_backend():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def by_rejection(mu=MU):
    draws = np.random.default_rng(0).multivariate_normal(mu, COV, 200_000)
    return draws[np.all((draws > LOWER) & (draws < UPPER), axis=1)]


def log_density(x, mu=MU, cov=COV):
    """The third variable has no bounds, and the second integrates in closed form."""
    slope = cov[0, 1] / cov[0, 0]
    first, rest = stats.norm(mu[0], cov[0, 0] ** 0.5), np.sqrt(cov[1, 1] - slope * cov[0, 1])
    mass = integrate.quad(
        lambda u: first.pdf(u) * stats.norm.cdf(-0.5, mu[1] + slope * (u - mu[0]), rest), 0, 2
    )[0]
    return stats.multivariate_normal.logpdf(x, mu, cov) - np.log(mass)


def test_logp_and_its_gradients():
    mu, cov, x = pt.dvector(shape=(3,)), pt.dmatrix(shape=(3, 3)), np.array([1.0, -2.0, 0.5])
    logp = pm.logp(pms.TruncatedMvNormal.dist(mu, cov, LOWER, UPPER, n_points=8192), x)
    value, by_mu, by_cov = pytensor.function([mu, cov], [logp, *pt.grad(logp, [mu, cov])])(MU, COV)
    assert value == pytest.approx(log_density(x), abs=1e-4)
    step, turn = 1e-5 * np.array([1.0, -2.0, 0.5]), 1e-5 * (COV + 1)
    expected = (log_density(x, MU + step, COV + turn) - log_density(x, MU - step, COV - turn)) / 2
    assert by_mu @ step + np.sum(by_cov * turn) == pytest.approx(expected, rel=1e-3)


def test_batches_and_values_outside():
    means, values = np.stack([MU, MU + 1]), np.array([[1.0, -2.0, 0.5], [1.0, 0.0, 0.5]])
    law = pms.TruncatedMvNormal.dist(means, chol=np.linalg.cholesky(COV), lower=LOWER, upper=UPPER)
    found = pm.logp(law, values[:, None]).eval()
    np.testing.assert_allclose(found[0], [log_density(values[0], mu) for mu in means], atol=2e-3)
    assert np.all(found[1] == -np.inf)


def test_draws_agree_with_rejection_sampling():
    means = np.stack([MU, MU + 1])
    law = pms.TruncatedMvNormal.dist(means, COV, LOWER, UPPER, size=(4000, 2))
    draws = pm.draw(law, random_seed=1)
    for batch, mu in enumerate(means):
        for direction in (*np.eye(3), np.ones(3)):
            test = stats.ks_2samp(draws[:, batch] @ direction, by_rejection(mu) @ direction)
            assert test.pvalue > 1e-3


@pytest.mark.slow
def test_as_a_prior_under_nuts():
    with pm.Model():
        pms.TruncatedMvNormal("x", MU, COV, LOWER, UPPER)
        idata = pm.sample(
            1000,
            tune=400,
            chains=1,
            random_seed=1,
            progressbar=False,
            nuts_sampler="pymc",
            compute_convergence_checks=False,
            compile_kwargs={"mode": "NUMBA"},
        )
    draws, expected = idata.posterior["x"].values[0], by_rejection()
    np.testing.assert_allclose(draws.mean(axis=0), expected.mean(axis=0), atol=0.12)
    np.testing.assert_allclose(draws.std(axis=0), expected.std(axis=0), rtol=0.15)


def test_as_a_likelihood_it_recovers_the_mean():
    data = by_rejection()[:3000]
    with pm.Model():
        mu = pm.Flat("mu", shape=3)
        pms.TruncatedMvNormal("x", mu, COV, LOWER, UPPER, observed=data)
        found = pm.find_MAP(progressbar=False)["mu"]
    assert np.abs(found - MU).max() < 0.15 and np.abs(data.mean(axis=0) - MU).max() > 0.4


def test_refusals():
    with pytest.raises(ValueError, match="exactly one of cov and chol"):
        pms.TruncatedMvNormal.dist(MU)
    with pytest.raises(ValueError, match="lower exceeds upper"):
        pms.TruncatedMvNormal.dist(MU, COV, 1, 0)
    with pytest.raises(ValueError, match="not positive definite"):
        pms.TruncatedMvNormal.dist(MU, np.ones((3, 3)))
