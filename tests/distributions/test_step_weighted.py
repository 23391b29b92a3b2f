"""`StepWeightedNormal` against mpmath, rejection sampling and metafor."""

import json
import warnings
from itertools import pairwise

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pm_selective as pms
from pm_selective import StepWeightedNormal
from tests.distributions.test_extras import needs
from tests.ops.compiling import PYTHON, REWRITTEN, differences, evaluate, function
from tests.simulations.winners import step_weight_ranks
from tests.support import shared_file

CUTS, WEIGHTS = np.array([-1.0, 0.5, 2.0]), np.array([0.3, 0.05, 0.6, 1.0])
CASES = [  # value, mu, sigma, weights
    (0.2, 0.0, 1.0, WEIGHTS),
    (0.5, 1.0, 2.0, WEIGHTS),
    (-3.0, 0.3, 0.5, WEIGHTS),
    (45.0, 0.0, 1.0, WEIGHTS),
    (-1.5, 50.0, 1.0, WEIGHTS),
    (2.01, -60.0, 1.0, [0.0, 0.0, 0.0, 2.0]),
    (0.6, 40.0, 1.0, [0.0, 1.0, 1e-30, 0.0]),
]


def true_logs(value, mu, sigma, weights):
    def mass(start, stop):
        total = 0
        for weight, (low, high) in zip(weights, pairwise([-np.inf, *CUTS, np.inf]), strict=True):
            low, high = (
                (mpmath.mpf(end) - mu) / sigma for end in (max(low, start), min(high, stop))
            )
            if low < high:
                low, high = (-high, -low) if low > 0 else (low, high)
                total += weight * (mpmath.ncdf(high) - mpmath.ncdf(low))
        return total

    with mpmath.workdps(50):
        density = weights[np.sum(value >= CUTS)] * mpmath.npdf(value, mu, sigma)
        parts = density, mass(-np.inf, value), mass(value, np.inf)
        return [float(mpmath.log(part / mass(-np.inf, np.inf))) for part in parts]


def test_density_and_both_tails():
    inputs = [pt.dvector(), pt.dvector(), pt.dvector(), pt.dmatrix()]
    law = StepWeightedNormal.dist(inputs[1], inputs[2], CUTS, inputs[3])
    logs = [each(law, inputs[0]) for each in (pm.logp, pm.logcdf, pm.logccdf)]
    found = function(inputs, logs)(*map(np.array, zip(*CASES, strict=True)))
    expected = [true_logs(*case) for case in CASES]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("mode", [PYTHON, pytest.param(REWRITTEN, marks=pytest.mark.slow)])
def test_gradient_with_a_step_of_weight_0(mode):
    point = pt.dvector()
    law = StepWeightedNormal.dist(point[0], point[1], CUTS, [point[2], 0.0, point[3], 1.0])
    values = [-2.0, 0.7, 3.0]
    total = pm.logp(law, values).sum() + pm.logcdf(law, values).sum()
    at = np.array([0.4, 1.3, 0.2, 0.7])

    def expected(x):
        return sum(sum(true_logs(v, x[0], x[1], [x[2], 0.0, x[3], 1.0])[:2]) for v in values)

    found = function([point], pytensor.grad(total, point), mode)(at)
    np.testing.assert_allclose(found, differences(expected, at, 1e-6), rtol=1e-6)


def test_draws_against_rejection():
    rng, cuts = np.random.default_rng(0), np.array([CUTS, CUTS / 2])
    law = StepWeightedNormal.dist([0.0, 1.0], 1.5, cuts, WEIGHTS, size=(4000, 2))
    draws = pm.draw(law, random_seed=1, mode=PYTHON)
    for mean, edges, found in zip([0.0, 1.0], cuts, draws.T, strict=True):
        run = rng.normal(mean, 1.5, 20000)
        seen = run[rng.random(len(run)) < WEIGHTS[np.digitize(run, edges)]]
        assert stats.ks_2samp(found, seen).pvalue > 0.001
    far = pm.draw(
        StepWeightedNormal.dist(-60, 1, [2.0], [0, 1], size=500), random_seed=1, mode=PYTHON
    )
    assert np.mean(far - 2) == pytest.approx(1 / 62, rel=0.2)


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_cutpoints_are_where_the_p_value_is_a_step(alternative):
    errors = pd.Series([0.1, 2.0])
    z = StepWeightedNormal.cutpoints([0.5, 0.05], errors, alternative=alternative) / [[0.1], [2.0]]
    p, expected = {
        "greater": (stats.norm.sf(z), [0.5, 0.05]),
        "less": (stats.norm.cdf(z), [0.05, 0.5]),
        "two-sided": (2 * stats.norm.sf(abs(z)), [0.05, 0.5, 0.5, 0.05]),
    }[alternative]
    np.testing.assert_allclose(p, [expected] * 2)
    assert np.all(np.diff(z) > 0)


