"""The barrier approximation to a box probability (Panigrahi and Taylor 2022, equation 15)."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.sov.tilting import dot


@kernel
def _objective(mean: Array, precision: Array, lower: Array, upper: Array, state: Array) -> float:
    """Evaluate the objective at the point in the first row of ``state``.

    The other rows are filled with its offset, the gradient and the barrier's curvature.
    """
    size = len(mean)
    for k in range(size):
        state[1, k] = state[0, k] - mean[k]
    value = 0.0
    for k in range(size):
        state[2, k], state[3, k] = dot(precision, k, state, np.intp(1), size), 0.0
        value += 0.5 * state[1, k] * state[2, k]
        for sign, gap in ((1.0, state[0, k] - lower[k]), (-1.0, upper[k] - state[0, k])):
            if not gap > 0.0:
                return np.inf
            if gap < np.inf:
                value += np.log1p(1.0 / gap)
                state[2, k] -= sign / (gap * (gap + 1.0))
                state[3, k] += (2.0 * gap + 1.0) / (gap * (gap + 1.0)) ** 2
    return value


@kernel
def minimize_barrier(
    mean: Array, precision: Array, lower: Array, upper: Array
) -> tuple[float, Array, Array]:
    """Minimise ``(o - mean)' precision (o - mean) / 2 + Σ log(1 + 1/gap)`` by Newton's method.

    A gap is the distance of a variable from one of its bounds. Returns the minimum, the minimiser,
    and the barrier's second derivatives there. The minimum is NaN if the search fails.
    """
    return minimize_barrier_from(np.full(len(mean), np.nan), mean, precision, lower, upper)


@kernel
def minimize_barrier_from(
    start: Array, mean: Array, precision: Array, lower: Array, upper: Array
) -> tuple[float, Array, Array]:
    """Run `minimize_barrier` from a start, whose entries outside the bounds are ignored."""
    size = len(mean)
    state, point = np.zeros((4, size)), np.empty(size)
    for k in range(size):
        margin = min(0.5, 0.25 * (upper[k] - lower[k]))
        nearest = min(max(mean[k], lower[k] + margin), upper[k] - margin)
        point[k] = state[0, k] = start[k] if lower[k] < start[k] < upper[k] else nearest
    value = _objective(mean, precision, lower, upper, state)
    for _ in range(500):
        if not value < np.inf:
            break
        hessian = precision.copy()
        for k in range(size):
            hessian[k, k] += state[3, k]
        step = np.linalg.solve(hessian, state[2])
        decrement, length = 0.0, 1.0
        for k in range(size):
            decrement += step[k] * state[2, k]
            room = point[k] - lower[k] if step[k] > 0.0 else upper[k] - point[k]
            length = min(length, 0.9 * room / abs(step[k]))
        ceiling = value + 1e-13 * (1.0 + value)
        for _ in range(60):
            for k in range(size):
                state[0, k] = point[k] - length * step[k]
            value = _objective(mean, precision, lower, upper, state)
            if value <= ceiling:
                break
            length *= 0.5
        point = state[0].copy()
        if decrement < 1e-12 * (1.0 + 1e-3 * value):
            return value, point, state[3].copy()
    return np.nan, point, state[3].copy()
