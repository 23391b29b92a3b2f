import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import graph_inputs

from pm_selective.distributions._outcome import times

X, MATRIX = np.random.default_rng(0).standard_normal((2, 7, 3))
FORMS = {
    "dot": (lambda a, b, dot: a + dot(X, b), True),
    "matmul": (lambda a, b, dot: X @ b + a + 2, True),
    "two products": (lambda a, b, dot: dot(X, b) + dot(X[:, :2], b[1:] * a), True),
    "not linear": (lambda a, b, dot: a + dot(X, b) ** 2, False),
    "symbolic matrix": (lambda a, b, dot: dot(a * X, b) + X[:, 0], False),
    "from the left": (lambda a, b, dot: dot(b, X.T) - a, False),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_is_the_product(form):
    make, multiplied_out = FORMS[form]
    a, b, values = pt.dscalar(), pt.dvector(shape=(3,)), np.array([1.0, -2.0, 0.5])
    product = times(make(a, b, pt.dot), MATRIX)
    found = product.eval({a: 0.3, b: values}, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, make(0.3, values, np.dot) @ MATRIX)
    assert multiplied_out == all(7 not in root.type.shape for root in graph_inputs([product]))
