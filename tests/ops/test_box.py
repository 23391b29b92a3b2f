import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from scipy import special

from pm_selective.ops import log_box_probability
from pm_selective.ops.box import LogBox
from tests.numerics.references import log_one_factor_box, one_factor_cov
from tests.ops.compiling import REWRITTEN, differences, evaluate, function, verify_grad

inf = np.inf
LOADINGS, MEAN = np.array([0.7, -0.4, 0.6]), np.array([0.5, -1.0, 0.2])
COV = one_factor_cov(LOADINGS)
LOWER, UPPER = np.array([0, -inf, -0.5]), np.array([inf, -1.5, 0.4])


@pytest.mark.parametrize(
    ("size", "offset", "tolerance"),
    [(5, -30, 0.01), (50, 0, 0.01), (50, -8, 0.01), (200, 0, 0.05), (200, -8, 0.05)],
)
@pytest.mark.parametrize("span", [(-0.9, 0.9), (0.5**0.5, 0.5**0.5), (0.95, 0.95)])
def test_default_settings_against_the_one_factor_integral(size, offset, tolerance, span):
    loadings, mean = np.random.default_rng(size).uniform(*span, size), np.full(size, offset)
    value = evaluate(log_box_probability(mean, one_factor_cov(loadings)))
    assert value == pytest.approx(log_one_factor_box(mean, loadings), abs=tolerance)


def test_constant_and_symbolic_arguments_agree_with_the_integral():
    symbols = [pt.dvector(), pt.dmatrix(), pt.dvector(), pt.dvector()]
    values = [MEAN, COV, LOWER, UPPER]
    outputs = [
        log_box_probability(
            *(symbols[k] if choice >> k & 1 else values[k] for k in range(4)), n_points=1024
        )
        for choice in range(16)
    ]
    truth = log_one_factor_box(MEAN, LOADINGS, LOWER, UPPER)
    np.testing.assert_allclose(function(symbols, outputs)(*values), truth, atol=1e-3)


@pytest.mark.parametrize("offset", [0, -30])
def test_verify_grad_in_every_input(offset):
    def box(mean, cov, lower, upper):
        return log_box_probability(mean, cov, lower, upper, n_points=2**14)

    point = [MEAN + offset, COV, np.array([0, -3, -0.5]), np.array([4, -1.5, 0.4])]
    verify_grad(box, point, eps=1e-5, abs_tol=1e-3, rel_tol=1e-3)


def test_gradient_and_hessian_in_every_input_match_the_integral():
    def unpack(x):
        return x[:3], x[3:6], LOWER + x[6:9], UPPER + x[9:]

    x = pt.tensor(shape=(12,), dtype="float64")
    mean, loadings, lower, upper = unpack(x)
    cov = pt.outer(loadings, loadings) + pt.diag(1 - loadings**2)
    gradient = pt.grad(log_box_probability(mean, cov, lower, upper, n_points=2**14), x)
    point, direction = np.r_[MEAN, LOADINGS, np.zeros(6)], pt.dvector()
    compiled = function([x, direction], [gradient, pt.grad(gradient @ direction, x)], REWRITTEN)

    def truth(at):
        return differences(lambda y: log_one_factor_box(*unpack(y)), at, 1e-4)

    for along in np.random.default_rng(0).normal(size=(2, 12)):
        first, second = compiled(point, along)
        expected = (truth(point + 1e-3 * along) - truth(point - 1e-3 * along)) / 2e-3
        np.testing.assert_allclose(second, expected, atol=3e-3)
    np.testing.assert_allclose(first, truth(point), atol=1e-3)
    assert not compiled(point, np.zeros(12))[1].any()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_second_derivatives_do_not_depend_on_the_units_or_fail_in_a_narrow_box(unit):
    # Given that the first variable is 1, the second is N(0.5 + m, 0.75) and must be positive.
    mean = pt.dscalar()
    cov = unit**2 * np.array([[1, 0.5], [0.5, 1]])
    value = log_box_probability(unit * pt.stack([0, mean]), cov, [unit, 0], [unit * 1.000001, inf])
    second = function([mean], pt.grad(pt.grad(value, mean), mean))(0.0)
    z = 0.5 / np.sqrt(0.75)
    ratio = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / special.ndtr(z)
    assert second == pytest.approx(-ratio * (z + ratio) / 0.75, abs=1e-4)


