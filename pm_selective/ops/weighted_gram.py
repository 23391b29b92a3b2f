"""``A diag(w) A'`` for a constant A, as an Op. It is linear in w: its gradient is its adjoint."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import PortableOp
from pm_selective.numerics import weighted_gram as kernels
from pm_selective.numerics.compile import plain
from pm_selective.ops.graph import as_double
from pm_selective.ops.linking import MATRIX, VECTOR, cache_key, linked


class WeightedGram(PortableOp):
    """`kernels.weighted_gram`, or its ``adjoint``, `kernels.quadratic_forms`."""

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

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = self.kernel(*map(plain, inputs))

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        size, length = input_shapes[0]
        return [(length,) if self.adjoint else (size, size)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [DisconnectedType()(), WeightedGram(not self.adjoint)(inputs[0], cotangents[0])]


@register_funcify_and_cache_key(WeightedGram)
def _funcify(op: WeightedGram, node: Apply, **_: Any) -> tuple[Any, str]:
    kernel = linked(op.kernel, MATRIX, MATRIX if op.adjoint else VECTOR)

    @numba_njit
    def product(wide: Any, argument: Any) -> Any:
        return kernel((np.ascontiguousarray(wide), np.ascontiguousarray(argument)))

    return product, cache_key(op)


def weighted_gram(wide: Array, weights: TensorVariable) -> TensorVariable:
    """(..., r, r), from (r, n) and (..., n)."""
    op = WeightedGram(adjoint=False)
    return (Blockwise(op) if weights.ndim > 1 else op)(pt.constant(plain(wide)), weights)
