"""An Op that runs a kernel over the elements of its inputs, all in one call."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pm_selective._compat import PortableOp
from pm_selective.numerics.compile import plain
from pm_selective.ops.graph import as_double, is_connected
from pm_selective.ops.linking import VECTOR, cache_key, linked

_MISMATCH = (
    "The arguments' shapes differ. To broadcast an axis of length 1, declare that length in the "
    "variable's static shape."
)


class Elementwise(PortableOp):
    """A log probability, and the densities on the region's boundary over that probability.

    The derivatives of all these outputs are simple in terms of the outputs themselves, so one
    call of the kernel gives derivatives of any order. PyTensor's own ``Elemwise`` would need C
    code, or else loop in Python.
    """

    __props__ = ()
    kernel: ClassVar[Any]
    """Maps one vector an input to a matrix with one row an output."""
    n_outputs: ClassVar[int]

    def derivatives(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[dict[int, Any]]:
        """Per output, the derivatives of output times probability, over the probability.

        For the first output, those of the log probability. Keys are the positions of inputs.
        """
        raise NotImplementedError

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [as_double(argument) for argument in arguments]
        if len({variable.type.broadcastable for variable in inputs}) > 1:
            inputs = pt.broadcast_arrays(*inputs)
        shape = []
        for lengths in zip(*(variable.type.shape for variable in inputs), strict=True):
            known = set(lengths) - {None}
            if len(known) > 1:
                raise ValueError(f"The arguments do not broadcast: an axis has lengths {known}.")
            shape.append(known.pop() if known else None)
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in range(self.n_outputs)]
        return Apply(self, inputs, outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        shape = np.shape(inputs[0])
        if any(np.shape(values) != shape for values in inputs):
            raise ValueError(_MISMATCH)
        rows = type(self).kernel(*(plain(values).ravel() for values in inputs))
        for storage, row in zip(outputs, rows, strict=True):
            storage[0] = row.reshape(shape)

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [input_shapes[0]] * self.n_outputs

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        derivatives = self.derivatives(inputs, outputs)
        terms: list[list[Any]] = [[] for _ in inputs]
        on_log_probability = [cotangents[0]] if is_connected(cotangents[0]) else []
        for k in range(1, self.n_outputs):
            if is_connected(cotangents[k]):
                on_log_probability.append(-cotangents[k] * outputs[k])
                for position, derivative in derivatives[k].items():
                    terms[position].append(cotangents[k] * derivative)
        weight = sum(on_log_probability[1:], on_log_probability[0])
        return [sum(rest, weight * derivatives[0][i]) for i, rest in enumerate(terms)]


@_vectorize_node.register(Elementwise)
def _vectorize(op: Elementwise, node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)


@register_funcify_and_cache_key(Elementwise)
def _funcify(op: Elementwise, node: Apply, **_: Any) -> tuple[Any, str]:
    names = [f"x{i}" for i in range(len(node.inputs))]
    source = f"""
def elementwise({", ".join(names)}):
    shape = np.shape(x0)
    if {" or ".join(f"np.shape({name}) != shape" for name in names[1:])}:
        raise ValueError({_MISMATCH!r})
    rows = kernel(({", ".join(f"np.asarray({name}).ravel()" for name in names)}))
    return {", ".join(f"rows[{k}].reshape(shape)" for k in range(op.n_outputs))}
"""
    scope = {"np": np, "kernel": linked(type(op).kernel, *[VECTOR] * len(names))}
    return numba_njit(compile_numba_function_src(source, "elementwise", scope)), cache_key(op)
