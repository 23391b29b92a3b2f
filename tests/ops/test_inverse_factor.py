import numpy as np
import pytensor.tensor as pt

from pm_selective.ops.inverse_factor import inverse_factor
from tests.ops.compiling import evaluate, function, verify_grad

ROOTS = np.random.default_rng(0).standard_normal((2, 4, 7))
PRECISIONS = ROOTS @ ROOTS.mT


def test_value_in_a_batch_and_under_numba():
    expected = np.linalg.cholesky(np.linalg.inv(PRECISIONS))
    np.testing.assert_allclose(evaluate(inverse_factor(pt.constant(PRECISIONS), 4)), expected)
    precision = pt.matrix("precision")
    compiled = function([precision], inverse_factor(precision, 4), "NUMBA")
    np.testing.assert_allclose(compiled(PRECISIONS[0]), expected[0])
    assert np.isnan(compiled(-PRECISIONS[0]).diagonal()).all()


def test_gradient():
    verify_grad(lambda root: inverse_factor(root @ root.T, 4), [ROOTS[0]])
