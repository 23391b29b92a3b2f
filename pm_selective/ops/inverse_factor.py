"""One Op gives the Cholesky factor of the inverse of a matrix.

PyTensor's Cholesky factor and triangular solve would do, but with their gradients they take
Numba over half a minute to compile. This Op's gradient is three matrix products.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorVariable

from pm_selective.numerics.inverse_factor import factor_of_inverse
from pm_selective.ops.graph import as_double
from pm_selective.ops.linking import KernelOp


class InverseFactor(KernelOp):
    """This Op runs `factor_of_inverse` on a symmetric matrix whose size is known."""

    __props__ = ("size",)
    kernel = staticmethod(factor_of_inverse)
    gufunc_signature = "(d,d)->(d,d)"

    def __init__(self, size: int) -> None:
        self.size = size

    def make_node(self, precision: Any) -> Apply:
        square = pt.specify_shape(as_double(precision), (self.size, self.size))
        return Apply(self, [square], [square.type()])

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [input_shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        # dF = -F Φ(F' dP F), where Φ keeps the lower triangle and halves the diagonal.
        factor, triangle = outputs[0], np.tri(self.size) - np.eye(self.size) / 2
        half = factor.dot(triangle * factor.T.dot(cotangents[0])).dot(factor.T)
        return [-0.5 * (half + half.T)]


def inverse_factor(precision: TensorVariable, size: int) -> TensorVariable:
    """Return the lower Cholesky factor of the inverse of each (size, size) matrix."""
    op = InverseFactor(size)
    return (Blockwise(op) if precision.ndim > 2 else op)(precision)
