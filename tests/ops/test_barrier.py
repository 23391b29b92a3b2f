import pickle

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import optimize

from pm_selective.ops.barrier import barrier_log_probability
from tests.ops.compiling import differences, evaluate, function

PRECISION = np.linalg.inv([[1.5, 0.6, -0.3], [0.6, 1.2, 0.2], [-0.3, 0.2, 2.0]])
LOWER, UPPER = np.array([0.0, -np.inf, -1.0]), np.array([np.inf, 0.5, 2.0])
MEANS = np.array([[1.0, -2.0, 0.0], [-30.0, 12.0, 9.0]])


def barrier(mean):
    return barrier_log_probability(mean, PRECISION, LOWER, UPPER)


def searched(mean):
    """By a general optimizer, over a map of all space onto the box."""

    def objective(free):
        point = np.array([np.exp(free[0]), 0.5 - np.exp(free[1]), 0.5 + 1.5 * np.tanh(free[2])])
        gaps = np.r_[point - LOWER, UPPER - point]
        return (point - mean) @ PRECISION @ (point - mean) / 2 + np.log1p(1 / gaps).sum()

    options = {"xatol": 1e-9, "fatol": 1e-11}
    return -optimize.minimize(objective, np.zeros(3), method="Nelder-Mead", options=options).fun


def test_value_is_the_minimum_also_in_a_batch():
    np.testing.assert_allclose(evaluate(barrier(MEANS)), [searched(each) for each in MEANS])


@pytest.mark.parametrize("at", MEANS)
def test_gradient_and_hessian(at):
    mean = pt.vector("mean")
    gradient = pt.grad(barrier(mean), mean)
    value, slope = function([mean], barrier(mean)), function([mean], gradient)
    np.testing.assert_allclose(slope(at), differences(value, at, 1e-5), rtol=1e-6)
    hessian = function([mean], pt.stack([pt.grad(gradient[j], mean) for j in range(3)]))
    np.testing.assert_allclose(hessian(at), differences(slope, at, 1e-4), atol=1e-6)


def test_numba_and_pickling():
    mean = pt.vector("mean")
    mean, value = pickle.loads(pickle.dumps((mean, barrier(mean))))
    compiled = function([mean], value, "NUMBA")
    assert compiled(MEANS[1]) == pytest.approx(searched(MEANS[1]))
    assert np.isnan(compiled([np.nan, 0, 0]))
    for each in (compiled, function([mean], value)):
        with pytest.raises(ValueError, match="one entry for each"):
            each(np.zeros(2))
