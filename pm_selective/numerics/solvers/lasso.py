"""The lasso with a linear term, solved exactly on its active set.

It minimises ``|Xb|²/2 - score'b + ridge·|b|²/2 + Σ penalties_j |b_j|``. Library solvers take a
response and not a score, so they cannot add noise outside the row space of X, nor leave a column
unpenalized. And a solver's tolerance is not the selection: here coordinate descent only proposes
a support, and the result is the linear solve on it that meets the optimality conditions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.numerics import linear
from pm_selective.numerics.compile import plain
from pm_selective.numerics.solvers.descent import descend
from pm_selective.numerics.solvers.information import Gram
from pm_selective.numerics.solvers.ties import earliest


class NoUniqueSolution(ArithmeticError):
    """The active columns, which it lists, are dependent, or the objective is unbounded."""


class LassoSolution(NamedTuple):
    """The coefficients, and ``score - (X'X + ridge) @ coefficients``."""

    coefficients: Array
    subgradient: Array


def _settle(
    gram: Array, score: Array, penalties: Array, floors: Array, start: Array
) -> Array | None:
    """Minimise exactly with the signs of ``start``, and drop the columns that reach 0 on the way.

    Return None if the support stays dependent.
    """
    point = start.copy()
    signed = (penalties > 0) | (floors == 0)
    while True:
        active = np.flatnonzero((point != 0) | ~signed)
        block, signs = gram[np.ix_(active, active)], np.sign(point[active])
        right = score[active] - penalties[active] * signs
        factor = linear.cholesky(block, 1e-12)
        if factor is not None:
            step, reach = linear.solve(factor, right) - point[active] if len(active) else right, 1.0
        else:
            # Along a direction that leaves the fit alone, the objective is linear: follow it down.
            scale = np.sqrt(np.maximum(block.diagonal(), 1e-300))
            step, reach = np.linalg.eigh(block / np.outer(scale, scale))[1][:, 0] / scale, np.inf
            gain = right @ step
            if abs(gain) <= 1e-9 * (np.abs(right) @ np.abs(step)):
                # Where the penalty is level too, columns tie, and any of them may go.
                step[np.abs(step) * scale < 1e-7] = 0.0
                costs = penalties[active] * signs * step
                if not abs(costs.sum()) < 1e-6 * np.abs(costs).sum():
                    return None
                gain = 1.0
            step *= np.sign(gain)
        crossing = np.flatnonzero(signed[active] & (step * signs < 0))
        lengths = -point[active[crossing]] / step[crossing]
        if lengths.min(initial=np.inf) >= reach:
            if factor is None:
                return None
            point[active] += step
            return point
        point[active] += lengths.min() * step
        point[active[crossing[lengths.argmin()]]] = 0.0


def solve_lasso(
    X: Array | Gram,
    score: Array,
    penalties: Array,
    ridge: float = 0.0,
    positive: NDArray[np.bool_] | bool = False,
    start: Array | None = None,
) -> LassoSolution:
    """Solve the lasso, or raise `NoUniqueSolution`. ``positive`` may be a mask.

    Among columns that tie, the earliest are taken: see `ties`.
    Only a working set of columns, grown by the worst violators, ever has its Gram matrix formed.
    """
    n_columns, hessian = len(score), X if isinstance(X, Gram) else Gram(X)
    floors = np.where(np.broadcast_to(positive, n_columns), 0.0, -np.inf)
    coefficients = np.zeros(n_columns) if start is None else start.copy()
    working = np.flatnonzero((coefficients != 0) | ((penalties == 0) & (floors < 0)))
    settled, goal, n_failures = len(working) == 0, 1e-8, 0
    for _ in range(500):
        subgradient = score - ridge * coefficients
        if len(working):
            subgradient -= hessian.times(working, coefficients[working])
        excess = np.where(floors == 0, subgradient, np.abs(subgradient)) - penalties
        violators = np.flatnonzero(
            (excess > 1e-10 * (penalties + np.abs(score))) & (coefficients == 0)
        )
        if settled and len(violators) == 0:
            tied = (excess > -1e-9 * (penalties + np.abs(score))) & (penalties > 0) & (ridge == 0)
            if np.any(tied & (coefficients == 0)) and coefficients.any():
                among = np.flatnonzero(tied | (coefficients != 0))
                parts = coefficients[among], np.sign(subgradient[among]), penalties[among]
                coefficients[among] = earliest(hessian.block(among), *parts, among)
            return LassoSolution(coefficients, subgradient)
        n_new = max(50, 2 * np.count_nonzero(coefficients))
        working = np.union1d(working, violators[np.argsort(-excess[violators])[:n_new]])

        gram = hessian.block(working) + ridge * np.eye(len(working))
        problem = plain(penalties[working]), floors[working]
        point, size = (
            coefficients[working],
            np.max(score[working] ** 2 / (gram.diagonal() + 1e-300)),
        )
        descend(gram, *problem, point, subgradient[working], goal * size)
        exact = _settle(gram, score[working], *problem, point)
        settled, goal = exact is not None, max(goal * 0.1, 1e-24)
        coefficients[working] = point if exact is None else exact
        n_failures += not settled
        if n_failures > 8:
            break
    raise NoUniqueSolution(np.flatnonzero((coefficients != 0) | (penalties == 0)))
