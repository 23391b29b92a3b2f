"""How a graph compiled with Numba or JAX reaches the kernels."""

from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import njit, types
from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

from pm_selective.numerics.disk_cache import source_digest
from pm_selective.numerics.intrinsics import CHANGED, faster_than

VECTOR, MATRIX = types.float64[::1], types.float64[:, ::1]


class _LoadJaxCallbacks(GraphRewriter):
    """Changes nothing. It runs only for JAX, which is slow to import and may be missing."""

    def apply(self, graph: Any) -> None:
        import_module("pm_selective.ops.jax_callbacks")


if "pm_selective_jax" not in optdb:
    optdb.register("pm_selective_jax", _LoadJaxCallbacks(), "jax", position=0)


@cache
def _source_digest() -> str:
    """Of the Ops, and of the kernels that they import."""
    return source_digest(*Path(__file__).parent.rglob("*.py"))


def cache_key(op: Any) -> str:
    """A key for PyTensor's cache that changes with the Op, and with the kernels' source."""
    return sha256(f"{type(op)} {op._props()} {_source_digest()}".encode()).hexdigest()


@cache
def linked(kernel: Any, *argument_types: Any) -> Any:
    """The kernel, to be called from compiled code with one tuple of its arguments.

    A plain call would copy the kernel into each enclosing function, and optimize it anew there,
    which takes seconds for every model. This calls the one compiled copy through a named symbol.
    Arrays must be C-ordered. They may be read-only, as the kernel must not write to them.
    Where Numba's lower-level interfaces have changed, it is the plain call.
    """

    def plain(arguments: tuple[object, ...]) -> object:
        return kernel(*arguments)

    try:
        return faster_than(plain)(_by_symbol(kernel, argument_types))
    except CHANGED:
        return njit(plain)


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