@pytest.mark.parametrize("scaled", [False, True])
def test_value_and_gradient_take_one_call(scaled):
    mean, scale = pt.dvector(), pt.dscalar()
    value = log_box_probability(mean, COV * scale if scaled else COV)
    gradients = pt.grad(value, [mean, scale], disconnected_inputs="ignore")
    graph = function([mean, scale], [value, *gradients]).maker.fgraph
    assert [node.op for node in graph.apply_nodes if isinstance(node.op, LogBox)] == [
        LogBox(scaled)
    ]


def test_batches_equal_single_boxes_to_the_second_derivative():
    def derivatives(mean, cov):
        value = log_box_probability(mean, cov, LOWER, UPPER, n_points=64)
        gradient = pt.grad(value.sum(), mean)
        return [value, gradient, pt.grad(gradient[..., 0].sum(), mean)]

    mean, cov = pt.dvector(), pt.dmatrix()
    means, covs = pt.tensor(shape=(2, 3)), pt.tensor(shape=(2, 3, 3))
    single, batched = derivatives(mean, cov), derivatives(means, covs)
    assert batched[0].type.shape == (2,)
    values = np.array([MEAN, -MEAN]), np.array([COV, 2 * COV])
    expected = list(zip(*map(function([mean, cov], single), *values), strict=True))
    vectorized = vectorize_graph(single, {mean: means, cov: covs})
    for outputs in (batched, vectorized, derivatives(means, values[1])):
        for result, truth in zip(function([means, covs], outputs)(*values), expected, strict=True):
            np.testing.assert_allclose(result, truth, atol=1e-8)


def test_scalars_integers_single_precision_and_the_smallest_boxes():
    mean, cov, number = pt.fvector(), pt.imatrix(), pt.iscalar()
    outputs = [
        log_box_probability(mean, cov),
        log_box_probability(number, [[2, 1], [1, 2]], -inf, number),
        log_box_probability([-60], [[4]]),
        log_box_probability(np.zeros(0), np.zeros((0, 0))),
    ]
    results = function([mean, cov, number], outputs)([0, 0], [[2, 1], [1, 2]], 5)
    np.testing.assert_allclose(results, [-np.log(3)] * 2 + [special.log_ndtr(-30), 0], atol=1e-3)


def test_the_seed_fixes_the_points():
    seeds = [1, 1, 2, None, np.random.default_rng(0)]
    values = evaluate([log_box_probability(MEAN, COV, random_seed=seed) for seed in seeds])
    assert values[0] == values[1] != values[2]
    np.testing.assert_allclose(values, log_one_factor_box(MEAN, LOADINGS), atol=0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cov": np.ones((3, 3))}, "not positive definite"),
        ({"cov": np.linalg.cholesky(COV)}, "not symmetric"),
        ({"cov": np.ones(3)}, "square matrix"),
        ({"cov": np.ones((3, 2))}, "square matrix"),
        ({"mean": np.zeros(4)}, "mean has 4 entries"),
        ({"mean": [0, np.nan, 0]}, "mean holds NaN"),
        ({"upper": np.nan}, "upper holds NaN"),
        ({"upper": -1}, "lower exceeds upper"),
        ({"mean": np.zeros((2, 3)), "lower": np.zeros((4, 3))}, "do not broadcast"),
        ({"mean": 0, "cov": np.eye(2001)}, "at most 2000"),
        ({"n_points": 0}, "n_points"),
        ({"random_seed": -1}, "random_seed"),
    ],
)
def test_bad_constants(arguments, message):
    with pytest.raises(ValueError, match=message):
        log_box_probability(**{"mean": MEAN, "cov": COV} | arguments)


def test_bad_values_of_symbolic_arguments():
    mean, cov, lower = pt.dvector(), pt.dmatrix(), pt.dscalar()
    compiled = function([mean, cov, lower], log_box_probability(mean, cov, lower, 1))
    assert compiled(MEAN, COV, 2) == -inf
    assert np.isnan(compiled(MEAN, -COV, 0)) and np.isnan(compiled(MEAN * np.nan, COV, 0))
    for wrong in [(np.zeros(2), COV, 0), (np.zeros(601), np.eye(601), 0)]:
        with pytest.raises(ValueError, match="one entry for each row"):
            compiled(*wrong)
    with pytest.raises(ValueError, match="one entry for each row"):
        function([mean], log_box_probability(mean, COV))(np.zeros(4))
