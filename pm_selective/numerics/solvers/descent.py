"""Coordinate descent on a Gram matrix."""

import numpy as np
from numpy.typing import NDArray

from pm_selective.numerics.compile import kernel

Array = NDArray[np.float64]


@kernel
def descend(
    gram: Array, penalties: Array, floors: Array, coefficients: Array, gradient: Array, goal: float
) -> None:
    """Coordinate descent in place, until no step gains more than ``goal``, or 300 sweeps."""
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
