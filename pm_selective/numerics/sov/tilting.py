"""What precedes separation of variables: an order of the variables, and a tilt.

A box problem in *unit form* is ``lower < z + unit @ z < upper`` for standard normal z, where
``unit`` is the Cholesky factor with each row divided by its diagonal entry, less the identity.
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import kernel, summing
from pm_selective.numerics.normal.univariate import log_interval, truncated_moments


@summing
def dot(matrix: Array, row: int, other: Array, other_row: int, length: int) -> float:
    """The product of two rows over their first ``length`` entries."""
    total = 0.0
    for j in range(length):
        total += matrix[row, j] * other[other_row, j]
    return total


@kernel
def ordered_cholesky(cov: Array, lower: Array, upper: Array) -> tuple[Indices, Array]:
    """The order of Gibson, Glasbey and Elston (1994), and the Cholesky factor in that order.

    Next comes the variable least likely to be within its bounds, with the earlier ones at their
    truncated means. Bounds are relative to the mean. A singular ``cov`` leaves a zero last pivot.
    """
    size = len(lower)
    order = np.empty(size, np.intp)
    rows, factor = np.zeros((size, size)), np.zeros((size, size))
    centre, variance, used = np.zeros(size), np.empty(size), np.zeros(size)
    for i in range(size):
        variance[i] = cov[i, i]
    for k in range(size):
        best, least = 0, np.inf
        for i in range(size):
            if used[i] == 0.0:
                if not variance[i] > 1e-14 * cov[i, i]:
                    return order, factor
                spread = np.sqrt(variance[i])
                score = log_interval(
                    (lower[i] - centre[i]) / spread, (upper[i] - centre[i]) / spread
                )
                if not score >= least:
                    best, least = i, score
        order[k], used[best] = best, 1.0
        pivot = rows[best, k] = np.sqrt(variance[best])
        _, expected, _ = truncated_moments(
            (lower[best] - centre[best]) / pivot, (upper[best] - centre[best]) / pivot
        )
        for i in range(size):
            if used[i] == 0.0:
                rows[i, k] = (cov[best, i] - dot(rows, i, rows, best, k)) / pivot
                variance[i] -= rows[i, k] ** 2
                centre[i] += rows[i, k] * expected
        for j in range(k + 1):
            factor[k, j] = rows[best, j]
    return order, factor


@kernel
def unit_form(factor: Array) -> tuple[Array, Array]:
    """Return the matrix ``unit``, and the coupling ``(I + unit)(I + unit)' - I``."""
    size = len(factor)
    unit, coupling = np.zeros((size, size)), np.empty((size, size))
    for k in range(size):
        scale = 1.0 / factor[k, k]
        for j in range(k):
            unit[k, j] = factor[k, j] * scale
        for j in range(k + 1):
            coupling[k, j] = coupling[j, k] = dot(unit, k, unit, j, j) + unit[k, j]
    return unit, coupling


# Rows of the state of the tilting problem.
_SHIFT, _MEAN, _VARIANCE, _PULL = 0, 1, 2, 3


@kernel
def _objective(coupling: Array, lower: Array, upper: Array, state: Array) -> tuple[float, float]:
    """Fill the state from its shifts. Returns the objective and the size of its terms."""
    size = len(lower)
    total = magnitude = 0.0
    for k in range(size):
        shift = state[_SHIFT, k]
        low, high = lower[k] - shift, upper[k] - shift
        log_probability, mean, variance = 0.0, 0.0, 1.0
        if low > -9.0 or high < 9.0:
            log_probability, mean, variance = truncated_moments(low, high)
        state[_MEAN, k], state[_VARIANCE, k] = mean, variance
        total += log_probability - shift * mean
        magnitude += abs(shift * mean) - log_probability + abs(mean) + 1.0
    for k in range(size):
        state[_PULL, k] = dot(coupling, k, state, np.intp(_MEAN), size)
        total += 0.5 * state[_MEAN, k] * state[_PULL, k]
    return total, magnitude


@kernel
def _newton_step(coupling: Array, state: Array, work: Array, step: Array) -> None:
    """Solve ``(I + coupling·W) step = pull - shift``, with W one minus the variances.

    The system is solved in symmetric form, and only among the constraints that bind: the others
    have W = 0.
    """
    size = len(step)
    binding, root = np.empty(size, np.intp), np.empty(size)
    count = 0
    for k in range(size):
        step[k] = state[_PULL, k] - state[_SHIFT, k]
        if state[_VARIANCE, k] < 1.0 - 1e-8:
            binding[count], root[count] = k, np.sqrt(1.0 - state[_VARIANCE, k])
            count += 1
    # Cholesky row by row. The diagonal holds reciprocals, and row ``size`` the solution.
    for a in range(count):
        for b in range(a):
            entry = root[a] * root[b] * coupling[binding[a], binding[b]]
            work[a, b] = (entry - dot(work, a, work, b, b)) * work[b, b]
        entry = 1.0 + root[a] ** 2 * coupling[binding[a], binding[a]] - dot(work, a, work, a, a)
        work[a, a] = 1.0 / np.sqrt(max(entry, state[_VARIANCE, binding[a]]))
        work[size, a] = (root[a] * step[binding[a]] - dot(work, a, work, size, a)) * work[a, a]
    for a in range(count - 1, -1, -1):
        solution = work[size, a] * work[a, a]
        for b in range(a):
            work[size, b] -= work[a, b] * solution
        row = binding[a]
        for k in range(size):
            step[k] -= coupling[row, k] * root[a] * solution


@kernel
def minimax_tilt(
    unit: Array, coupling: Array, lower: Array, upper: Array, shift: Array, tolerance: float
) -> tuple[Array, float]:
    """Botev's (2017) tilt, and the log of the largest weight that a point can then have.

    His saddle point in 2d unknowns reduces to d: with m the means of standard normals truncated to
    ``(lower - s, upper - s)``, it is ``s = coupling @ m``, and the tilt is ``unit.T @ m``. That
    equation minimises a function convex in m, so damped Newton steps converge from any start.
    ``shift`` holds the starting s, and is overwritten by the solution.
    """
    size = len(lower)
    state, work = np.empty((4, size)), np.empty((size + 1, size))
    step = np.empty(size)
    for k in range(size):
        state[_SHIFT, k] = shift[k]
    value, magnitude = _objective(coupling, lower, upper, state)
    for _ in range(200):
        converged = True
        for k in range(size):
            converged &= abs(state[_PULL, k] - shift[k]) <= tolerance + 1e-12 * abs(shift[k])
        if converged:
            break
        _newton_step(coupling, state, work, step)
        length, ceiling = 1.0, value + 1e-13 * magnitude
        for _ in range(50):
            for k in range(size):
                state[_SHIFT, k] = shift[k] + length * step[k]
            value, magnitude = _objective(coupling, lower, upper, state)
            if value <= ceiling:
                break
            length *= 0.5
        moved = False
        for k in range(size):
            moved |= abs(state[_SHIFT, k] - shift[k]) > 1e-14 * (1.0 + abs(shift[k]))
            shift[k] = state[_SHIFT, k]
        if not moved:
            break
    tilt = np.zeros(size)
    for k in range(size):
        for j in range(k):
            tilt[j] += unit[k, j] * state[_MEAN, k]
    return tilt, value
