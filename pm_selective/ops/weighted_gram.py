"""An Op gives ``A diag(w) A'`` for a constant A. Being linear, its gradient is its adjoint."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.numerics import weighted_gram as kernels
from pm_selective.numerics.compile import plain
from pm_selective.ops.graph import as_double
from pm_selective.ops.linking import KernelOp


class WeightedGram(KernelOp):
    """This Op runs `kernels.weighted_gram`, or its ``adjoint``, `kernels.quadratic_forms`."""

    __props__ = ("adjoint",)

    def __init__(self, adjoint: bool) -> None:
        self.adjoint = adjoint
        self.gufunc_signature = "(r,n),(r,r)->(n)" if adjoint else "(r,n),(n)->(r,r)"

    @property
    def kernel(self) -> Any:
        return kernels.quadratic_forms if self.adjoint else kernels.weighted_gram

    def make_node(self, wide: Any, argument: Any) -> Apply:
        wide = as_double(wide)
        size, length = wide.type.shape
        square, vector = (size, size), (length,)
        given, made = (square, vector) if self.adjoint else (vector, square)
        inputs = [wide, pt.specify_shape(as_double(argument), given)]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=made)])

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        size, length = input_shapes[0]
        return [(length,) if self.adjoint else (size, size)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [DisconnectedType()(), WeightedGram(not self.adjoint)(inputs[0], cotangents[0])]


def weighted_gram(wide: Array, weights: TensorVariable) -> TensorVariable:
    """Return ``wide diag(weights) wide'``, (..., r, r), for shapes (r, n) and (..., n)."""
    op = WeightedGram(adjoint=False)
    return (Blockwise(op) if weights.ndim > 1 else op)(pt.constant(plain(wide)), weights)
