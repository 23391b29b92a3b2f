"""The group lasso (Yuan and Lin 2006).

Group g has the columns ``starts[g]:starts[g + 1]``, and adds ``penalties[g]·|b_g|`` to the loss.
"""

from itertools import islice

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import kernel, plain
from pm_selective.numerics.groups import Blocks
from pm_selective.numerics.solvers.glm import Iterate, Loss, NoMinimum, newton_steps

_MOST_SWEEPS = 200_000
# A linear predictor with this range is on its way to infinity.
_ENDLESS = 300.0


@kernel
def _sweep(
    gram: Array, gradient: Array, point: Array, starts: Indices, penalties: Array, whole: bool
) -> float:
    """Minimise over each group in turn, or each active one. Returns the largest change."""
    largest = 0.0
    for group in range(len(penalties)):
        first, last = starts[group], starts[group + 1]
        square, active = 0.0, False
        for j in range(first, last):
            square += (gradient[j] + point[j]) ** 2
            active |= point[j] != 0.0
        if not (whole or active):
            continue
        size = np.sqrt(square)
        share = 1.0 - penalties[group] / size if size > penalties[group] else 0.0
        for j in range(first, last):
            new = share * (gradient[j] + point[j])
            change, point[j] = new - point[j], new
            if change != 0.0:
                largest, column = max(largest, abs(change)), gram[j]
                for i in range(len(point)):
                    gradient[i] -= column[i] * change
    return largest


@kernel
def _descend(
    gram: Array, score: Array, point: Array, starts: Indices, penalties: Array, tolerance: float
) -> bool:
    """Run block coordinate descent until no coefficient moves by more than the tolerance."""
    gradient = score.copy()
    for j in range(len(point)):
        if point[j] != 0.0:
            for i in range(len(point)):
                gradient[i] -= gram[j, i] * point[j]
    whole = True
    for _ in range(_MOST_SWEEPS):
        settled = _sweep(gram, gradient, point, starts, penalties, whole) <= tolerance
        if settled and whole:
            return True
        whole = settled
    return False


def solve(gram: Array, score: Array, start: Array, starts: Indices, penalties: Array) -> Array:
    """Minimise ``b'Gb/2 - score'b`` plus the penalty. No group's block of G may exceed I."""
    point, tolerance = np.array(start), 1e-12 * np.abs(score).max(initial=0.0)
    if not _descend(plain(gram), plain(score), point, starts, plain(penalties), tolerance):
        raise NoMinimum
    return point


def solve_glm(loss: Loss, blocks: Blocks, penalties: Array) -> tuple[Array, float]:
    """Return the coefficients and the intercept, from Newton steps on a growing set of groups."""
    working = np.zeros(len(penalties), dtype=bool)

    def penalty(point: Array) -> float:
        return float(penalties @ np.sqrt(blocks.sums(point**2)))

    def waiting(residual: Array) -> Indices:
        """Return the other groups whose scores exceed their penalties, the worst first."""
        excess = np.sqrt(blocks.sums((residual @ blocks.basis) ** 2)) - penalties
        groups = np.flatnonzero((excess > 0) & ~working)
        return groups[np.argsort(-excess[groups])]

    def subproblem(here: Iterate) -> Array:
        if not loss.is_quadratic and np.ptp(here.fitted / loss.unit) > _ENDLESS:
            raise NoMinimum
        working[waiting(here.residual)[: max(50, working.sum())]] = True
        columns, ranks = np.repeat(working, blocks.ranks), blocks.ranks[working]
        X, _ = here.curvature.centred(blocks.basis[:, columns])
        gram, owner = X.T @ here.curvature.times(X), np.repeat(np.arange(len(ranks)), ranks)
        # Gershgorin's bound on each group's curvature sets its scale.
        roots = np.full(len(ranks), 1e-50)
        np.maximum.at(roots, owner, np.sum(np.abs(gram) * (owner == owner[:, None]), axis=1) ** 0.5)
        scale, now, proposal = roots[owner], here.coefficients[columns], np.zeros(len(columns))
        score, starts = here.residual @ X + gram @ now, np.append(0, np.cumsum(ranks))
        scaled = gram / np.outer(scale, scale), score / scale, now * scale
        proposal[columns] = solve(*scaled, starts, penalties[working] / roots) / scale
        return proposal

    for step in islice(newton_steps(loss, blocks.basis, penalty, subproblem), 200):
        tolerance = 1e-6 * (1 + loss.is_quadratic * np.ptp(step.start.residual))
        settled = np.abs(step.change / loss.unit).max() < tolerance
        if settled and not len(waiting(loss.score(step.start.fitted + step.change))):
            return step.coefficients, step.intercept
    raise NoMinimum