def test_shapes_dims_and_a_start_in_the_support():
    with pm.Model(coords={"study": list("abc")}) as model:
        x = StepWeightedNormal("x", 0.0, 1.0, [-1.0, 1.0], [1.0, 0.0, 2.0], dims="study")
    start = evaluate(pm.distributions.distribution.support_point(x))
    np.testing.assert_allclose(start, [stats.truncnorm(1, np.inf).mean()] * 3)
    assert "StepWeightedNormal" in model.str_repr()
    assert evaluate(pm.logp(x, [0.0, 0.0, 0.0])).tolist() == [-np.inf] * 3


def test_an_empty_step_draws_a_warning_unless_its_weight_is_shared_or_fixed():
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("error", pms.SelectiveWarning)
        w, flat = pm.Beta("w", 1, 1, shape=2), pm.HalfFlat("flat")
        law = {"mu": 0, "sigma": 1, "cutpoints": [-2.0, 2.0], "observed": [0.0, 3.0]}
        StepWeightedNormal("shared", weights=[w[0], 1, w[0]], **law)
        StepWeightedNormal("fixed", weights=[0.1, 0.5, 1], **law)
        for name, first in (("own", w[1]), ("improper", flat)):
            with pytest.warns(pms.SelectiveWarning, match="lies in step 0,"):
                StepWeightedNormal(name, weights=[first, w[0], 1], **law)
        with pytest.raises(ValueError, match="1 of the observed values lie in a step of weight 0"):
            StepWeightedNormal("never", weights=[1, 0, 1], **law)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StepWeightedNormal.dist(0, 1, [1.0, 0.0], [1, 1, 1]), "must ascend"),
        (lambda: StepWeightedNormal.dist(0, 1, [0.0, 1.0], [1, 1]), "one for each step"),
        (lambda: StepWeightedNormal.dist(0, 1, 0.0, [1, 1]), "one for each step"),
        (lambda: StepWeightedNormal.dist(0, 1, [0.0], [1, -1]), "0 or more"),
        (lambda: StepWeightedNormal.dist(0, 1, [0.0], [0, 0]), "not all 0"),
        (lambda: StepWeightedNormal.cutpoints([0.05, 1], 1.0), "strictly between"),
        (lambda: StepWeightedNormal.cutpoints([0.05], [1.0, np.nan]), "finite and positive"),
        (lambda: evaluate(pm.logp(StepWeightedNormal.dist(0, -1, [0.0], [1, 1]), 0)), "sigma > 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def selection_model(estimate, std_error, steps):
    with pm.Model() as model:
        mean, tau2 = pm.Flat("mean"), pm.HalfFlat("tau2", initval=0.1)
        weights = pt.concatenate([pm.HalfFlat("weights", shape=len(steps)), [1.0]])
        cutpoints = StepWeightedNormal.cutpoints(steps, std_error)
        sigma = pt.sqrt(tau2 + std_error**2)
        StepWeightedNormal("d", mean, sigma, cutpoints, weights, observed=estimate)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hackshaw", "studies_sim_a"])
def test_the_maximum_is_metafors(name):
    expected = json.loads(shared_file(f"reference/r/{name}.step_weights.json").read_text())
    studies = pd.read_csv(shared_file(f"reference/r/{name}.csv"))
    model = selection_model(*studies.to_numpy().T, expected["steps"])
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        found = pm.find_MAP(model=model, progressbar=False, tol=1e-14)
        point = {value.name: found[value.name] for value in model.value_vars}
        found["log_likelihood"] = model.compile_logp(jacobian=False)(point)
    found["weights"] = [1, *found["weights"][::-1]]
    for key in ("mean", "tau2", "weights", "log_likelihood"):
        np.testing.assert_allclose(found[key], expected[key], atol=1e-4, err_msg=key)


@pytest.mark.slow
@needs("jax")
def test_jax_gives_the_same_density_and_gradient():
    model = selection_model(np.array([0.5, -0.1, 0.1]), np.array([0.2, 0.1, 0.3]), [0.025, 0.5])
    outputs = [model.logp(), model.dlogp()]
    point = [np.array(0.1), np.array(-2.0), np.array([-1.0, -0.5])]
    expected = function(model.value_vars, outputs)(*point)
    for found, value in zip(
        function(model.value_vars, outputs, "JAX")(*point), expected, strict=True
    ):
        np.testing.assert_allclose(found, value, rtol=1e-10)


@pytest.mark.slow
@needs("nutpie")
def test_simulation_based_calibration():
    ranks = step_weight_ranks(25)
    assert min(stats.kstest(each, "uniform").pvalue for each in ranks[True].T) > 0.001
    assert stats.kstest(ranks[False][:, 0], "uniform").pvalue < 0.001
