import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from scipy import special, stats

import pm_selective as pms
from pm_selective import SoftTruncatedNormal
from tests.numerics import references
from tests.numerics.references import log_error, log_interval_of_arrays
from tests.ops.compiling import PYTHON, REWRITTEN, differences, evaluate, function

inf = np.inf
# The value, then mu, sigma, lower, upper, noise and outside.
CASES = np.array(
    [
        (0.4, 0.2, 1.5, 0.0, 2.0, 0.7, 0),
        (-3.0, -60.0, 1.5, 1.0, inf, 0.5, 0),
        (-12.0, 1.0, 1.0, 0.0, inf, 0.5, 0),
        (25.0, 1.0, 1.0, -inf, 3.0, 2.0, 0),
        (0.3, 0.1, 2.0, -inf, inf, 1.0, 0),
        (0.3, 0.0, 1.0, -2.0, 2.0, 0.5, 1),
        (29.0, 0.5, 1.0, -40.0, 40.0, 0.5, 1),
        (1.0, 0.0, 1.0, -inf, 2.0, 0.01, 1),
        (1.01, -40.0, 1.0, 1.0, inf, 0.0, 0),
        (0.5, 3.0, 0.7, -1.0, 1.0, 0.0, 0),
        (-2.5, 0.0, 1.0, -1.96, 1.96, 0.0, 1),
    ]
)


def true_logs(value, mu, sigma, lower, upper, noise, outside):
    """The log density and both log tails, by quadrature of the unnormalised density."""
    pieces = [(-inf, lower), (upper, inf)] if outside else [(lower, upper)]

    def log_density(x, low, high):
        log_normal = stats.norm.logpdf(x, mu, sigma)
        if noise:
            return log_normal + log_interval_of_arrays((low - x) / noise, (high - x) / noise)
        return np.where((low <= x) & (x <= high), log_normal, -inf)

    def log_mass(start, stop, low, high):
        if not noise:
            start, stop = max(start, low), min(stop, high)
        if start >= stop:
            return -inf
        return references.log_integral(lambda x: log_density(x, low, high), start, stop)

    pieces = [piece for piece in pieces if piece[0] < piece[1]]
    below, above = (
        special.logsumexp([log_mass(*side, *piece) for piece in pieces])
        for side in ((-200, value), (value, 200))
    )
    density = special.logsumexp([log_density(value, *piece) for piece in pieces])
    return np.array(
        [density - np.logaddexp(below, above), *-np.logaddexp(0, [above - below, below - above])]
    )


def logs(value, *parameters):
    law = SoftTruncatedNormal.dist(*parameters)
    return [pm.logp(law, value), pm.logcdf(law, value), pm.logccdf(law, value)]


@pytest.fixture(scope="module")
def truth():
    return np.array([true_logs(*case) for case in CASES]).T


def test_density_and_both_tails_with_symbolic_parameters(truth):
    inputs = [pt.dvector() for _ in CASES.T]
    results = function(inputs, logs(*inputs))(*CASES.T)
    assert log_error(results, truth).max() < 1e-10
    # A log tail next to 0 keeps its digits too.
    np.testing.assert_allclose(results[1:], truth[1:], rtol=1e-8)


def test_density_and_both_tails_with_constant_parameters(truth):
    for case, expected in zip(CASES, truth.T, strict=True):
        assert log_error(evaluate(logs(*case)), expected).max() < 1e-10


