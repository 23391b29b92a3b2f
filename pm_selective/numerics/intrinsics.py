"""Hand-written code for LLVM, with a plain function to fall back on."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from numba.extending import intrinsic

CHANGED = (AttributeError, ImportError, KeyError, NotImplementedError, TypeError)
"""How a change in the lower-level interfaces of Numba or llvmlite shows."""


def can_generate(codegen: Callable[..., Any], context: Any, signature: Any) -> bool:
    """Try it on a scratch function, as a failure would leave half its code behind."""
    try:
        from llvmlite import ir

        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = ir.Function(context.create_module("trial"), kind, "trial")
        values = [ir.Constant(context.get_value_type(each), None) for each in signature.args]
        codegen(context, ir.IRBuilder(function.append_basic_block()), signature, values)
    except CHANGED:
        return False
    return True


def faster_than(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """As ``numba.extending.intrinsic``. Where its code cannot be generated, ``plain`` is called."""

    def decorate(define: Callable[..., Any]) -> Any:
        @wraps(define)
        def guarded(*types: Any) -> Any:
            if (defined := define(*types)) is None:
                return None

            def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                if can_generate(defined[1], context, signature):
                    return defined[1](context, builder, signature, arguments)
                return context.compile_internal(builder, plain, signature, arguments)

            return defined[0], codegen

        return plain if numba.config.DISABLE_JIT else intrinsic(guarded)

    return decorate
