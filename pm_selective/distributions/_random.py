"""This module lets a random variable draw by Python code under any of PyTensor's backends."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.op import RandomVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import Labelled
from pm_selective.errors import thread_filter


class PythonRandomVariable(Labelled, RandomVariable):
    """This variable's ``rng_fn`` is called once for a whole batch, also under Numba.

    Subclass it as one would `RandomVariable`: ``rng_fn(rng, *parameters, size)`` gets ``size`` as
    None or a tuple, and returns an array of the full shape.
    """


def draw_vectors(
    draw: Callable[..., Array], parameters: Sequence[Array], cores: Sequence[int], size: Any
) -> Array:
    """Draw random vectors, with one call of ``draw(count, *parameters)`` for each parameter value.

    Draws that share their parameters thus share the set-up of a sampler. ``cores`` counts the axes
    of one value of each parameter. The first parameter is a vector as long as a draw.
    """
    length, pairs = parameters[0].shape[-1], list(zip(parameters, cores, strict=True))
    batch = np.broadcast_shapes(*(each.shape[: each.ndim - core] for each, core in pairs))
    shape = batch if size is None else tuple(size)
    arrays = [np.broadcast_to(each, batch + each.shape[each.ndim - core :]) for each, core in pairs]
    owners = np.broadcast_to(np.arange(np.prod(batch, dtype=int)).reshape(batch), shape).ravel()
    draws = np.empty((len(owners), length))
    if len(owners):
        groups = np.argsort(owners, kind="stable").reshape(np.prod(batch, dtype=int), -1)
        for rows, index in zip(groups, np.ndindex(batch), strict=True):
            draws[rows] = draw(len(rows), *(each[index] for each in arrays))
    return draws.reshape(*shape, length)


class _Draw(Op):
    """This Op stands in for the variable in a graph that Numba is about to compile.

    PyTensor would want a compiled sampler of one element, and warn that there is none. These
    samplers spend their time in compiled kernels already, and share their set-up over a batch.
    """

    def __init__(self, node: Apply) -> None:
        self.variable = node.op
        self.output_types = [output.type for output in node.outputs]
        self.destroy_map = node.op.destroy_map

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [kind() for kind in self.output_types])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        self.variable.perform(node, inputs, outputs)
        outputs[1][0] = np.require(outputs[1][0], requirements=["C", "W"])


def in_python(kind: type[Op]) -> None:
    """Let Numba call this Op's ``perform``, without the warning that it does."""

    @numba_funcify.register(kind)
    def funcify(op: Op, node: Apply, **_: Any) -> Any:
        with thread_filter("ignore", UserWarning):
            return generate_fallback_impl(op, node)


in_python(_Draw)


@node_rewriter([PythonRandomVariable])
def _draw_in_python(graph: Any, node: Apply) -> list[Any]:
    return _Draw(node)(*node.inputs)


# Just before PyTensor wraps each random variable for Numba, at position 100.
if "pm_selective_draw_in_python" not in optdb:
    optdb.register(
        "pm_selective_draw_in_python", dfs_rewriter(_draw_in_python), "numba", position=99.9
    )
