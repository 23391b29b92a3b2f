"""A symbolic vector times a constant matrix, multiplied out where the vector is linear."""

from typing import Any

import numpy as np
from pytensor.scalar import Add
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.ops.graph import constant_value


def _factors(vector: TensorVariable) -> tuple[Array, TensorVariable] | None:
    """For ``constant_matrix @ coefficients``, the two; PyTensor writes it with a spare axis."""
    if not (vector.owner and isinstance(vector.owner.op, DimShuffle)):
        return None
    product = vector.owner.inputs[0].owner
    if not (product and list(vector.owner.op.new_order) == [0]):
        return None
    if not isinstance(getattr(product.op, "core_op", product.op), Dot):
        return None
    left, right = product.inputs
    known = constant_value(left)
    return None if known is None or known.ndim != 2 or right.ndim != 2 else (known, right[:, 0])


def times(vector: Any, matrix: Array) -> Any:
    """``vector @ matrix``. For ``alpha + X @ beta``, ``X' matrix`` is formed once, in NumPy.

    That takes the largest product out of every step of a sampler. Whatever else the vector is made
    of is multiplied as it stands.
    """
    if not isinstance(vector, TensorVariable) or vector.ndim != 1:
        return vector.dot(matrix)
    node = vector.owner
    if vector.type.broadcastable[0]:
        return vector[0] * matrix.sum(axis=0)
    if node and isinstance(node.op, SpecifyShape):
        return times(node.inputs[0], matrix)
    if node and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Add):
        terms = [times(term, matrix) for term in node.inputs]
        return sum(terms[1:], terms[0])
    if (factors := _factors(vector)) is not None:
        return factors[1].dot(np.ascontiguousarray(factors[0].T @ matrix))
    return vector.dot(matrix)
