"""A barrier approximates a box's probability (Panigrahi and Taylor 2022, equation 15)."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal.barrier import minimize_barrier
from pm_selective.ops.graph import as_double, is_connected
from pm_selective.ops.linking import KernelOp


class BarrierMinimum(KernelOp):
    """This Op runs `minimize_barrier`. It is twice differentiable, in the mean alone."""

    __props__ = ()
    kernel = staticmethod(minimize_barrier)
    mismatch = "The barrier's mean must have one entry for each of its constraints."
    gufunc_signature = "(d),(d,d),(d),(d)->(),(d),(d)"

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [as_double(argument) for argument in arguments]
        shapes = [(), inputs[2].type.shape, inputs[2].type.shape]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    @staticmethod
    def fits(inputs: Any) -> bool:
        return len(inputs[0]) == len(inputs[2])

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [(), input_shapes[2], input_shapes[2]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3] + [[False] * 3] * 3

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (mean, precision, *_), (_, point, curvature) = inputs, outputs
        constants = [DisconnectedType()() for _ in range(3)]
        if is_connected(cotangents[2]):
            return [grad_not_implemented(self, 0, mean, "Third derivatives."), *constants]
        pull = pt.zeros_like(mean)
        if is_connected(cotangents[0]):
            # The envelope theorem: at the minimum, the minimiser's own movement costs nothing.
            pull += cotangents[0] * (mean - point)
        if is_connected(cotangents[1]):
            pull += pt.linalg.solve(precision + pt.diag(curvature), cotangents[1], b_ndim=1)
        return [pt.dot(precision, pull), *constants]


def barrier_log_probability(
    mean: Any, precision: Array, lower: Array, upper: Array
) -> TensorVariable:
    """Return ``-min (o - mean)' precision (o - mean) / 2 + Σ log(1 + 1/gap)``, mean (..., d).

    A gap is the distance of an entry of ``o`` from one of its finite bounds.
    """
    if not precision.shape == lower.shape * 2 == upper.shape * 2:
        raise ValueError("The barrier needs a (d, d) precision, and d lower and d upper bounds.")
    mean = as_double(mean)
    op = Blockwise(BarrierMinimum()) if mean.ndim > 1 else BarrierMinimum()
    return -op(mean, *(pt.constant(plain(array)) for array in (precision, lower, upper)))[0]
