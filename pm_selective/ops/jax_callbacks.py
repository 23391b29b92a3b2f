"""Under JAX each Op calls back into its kernel, and takes its gradient from PyTensor.

Importing this imports JAX, so `linking` does it only when a graph is compiled for JAX.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from pytensor.compile.mode import JAX
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.link.jax.dispatch.random import jax_sample_fn

from pm_selective.adapters.pymc import Labelled, PortableOp
from pm_selective.errors import UnsupportedError
from pm_selective.ops.graph import DataCheck, is_connected

Flags = tuple[bool, ...]


def _callback(op: PortableOp, node: Apply) -> Callable[..., tuple[Any, ...]]:
    dtypes = [jax.dtypes.canonicalize_dtype(output.dtype) for output in node.outputs]

    def perform(*arguments: Any) -> tuple[np.ndarray, ...]:
        storage: list[list[Any]] = [[None] for _ in dtypes]
        op.perform(node, [np.asarray(each) for each in arguments], storage)
        return tuple(
            np.asarray(cell[0], dtype) for cell, dtype in zip(storage, dtypes, strict=True)
        )

    def call(*arguments: Any) -> tuple[Any, ...]:
        shapes = op.output_shapes([np.shape(each) for each in arguments])
        results = tuple(map(jax.ShapeDtypeStruct, shapes, dtypes))
        return jax.pure_callback(perform, results, *arguments, vmap_method="sequential")

    return call


def _pullback(op: PortableOp, node: Apply, wanted: Flags, used: Flags) -> Callable[..., Any]:
    """Compile a map from inputs, outputs and ``used`` cotangents to the ``wanted`` gradients."""
    inputs, outputs = ([each.type() for each in side] for side in (node.inputs, node.outputs))
    cotangents = [
        each.type() if use else DisconnectedType()()
        for each, use in zip(outputs, used, strict=True)
    ]
    gradients = op.pullback(inputs, outputs, cotangents)
    kept = [k for k, each in enumerate(gradients) if wanted[k] and is_connected(each)]
    arguments = [*inputs, *outputs, *filter(is_connected, cotangents)]
    graph = FunctionGraph(arguments, [gradients[k] for k in kept])
    JAX.optimizer.rewrite(graph)
    compiled = jax_funcify(graph)

    def pullback(*values: Any) -> tuple[Any, ...]:
        found = dict(zip(kept, compiled(*values), strict=True))
        return tuple(map(found.get, range(len(inputs))))

    return pullback


@jax_funcify.register(PortableOp)
def _funcify(op: PortableOp, node: Apply, **_: Any) -> Callable[..., Any]:
    call = _callback(op, node)
    pullback = cache(lambda wanted, used: _pullback(op, node, wanted, used))
    differentiable = jax.custom_vjp(call)

    def forward(*primals: Any) -> Any:
        values = tuple(each.value for each in primals)
        # JAX keeps the structure of what is saved, so None can stand for a constant.
        wanted = tuple(() if each.perturbed else None for each in primals)
        outputs = call(*values)
        return outputs, (values, outputs, wanted)

    def backward(saved: Any, cotangents: Any) -> Any:
        values, outputs, wanted = saved
        used = tuple(not isinstance(each, SymbolicZero) for each in cotangents)
        given = [each for each, use in zip(cotangents, used, strict=True) if use]
        return pullback(tuple(each is not None for each in wanted), used)(*values, *outputs, *given)

    differentiable.defvjp(forward, backward, symbolic_zeros=True)
    return differentiable if len(node.outputs) > 1 else lambda *values: differentiable(*values)[0]


@jax_funcify.register(DataCheck)
def _checked(op: DataCheck, **_: Any) -> Callable[..., Any]:
    """JAX has no assertions, so Python is called back. JAX wraps the error in one of its own."""

    def check(*conditions: Any) -> np.ndarray:
        if not np.all(conditions):
            raise op.exc_type(op.msg)
        return np.zeros((), np.float32)

    def call(value: Any, *conditions: Any) -> Any:
        zero = jax.ShapeDtypeStruct((), np.float32)
        return value + jax.pure_callback(check, zero, *conditions, vmap_method="sequential")

    return call


@jax_sample_fn.register(Labelled)
def _no_draws(op: Labelled, node: Apply) -> Any:
    raise UnsupportedError(
        f'{op.label} has no draws under JAX. Leave backend="jax" out of the predictive call; a '
        "posterior from a JAX sampler can be used as it is."
    )
