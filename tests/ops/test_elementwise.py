import mpmath as mp
import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from scipy import special

from pm_selective.ops import log_bivariate_cdf, log_interval_probability
from pm_selective.ops.elementwise import log_rectangle_probability
from tests.numerics import references
from tests.ops.compiling import REWRITTEN, differences, evaluate, function, verify_grad

inf = np.inf


def with_derivatives(op, n_inputs):
    """A function from a point to the value, the gradient and the Hessian."""
    inputs = [pt.dscalar() for _ in range(n_inputs)]
    value = op(*inputs)
    gradient = pt.grad(value, inputs)
    hessian = pt.stack([pt.stack(pt.grad(entry, inputs)) for entry in gradient])
    compiled = function(inputs, [value, pt.stack(gradient), hessian], REWRITTEN)
    return lambda point: compiled(*point)


def test_interval_derivatives_match_mpmath():
    compiled = with_derivatives(log_interval_probability, 2)
    for ends in [(-1, 2), (40, inf), (-inf, -40), (30, 30.1), (1, 1.0001), (-inf, inf), (-38, 9)]:
        with mp.workdps(60):
            truth = {
                orders: float(
                    mp.diff(
                        lambda *x: mp.log(references.interval(*x)),
                        np.clip(ends, -99, 99).tolist(),
                        orders,
                    )
                )
                for orders in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
            }
        value, gradient, hessian = compiled(ends)
        expected = [truth[k] for k in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (1, 1), (0, 2)]]
        np.testing.assert_allclose([value, *gradient, *hessian.flat], expected, 1e-9, 1e-40)


def test_an_empty_interval_has_a_flat_gradient():
    value, gradient, hessian = with_derivatives(log_interval_probability, 2)((1, 1))
    assert value == -inf and not gradient.any() and not hessian.any()


def test_rectangle_derivatives_match_differences():
    compiled = with_derivatives(log_rectangle_probability, 5)
    for point in np.array(
        [
            (-1, 0.5, 0.2, 2, 0.6),
            (-inf, 0.3, -inf, -1, -0.8),
            (-inf, -30, -inf, -29, 0.95),
            (30, 31, -inf, -20, 0.4),
            (-inf, inf, 1, inf, 0.0),
            (-inf, 0.0, -inf, 0.0, 0.0),
        ]
    ):
        _, gradient, hessian = compiled(point)
        expected = differences(lambda x: references.log_rectangle(*x), point, 1e-5)
        np.testing.assert_allclose(gradient, expected, rtol=1e-6, atol=1e-6)
        expected = differences(lambda x: compiled(x)[1], point, 1e-5)
        np.testing.assert_allclose(hessian, expected, rtol=1e-5, atol=1e-4)
    # At a perfect correlation only the tighter bound counts.
    _, gradient, hessian = compiled((-inf, -2, -inf, 1, 1))
    ratio = np.exp(references.log_normal_density(-2) - special.log_ndtr(-2))
    np.testing.assert_allclose(gradient, [0, ratio, 0, 0, 0], rtol=1e-12)
    assert hessian[1, 1] == pytest.approx(ratio * (2 - ratio)) and np.isfinite(hessian).all()


def test_verify_grad_with_broadcasting():
    column, row = np.array([[-31.0], [-1.0]]), np.array([-0.5, 0.4, 3.0])
    verify_grad(log_interval_probability, [column, row])
    verify_grad(log_bivariate_cdf, [column, row, np.array(-0.6)])


def test_static_shapes_and_vectorize_graph():
    result = log_bivariate_cdf(pt.tensor(shape=(4, 1)), pt.tensor(shape=(3,)), 0.5)
    assert result.type.shape == (4, 3) and result.dtype == "float64"
    x, rows = pt.dvector(), np.arange(6.0).reshape(3, 2)
    outputs = [log_interval_probability(x, [inf, inf]), log_bivariate_cdf(x, inf, 0.3)]
    upper, lower = evaluate(vectorize_graph(outputs, {x: pt.constant(rows)}))
    np.testing.assert_allclose(upper, special.log_ndtr(-rows), rtol=1e-12)
    np.testing.assert_allclose(lower, special.log_ndtr(rows), atol=1e-12)


def test_integers_single_precision_and_no_elements():
    whole, single = pt.ivector(), pt.fvector()
    compiled = function([whole, single], log_interval_probability(whole, single))
    assert compiled([0], [inf]) == pytest.approx(np.log(0.5), rel=1e-15)
    assert compiled([], []).shape == (0,)


def test_bad_arguments():
    with pytest.raises(ValueError, match="rho must lie between"):
        log_bivariate_cdf(0, 0, [0.5, 1.5])
    with pytest.raises(ValueError, match="broadcast"):
        log_interval_probability(np.zeros(2), np.ones(3))
    lower, upper = pt.dvectors("lower", "upper")
    with pytest.raises(ValueError, match="shapes differ"):
        function([lower, upper], log_interval_probability(lower, upper))([0, 0], [1, 1, 1])
