"""The block of points that the kernels work on at a time, and its matrix-vector product."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pm_selective.numerics.compile import faster_than

LANES = 64
"""The number of points in a block. A point's lane is its position modulo this."""


def _combine_rows(
    target: np.ndarray,
    target_slot: int,
    constant: float,
    weights: np.ndarray,
    rows: np.ndarray,
    slot: int,
    first: int,
    last: int,
) -> None:
    total = target[target_slot : target_slot + LANES]
    total[:] = constant
    for row in range(first, last):
        total += weights[row] * rows[row, slot : slot + LANES]


@faster_than(_combine_rows)
def combine_rows(
    typing_context: Any,
    target: Any,
    target_slot: Any,
    constant: Any,
    weights: Any,
    rows: Any,
    slot: Any,
    first: Any,
    last: Any,
) -> Any:
    """Write ``constant + weights[first:last] @ rows[first:last, slot:][:, :LANES]`` to the target.

    The arrays must be C-ordered float64. This is the part of the work that grows with the square of
    the dimension. Written as one wide vector, the sum stays in registers while the rows stream
    past; from a Python loop the compiler stores it after every row.
    """
    index = types.intp

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        target, weights, rows = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 3, 4)
        )
        _, target_slot, constant, _, _, slot, first, last = arguments
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def splat(value: Any) -> Any:
            single = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
            return builder.shuffle_vector(
                single, single, ir.VectorType(ir.IntType(32), LANES)(None)
            )

        def block(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        total = cgutils.alloca_once_value(builder, splat(constant))
        width = builder.extract_value(rows.shape, 1)
        with cgutils.for_range(builder, last, start=first) as loop:
            weight = splat(builder.load(builder.gep(weights.data, [loop.index])))
            row = builder.load(
                block(rows, builder.add(builder.mul(loop.index, width), slot)), align=8
            )
            term = builder.fmul(weight, row, flags=("contract",))
            builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)
        builder.store(builder.load(total), block(target, target_slot), align=8)
        return context.get_dummy_value()

    return types.none(target, index, types.float64, weights, rows, index, index, index), codegen
