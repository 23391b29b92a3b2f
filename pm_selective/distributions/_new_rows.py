"""Draws given a selection are of the rows that it saw. This notices other rows."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.variable import TensorVariable

from pm_selective.adapters.pymc import PortableOp
from pm_selective.distributions._priors import up_to_priors
from pm_selective.distributions._random import in_python
from pm_selective.errors import warn

RECIPE = (
    "No selection saw new rows, so predict them with the ordinary model: write it with pm.Normal "
    "or the like, sample pms.adjust(model, selection), and then call pm.set_data and "
    "pm.sample_posterior_predictive on the model itself."
)


class SameRows(PortableOp):
    """This Op passes on a vector of ``length`` rows, and complains if the data have changed.

    Its further inputs are pairs of a shared array and a copy of its first value.
    """

    __props__ = ("length",)
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, length: int) -> None:
        self.length = length

    def make_node(self, vector: TensorVariable, *data: TensorVariable) -> Apply:
        kind = vector.type.clone(shape=(*vector.type.shape[:-1], self.length))
        return Apply(self, [vector, *data], [kind()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        vector, pairs = inputs[0], list(zip(inputs[1::2], inputs[2::2], strict=True))
        if vector.shape[-1] != self.length or any(a.shape != b.shape for a, b in pairs):
            raise ValueError(
                f"A selective variable has the {self.length} rows that its selection saw, and the "
                f"data now have another shape. {RECIPE}"
            )
        if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
            warn(
                "The data of a selective variable have changed, and its draws are still given the "
                f"selection on the old rows. As predictions they are biased. {RECIPE}"
            )
        outputs[0][0] = vector

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [(*input_shapes[0][:-1], self.length)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


in_python(SameRows)


def data_behind(parameters: Iterable[Variable]) -> list[TensorVariable]:
    """List each shared array that the parameters use, not through a prior, and a copy of it."""
    return [
        each
        for variable in up_to_priors(parameters)
        if isinstance(variable, SharedVariable) and isinstance(variable, TensorVariable)
        for each in (variable, pt.constant(variable.get_value()))
    ]


def guarded(parameters: Sequence[TensorVariable], length: int) -> list[TensorVariable]:
    """Return the parameters, with a check of all their data on the first, which is a vector."""
    first, data = parameters[0], data_behind(parameters)
    if data:
        return [SameRows(length)(first, *data), *parameters[1:]]
    return [with_length(first, length), *parameters[1:]]


def with_length(vector: TensorVariable, length: int) -> TensorVariable:
    """Return the vector with the length of its last axis declared."""
    if vector.type.shape[-1] == length:
        return vector
    return pt.specify_shape(vector, (*[None] * (vector.ndim - 1), length))


def unguarded(parameter: TensorVariable) -> TensorVariable:
    """Remove the check of `guarded`, since a density is right for any mean of the old rows."""
    node = parameter.owner
    if node and isinstance(node.op, SameRows):
        return with_length(node.inputs[0], node.op.length)
    if node and isinstance(node.op, DimShuffle):
        inner = unguarded(node.inputs[0])
        return parameter if inner is node.inputs[0] else node.op(inner)
    return parameter