def test_gradients_in_every_parameter():
    inputs = [pt.dvector() for _ in CASES.T]
    outputs = [pt.stack(pt.grad(log.sum(), inputs[:6])) for log in logs(*inputs)[:2]]
    gradients = np.array(function(inputs, outputs, REWRITTEN)(*CASES.T))
    assert np.isfinite(gradients).all()
    for case, gradient in zip(CASES, gradients.T, strict=True):
        free = 6 if case[5] else 5
        expected = differences(lambda x, c=case: true_logs(*x, *c[len(x) :])[:2], case[:free], 1e-6)
        np.testing.assert_allclose(gradient[:free], expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_the_default_backend_with_mixed_noise_and_infinite_bounds():
    point = pt.dvector()
    law = SoftTruncatedNormal.dist(point[0], point[1], [-inf, -2], 2, [0, 0.5], outside=True)
    logp = pm.logp(law, [2.5, 0.3]).sum()
    value, gradient = pytensor.function([point], [logp, pt.grad(logp, point)])([0, 1])

    def expected(x):
        return true_logs(2.5, *x, -inf, 2, 0, 1)[0] + true_logs(0.3, *x, -2, 2, 0.5, 1)[0]

    assert value == pytest.approx(expected([0, 1]), abs=1e-10)
    np.testing.assert_allclose(gradient, differences(expected, np.array([0, 1]), 1e-5), atol=1e-7)


def test_the_edges_of_a_hard_cut():
    values = np.array([-inf, -2, -1, 0, 1, 2, inf])
    logp, logcdf, logccdf = evaluate(logs(values, 0.3, 2, -1, 1))
    law = stats.truncnorm(-0.65, 0.35, 0.3, 2)
    np.testing.assert_allclose(logp, law.logpdf(values))
    np.testing.assert_allclose([logcdf, logccdf], [law.logcdf(values), law.logsf(values)])
    logp, logcdf, _ = evaluate(logs(values, 0, 1, -1, 1, 0, True))
    np.testing.assert_array_equal(np.isfinite(logp), [0, 1, 1, 0, 1, 1, 0])
    np.testing.assert_allclose(logcdf[2:5], np.log(0.5))


def test_draws_match_rejection_sampling():
    rng = np.random.default_rng(0)
    for noise, outside in [(0.8, False), (0.8, True), (0, True)]:
        x = rng.normal(0.4, 1.5, 100_000)
        copy = x + noise * rng.normal(size=len(x))
        kept = x[((copy > -1) & (copy < 2)) != outside]
        law = SoftTruncatedNormal.dist(0.4, 1.5, -1, 2, noise, outside, size=20_000)
        assert stats.ks_2samp(pm.draw(law, random_seed=1, mode=PYTHON), kept).pvalue > 1e-3


def test_the_pivot_is_uniform_at_any_depth_and_the_naive_one_is_not():
    law = SoftTruncatedNormal.dist(*CASES.T[1:], size=(1000, len(CASES)))
    draws = pm.draw(law, random_seed=2, mode=PYTHON)
    pivots = np.exp(evaluate(pm.logcdf(law, draws)))
    assert stats.kstest(pivots, "uniform").pvalue.min() > 1e-3
    naive = stats.kstest(stats.norm.cdf(draws, *CASES.T[1:3]), "uniform").pvalue
    assert naive[[0, 1, 5, 8, 10]].max() < 1e-10


def test_draws_under_numba_equal_those_in_python_and_advance():
    law = SoftTruncatedNormal.dist([[0], [5]], 1, [1, 2, 3], noise=0.5, size=(4, 2, 3))
    compiled, expected = (pm.draw(law, 2, random_seed=3, mode=mode) for mode in ("NUMBA", PYTHON))
    assert compiled.shape == (2, 4, 2, 3) and len(np.unique(compiled)) == compiled.size
    np.testing.assert_array_equal(compiled, expected)


def test_support_points_have_a_density():
    parameters = np.vstack([CASES[:, 1:], (-30, 1, 1, 1 + 1e-9, 0, 0), (0, 1, 1e5, inf, 0, 0)]).T
    law = SoftTruncatedNormal.dist(*parameters, size=(2, len(CASES) + 2))
    points = evaluate(support_point(law))
    assert points.shape == (2, len(CASES) + 2) and np.isfinite(evaluate(pm.logp(law, points))).all()
    assert points[0, 9] == pytest.approx(stats.truncnorm.mean(-4 / 0.7, -2 / 0.7, 3, 0.7))


@pytest.fixture(params=["float64", "float32"])
def either_precision(request):
    with pytensor.config.change_flags(floatX=request.param, mode=PYTHON, cxx=""):
        yield


@pytest.mark.usefixtures("either_precision")
def test_as_a_prior_only_a_hard_interval_is_transformed():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        SoftTruncatedNormal("hard", 0, 1, [-inf, 1], [0, inf], dims="side")
        SoftTruncatedNormal("soft", 0, 1, lower=1, noise=0.5)
        SoftTruncatedNormal("gap", 0, 1, -1, 1, outside=True)
        SoftTruncatedNormal("free", 0, 1, lower=None)
    assert [v.name for v in model.value_vars] == ["hard_interval__", "soft", "gap", "free"]
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    prior = pm.sample_prior_predictive(20, model=model, random_seed=0).prior
    assert np.all(prior["hard"].sel(side="left") < 0) and np.all(
        prior["hard"].sel(side="right") > 1
    )


@pytest.mark.parametrize(
    "wrong",
    [{"sigma": 0}, {"noise": -1}, {"lower": 1, "upper": 1}, {"outside": True}, {"lower": np.nan}],
)
def test_bad_parameters(wrong):
    law = SoftTruncatedNormal.dist(**{"mu": 0, "sigma": 1} | wrong)
    with np.errstate(all="ignore"), pytest.raises(ParameterValueError, match="sigma > 0"):
        evaluate(pm.logp(law, 1.0))
    with pytest.raises(ValueError, match="SoftTruncatedNormal needs"):
        pm.draw(law, mode=PYTHON)


def test_outside_must_be_a_truth_value():
    with pytest.raises(ValueError, match="outside must be True or False"):
        SoftTruncatedNormal.dist(0, 1, outside=0.5)


def test_observed_values_that_fixed_bounds_exclude_draw_a_warning():
    with pm.Model():
        with pytest.warns(pms.SelectiveWarning, match="exclude 1 of its 3 .* position 1"):
            pms.SoftTruncatedNormal("a", 0, 1, -2, 2, outside=True, observed=[2, 1, -3])
        with pytest.warns(pms.SelectiveWarning, match="exclude 2 of its 3"):
            pms.SoftTruncatedNormal("b", 0, 1, lower=2, observed=pm.Data("data", [2, 1, -3]))
