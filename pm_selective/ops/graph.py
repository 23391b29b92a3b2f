"""These small tools help to build graphs around the kernels."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array


class DataCheck(CheckAndRaise):
    """This Op checks data that ``pm.set_data`` could swap."""


def constant_value(variable: TensorVariable) -> Array | None:
    """Return the value of a constant, with or without added axes, or None for anything else."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data, np.float64)
    if variable.owner and isinstance(op := variable.owner.op, DimShuffle):
        value = constant_value(variable.owner.inputs[0])
        if value is not None and list(op.shuffle) == list(range(value.ndim)):
            return np.expand_dims(value, tuple(op.augment))
    return None


def as_real(value: Any, dtype: str) -> TensorVariable:
    """Return a tensor of this floating-point type. A constant stays a constant."""
    if isinstance(value, int | float):
        value = np.float64(value)
    variable = pt.as_tensor_variable(value)
    if variable.dtype != dtype and (known := constant_value(variable)) is not None:
        return pt.constant(known.astype(dtype))
    return variable.astype(dtype)


def as_double(value: Any) -> TensorVariable:
    """Return a tensor in the kernels' precision."""
    return as_real(value, "float64")


def finite_part(bound: TensorVariable) -> TensorVariable:
    """Replace an infinite bound by 0. Its density is 0, and 0·∞ would be NaN."""
    return pt.switch(pt.isinf(bound), 0.0, bound)


def is_connected(cotangent: Any) -> bool:
    """Tell whether the cost depends on the output that this cotangent belongs to."""
    return not isinstance(cotangent.type, DisconnectedType)


def is_data(variable: TensorVariable) -> bool:
    """Tell whether the variable follows from constants and shared arrays alone."""
    return all(
        isinstance(root, Constant)
        or (isinstance(root, SharedVariable) and isinstance(root, TensorVariable))
        for root in graph_inputs([variable])
    )


def is_close(data: TensorVariable, expected: Array, tolerance: Any) -> TensorVariable:
    """Test whether the data still have these values. Their size may have changed too."""
    flat, size = data.ravel(), expected.size
    # JAX takes no slice whose length is symbolic.
    gaps = abs(flat[pt.minimum(np.arange(size), flat.size - 1)] - pt.constant(expected.ravel()))
    return pt.all(gaps <= pt.constant(np.asarray(tolerance, float))) & pt.eq(flat.size, size)
