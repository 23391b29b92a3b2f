"""What can be checked of a box's arguments when the graph is built."""

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.numerics.sov.box import MOST_CONSTRAINTS


def static_dimension(
    mean: TensorVariable, cov: TensorVariable, lower: TensorVariable, upper: TensorVariable
) -> int | None:
    """The number of variables, if any argument's static shape tells it."""
    vectors = {"mean": mean, "lower": lower, "upper": upper}
    lengths = {*cov.type.shape[-2:]} - {None}
    if cov.ndim < 2 or len(lengths) > 1:
        raise ValueError(
            f"cov must be a square matrix, or a stack of them, got shape {cov.type.shape}. "
            "For independent variables pass a diagonal matrix."
        )
    size = lengths.pop() if lengths else None
    for name, vector in vectors.items():
        if vector.ndim and (length := vector.type.shape[-1]) not in (None, 1):
            if size not in (None, length):
                raise ValueError(
                    f"{name} has {length} entries on its last axis, but the box has {size} "
                    "variables. Pass one entry for each row of cov, or a single number."
                )
            size = length
    batches = {name: vector.type.shape[:-1] for name, vector in vectors.items()}
    batches["cov"] = cov.type.shape[:-2]
    try:
        np.broadcast_shapes(*(tuple(n or 1 for n in shape) for shape in batches.values()))
    except ValueError:
        raise ValueError(
            f"The leading axes do not broadcast: their shapes are {batches}."
        ) from None
    if size is not None and size > MOST_CONSTRAINTS:
        raise ValueError(
            f"cov has {size} variables, and a box may have at most {MOST_CONSTRAINTS}. Leave out "
            "those without bounds, or add up the logs of independent blocks."
        )
    return size


def _is_positive_definite(cov: Array) -> bool:
    try:
        pivots = np.linalg.cholesky(cov).diagonal(axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(pivots**2 > 1e-14 * cov.diagonal(axis1=-2, axis2=-1)))


def check_constants(
    mean: Array | None, cov: Array | None, lower: Array | None, upper: Array | None
) -> None:
    """Refuse values that define no box probability. None stands for a symbolic argument."""
    for name, values in (("mean", mean), ("cov", cov)):
        if values is not None and not np.all(np.isfinite(values)):
            raise ValueError(f"{name} holds NaN or infinity. Pass finite numbers.")
    for name, values in (("lower", lower), ("upper", upper)):
        if values is not None and np.any(np.isnan(values)):
            raise ValueError(f"{name} holds NaN. Where there is no bound, pass -np.inf or np.inf.")
    if lower is not None and upper is not None and np.any(lower > upper):
        raise ValueError(
            "lower exceeds upper. Note that lower is 0 by default: for upper bounds alone, pass "
            "lower=-np.inf."
        )
    if cov is None:
        return
    spreads = np.sqrt(np.abs(cov.diagonal(axis1=-2, axis2=-1)))
    if np.any(np.abs(cov - cov.mT) > 1e-6 * spreads[..., None] * spreads[..., None, :]):
        raise ValueError("cov is not symmetric. Pass the covariance itself, not a factor of it.")
    if not _is_positive_definite(cov):
        raise ValueError(
            "cov is not positive definite. Drop the variables that are linear combinations of "
            "the others."
        )
