import numpy as np
import pytensor.tensor as pt
import pytest

from pm_selective.numerics import weighted_gram as kernels
from pm_selective.ops.weighted_gram import weighted_gram
from tests.ops.compiling import evaluate, function, verify_grad

rng = np.random.default_rng(0)
WIDE, WEIGHTS = rng.standard_normal((5, 37)), rng.standard_normal((2, 37))


@pytest.mark.parametrize("size", range(10))
def test_the_kernels_at_every_remainder_of_their_blocks(size):
    rng = np.random.default_rng(size)
    wide, matrix = rng.standard_normal((size, 37)), rng.standard_normal((size, size))
    np.testing.assert_allclose(kernels.weighted_gram(wide, WEIGHTS[0]), wide * WEIGHTS[0] @ wide.T)
    expected = np.diag(wide.T @ matrix @ wide)
    np.testing.assert_allclose(kernels.quadratic_forms(wide, matrix), expected)


def test_value_in_a_batch_and_under_numba():
    expected = np.einsum("ji,bi,ki->bjk", WIDE, WEIGHTS, WIDE)
    np.testing.assert_allclose(evaluate(weighted_gram(WIDE, pt.constant(WEIGHTS))), expected)
    weights = pt.vector("weights")
    compiled = function([weights], weighted_gram(WIDE, weights), "NUMBA")
    np.testing.assert_allclose(compiled(WEIGHTS[0]), expected[0])
    with pytest.raises(AssertionError, match="SpecifyShape"):
        compiled(WEIGHTS[0, 1:])


def test_first_and_second_derivatives():
    def gradient(weights):
        return pt.grad((weighted_gram(WIDE, weights) ** 2).sum(), weights)

    verify_grad(lambda weights: weighted_gram(WIDE, weights), [WEIGHTS])
    verify_grad(gradient, [WEIGHTS[0]])
