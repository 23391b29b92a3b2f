"""Coordinate descent, on a Gram matrix or on sparse columns."""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import kernel


@kernel
def descend(
    gram: Array, penalties: Array, floors: Array, coefficients: Array, gradient: Array, goal: float
) -> None:
    """Run coordinate descent in place, until no step gains over ``goal``, or for 300 sweeps."""
    size = len(penalties)
    for _ in range(300):
        largest = 0.0
        for j in range(size):
            curvature = gram[j, j]
            if curvature > 0.0:
                pull = gradient[j] + curvature * coefficients[j]
                shrunk = max(pull - penalties[j], 0.0) + min(pull + penalties[j], 0.0)
                step = max(shrunk / curvature, floors[j]) - coefficients[j]
                if step != 0.0:
                    coefficients[j] += step
                    largest = max(largest, curvature * step * step)
                    for i in range(size):
                        gradient[i] -= gram[j, i] * step
        if largest <= goal:
            break


@kernel
def descend_sparse(
    entries: tuple[Array, Indices, Indices],
    centring: tuple[Array, Array, Array, float, float],
    penalties: Array,
    floors: Array,
    coefficients: Array,
    gradient: Array,
    change: Array,
    goal: float,
) -> None:
    """Run `descend` on the columns of a `SparseColumns`, whose Gram matrix is not formed.

    ``centring`` holds the means, the overlaps, the curvatures, the constant's squared length and
    the ridge. ``change`` starts at 0, and follows the entries' part of the fitted values.
    """
    values, rows, starts = entries
    means, overlaps, curvatures, length, ridge = centring
    moved, level, along = np.zeros(len(means)), 0.0, 0.0
    for _ in range(300):
        largest = 0.0
        for j in range(len(means)):
            curvature = curvatures[j] + ridge
            if curvature > 0.0:
                lost = ridge * moved[j] - overlaps[j] * level - means[j] * (along - length * level)
                for k in range(starts[j], starts[j + 1]):
                    lost += values[k] * change[rows[k]]
                pull = gradient[j] - lost + curvature * coefficients[j]
                shrunk = max(pull - penalties[j], 0.0) + min(pull + penalties[j], 0.0)
                step = max(shrunk / curvature, floors[j]) - coefficients[j]
                if step != 0.0:
                    coefficients[j] += step
                    moved[j] += step
                    level += means[j] * step
                    along += overlaps[j] * step
                    largest = max(largest, curvature * step * step)
                    for k in range(starts[j], starts[j + 1]):
                        change[rows[k]] += values[k] * step
        if largest <= goal:
            break
