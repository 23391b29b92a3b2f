"""Random variables whose sampler is Python code, under any of PyTensor's backends."""

import warnings
from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.op import RandomVariable


class PythonRandomVariable(RandomVariable):
    """A `RandomVariable` whose ``rng_fn`` is called once for a whole batch, also under Numba.

    Subclass it as one would `RandomVariable`: ``rng_fn(rng, *parameters, size)`` gets ``size`` as
    None or a tuple, and returns an array of the full shape.
    """


def rows_by_batch(batch: tuple[int, ...], shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each entry of a batch of parameters, the flat positions of its draws among ``shape``.

    Draws that share their parameters can then share the set-up of a sampler too.
    """
    count = int(np.prod(batch))
    owners = np.broadcast_to(np.arange(count).reshape(batch), shape).ravel()
    return list(np.argsort(owners, kind="stable").reshape(count, -1)) if len(owners) else []


class _Draw(Op):
    """Stands in for the variable in a graph that Numba is about to compile.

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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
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
