"""This module lets a graph reach the kernels, in Python or compiled with Numba or JAX."""

from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, typeof, types
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pm_selective.adapters.pymc import PortableOp
from pm_selective.numerics.compile import CHANGED, faster_than, plain, source_digest

VECTOR, MATRIX = types.float64[::1], types.float64[:, ::1]


class _LoadJaxCallbacks(GraphRewriter):
    """This rewrite only loads our JAX code when needed: JAX is slow to import, or missing."""

    def apply(self, graph: Any) -> None:
        import_module("pm_selective.ops.jax_callbacks")


if "pm_selective_jax" not in optdb:
    optdb.register("pm_selective_jax", _LoadJaxCallbacks(), "jax", position=0)


@cache
def _source_digest() -> str:
    """Return a hash of the source of the Ops, and of the kernels that they import."""
    return source_digest(*Path(__file__).parent.rglob("*.py"))


def cache_key(op: Any) -> str:
    """Return a key for PyTensor's cache that changes with the Op and the kernels' source."""
    properties = [getattr(op, name) for name in op.__props__]
    return sha256(f"{type(op)} {properties} {_source_digest()}".encode()).hexdigest()


@cache
def linked(kernel: Any, *argument_types: Any) -> Any:
    """Wrap the kernel so that compiled code can call it with one tuple of its arguments.

    A plain call would copy the kernel into each enclosing function, and optimize it anew there,
    which takes seconds for every model. This calls the one compiled copy through a named symbol.
    Arrays must be C-ordered. They may be read-only, as the kernel must not write to them.
    Where Numba's lower-level interfaces have changed, it is the plain call.
    """

    def direct(arguments: tuple[object, ...]) -> object:
        return kernel(*arguments)

    try:
        return faster_than(direct)(_by_symbol(kernel, argument_types))
    except CHANGED:
        return njit(direct)


def _by_symbol(kernel: Any, argument_types: tuple[Any, ...]) -> Any:
    from llvmlite import binding
    from numba.core import cgutils

    kernel.compile(argument_types)
    compiled = kernel.overloads[argument_types]
    result_type = compiled.signature.return_type
    symbol = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
    binding.add_symbol(
        symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    )

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        function = cgutils.get_or_insert_function(
            builder.module, convention.get_function_type(result_type, argument_types), symbol
        )
        values = cgutils.unpack_tuple(builder, arguments[0])
        status, result = convention.call_function(
            builder, function, result_type, argument_types, values
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    def call(typing_context: Any, arguments: Any) -> Any:
        given = tuple(
            kind.copy(readonly=False) if isinstance(kind, types.Array) else types.unliteral(kind)
            for kind in arguments
        )
        return (result_type(arguments), codegen) if given == argument_types else None

    return call


class KernelOp(PortableOp):
    """This Op passes its vectors and matrices to a compiled kernel, in Python and under Numba.

    The constants ``before`` and ``after`` surround them in the call. A kernel checks no index, so
    inputs that `fits` refuses raise a ValueError with the text ``mismatch``.
    """

    kernel: Any
    before: tuple[Any, ...] = ()
    after: tuple[Any, ...] = ()
    mismatch = ""

    @staticmethod
    def fits(inputs: Any) -> bool:
        """Tell whether the shapes of the inputs agree. Numba must be able to compile this."""
        return True

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        if not self.fits(inputs):
            raise ValueError(self.mismatch)
        results = self.kernel(*self.before, *map(plain, inputs), *self.after)
        for cell, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            cell[0] = np.asarray(result)


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, str]:
    """Write `KernelOp.perform` as source, since Numba cannot loop over arguments of mixed types."""
    names = [f"x{i}" for i in range(len(node.inputs))]
    arrays = [f"np.ascontiguousarray({name})" for name in names]
    results = ", ".join(f"np.asarray(results[{k}])" for k in range(len(node.outputs)))
    source = f"""
def perform({", ".join(names)}):
    if not fits(({", ".join(names)},)):
        raise ValueError({op.mismatch!r})
    results = kernel(({", ".join([*map(repr, op.before), *arrays, *map(repr, op.after)])},))
    return {results if len(node.outputs) > 1 else "results"}
"""
    kinds = [VECTOR if each.ndim == 1 else MATRIX for each in node.inputs]
    kernel = linked(op.kernel, *map(typeof, op.before), *kinds, *map(typeof, op.after))
    scope = {"np": np, "kernel": kernel, "fits": numba_njit(op.fits)}
    return numba_njit(compile_numba_function_src(source, "perform", scope)), cache_key(op)
