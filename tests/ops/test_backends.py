import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pm_selective import ops
from pm_selective.ops import linking
from pm_selective.ops.box import LogBox
from tests.numerics.references import log_one_factor_box, one_factor_cov
from tests.ops.compiling import PYTHON, differences, function

LOADINGS = np.array([0.7, -0.4, 0.6])
COV = one_factor_cov(LOADINGS)


@pytest.mark.parametrize("mode", ["NUMBA", None])
@pytest.mark.slow
def test_compiled_and_pickled_graphs_equal_the_python_ones(mode):
    x, number = pt.tensor(shape=(2, 3), dtype="float64"), pt.dscalar()
    interval = ops.log_interval_probability(x, np.inf)
    box = ops.log_box_probability(x, COV, n_points=64)
    outputs = [interval, ops.log_bivariate_cdf(number, 1, 0.5), box]
    compiled = cloudpickle.loads(cloudpickle.dumps(function([x, number], outputs, mode)))
    # Neither contiguous nor writable.
    values = np.random.default_rng(0).normal(size=(4, 6))[::2, ::-2]
    values.flags.writeable = False
    for result, expected in zip(
        compiled(values, -3), function([x, number], outputs)(values, -3), strict=True
    ):
        np.testing.assert_allclose(result, expected, rtol=1e-12)


def test_the_cache_key_follows_the_op_and_the_source(monkeypatch):
    keys = {linking.cache_key(LogBox(False)), linking.cache_key(LogBox(True))}
    monkeypatch.setattr(linking, "_source_digest", lambda: "edited")
    assert len(keys | {linking.cache_key(LogBox(False))}) == 3


def test_find_hessian_with_a_symbolic_covariance():
    with pm.Model() as model:
        mean, log_scale = pm.Flat("mean", shape=3), pm.Flat("log_scale")
        cov = COV * pt.exp(2 * log_scale)
        pm.Potential("box", ops.log_box_probability(mean, cov, n_points=2**13))
    point = np.array([0.5, -2.0, 0.2, 0.3])

    def gradient(at):
        return differences(lambda x: log_one_factor_box(x[:3] / np.exp(x[3]), LOADINGS), at, 1e-3)

    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        values = {"mean": point[:3], "log_scale": point[3]}
        hessian = pm.find_hessian(values, model=model, negate_output=False)
    np.testing.assert_allclose(hessian, differences(gradient, point, 1e-3), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_samplers_recover_a_skew_normal(sampler):
    # Each potential is log Φ(2x), so each coordinate has the skew-normal law of shape 2.
    if sampler == "nutpie":
        pytest.importorskip("nutpie")
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Potential("interval", ops.log_interval_probability(-np.inf, 2 * x[0]))
        pm.Potential("box", ops.log_box_probability(2 * x[1:], np.eye(2), n_points=64))
        posterior = pm.sample(
            1000,
            tune=300,
            chains=2,
            cores=2,
            nuts_sampler=sampler,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        ).posterior
    draws, law = posterior["x"].values.reshape(-1, 3), stats.skewnorm(2)
    np.testing.assert_allclose(draws.mean(0), law.mean(), atol=0.08)
    np.testing.assert_allclose(draws.std(0), law.std(), atol=0.08)
