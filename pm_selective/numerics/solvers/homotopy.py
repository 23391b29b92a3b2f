"""The lasso at many penalties from one Gram matrix, fast enough to repeat a cross-validation.

The objective is ``b'Gb/2 - score'b + penalty·|b|₁ + ridge·|b|²/2``. Without a ridge the solution is
linear in the penalty between knots (Osborne, Presnell and Turlach 2000).
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import kernel, summing

# A column with less than this share of its square left lies in the span of the active ones.
_SPENT = 1e-10


@summing
def _dot(first: Array, second: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@kernel
def _append(factor: Array, gram: Array, active: Indices, size: int) -> bool:
    """Fill row ``size`` of the Cholesky factor of the active columns, unless it is dependent."""
    row, column = factor[size], gram[active[size]]
    for i in range(size):
        row[i] = (column[active[i]] - _dot(factor[i], row, i)) / factor[i, i]
    own = column[active[size]]
    left = own - _dot(row, row, size)
    row[size] = np.sqrt(max(left, 0.0))
    return left > _SPENT * own


@kernel
def _solve(factor: Array, right: Array, size: int, result: Array) -> None:
    for i in range(size):
        result[i] = (right[i] - _dot(factor[i], result, i)) / factor[i, i]
    for i in range(size - 1, -1, -1):
        row = factor[i]
        value = result[i] = result[i] / row[i]
        for j in range(i):
            result[j] -= row[j] * value


@kernel
def knots(gram: Array, score: Array, least: float, positive: bool) -> tuple[Array, Array]:
    """The falling penalties at which the support changes, down to ``least``, and the solutions."""
    p = len(score)
    most = 8 * p + 8
    penalties, path, factor = np.empty(most), np.empty((most, p)), np.empty((p, p))
    active, signs, step = np.empty(p, np.intp), np.empty(p), np.empty(p)
    point, gradient, rates = np.zeros(p), score.copy(), np.empty(p)
    barred = np.zeros(p, np.bool_)  # active, or in their span
    entering = int(np.argmax(score if positive else np.abs(score)))
    penalty = max(score[entering] if positive else abs(score[entering]), least)
    penalties[0], path[0], count, size = penalty, point, 1, 0
    while penalty > least and count < most:
        if entering >= 0:
            active[size], signs[size], barred[entering] = (
                entering,
                np.sign(gradient[entering]),
                True,
            )
            if _append(factor, gram, active, size):
                size += 1
        _solve(factor, signs, size, step)
        rates[:] = 0.0
        for i in range(size):
            column, weight = gram[active[i]], step[i]
            for j in range(p):
                rates[j] += column[j] * weight
        fall, entering, leaving = penalty - least, -1, -1
        for j in range(p):
            if not barred[j]:
                for sign in (1.0, -1.0):
                    speed, room = 1.0 - sign * rates[j], max(penalty - sign * gradient[j], 0.0)
                    if speed > 1e-9 and room < fall * speed and (sign > 0 or not positive):
                        fall, entering = room / speed, j
        for i in range(size):
            if step[i] * signs[i] < 0 and -point[active[i]] / step[i] < fall:
                fall, entering, leaving = -point[active[i]] / step[i], -1, i
        for i in range(size):
            point[active[i]] += fall * step[i]
        for j in range(p):
            gradient[j] -= fall * rates[j]
        penalty = least if entering < 0 and leaving < 0 else penalty - fall
        if leaving >= 0:
            point[active[leaving]], size = 0.0, size - 1
            for i in range(leaving, size):
                active[i], signs[i] = active[i + 1], signs[i + 1]
                _append(factor, gram, active, i)
            barred[:] = False
            barred[active[:size]] = True
        penalties[count], path[count], count = penalty, point, count + 1
    return penalties[:count], path[:count]


def interpolated(penalties: Array, path: Array, at: Array) -> Array:
    """Interpolate the solutions, one a row, at penalties between the `knots`."""
    if len(penalties) == 1:
        return np.repeat(path, len(at), axis=0)
    after = np.clip(np.searchsorted(-penalties, -at), 1, len(penalties) - 1)
    high, low = penalties[after - 1], penalties[after]
    share = np.clip((high - at) / np.maximum(high - low, 1e-300), 0.0, 1.0)[:, None]
    return (1.0 - share) * path[after - 1] + share * path[after]


@kernel
def elastic_net(
    gram: Array, score: Array, penalties: Array, ridges: Array, positive: bool
) -> Array:
    """The solutions, one a row, by coordinate descent. Each starts from the one before."""
    p = len(score)
    path, point, gradient = np.empty((len(penalties), p)), np.zeros(p), score.copy()
    goal = 0.0
    for j in range(p):
        if gram[j, j] > 0.0:
            goal = max(goal, 1e-15 * score[j] ** 2 / gram[j, j])
    for index in range(len(penalties)):
        penalty, ridge = penalties[index], ridges[index]
        for _ in range(2000):
            largest = 0.0
            for j in range(p):
                column = gram[j]
                if column[j] > 0.0:
                    pull = gradient[j] + column[j] * point[j]
                    shrunk = max(pull - penalty, 0.0) + (not positive) * min(pull + penalty, 0.0)
                    new = shrunk / (column[j] + ridge)
                    change, point[j] = new - point[j], new
                    if change != 0.0:
                        largest = max(largest, column[j] * change * change)
                        for i in range(p):
                            gradient[i] -= column[i] * change
            if largest <= goal:
                break
        path[index] = point
    return path
