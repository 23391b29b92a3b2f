"""The group lasso (Yuan and Lin 2006).

Group g has the columns ``starts[g]:starts[g + 1]``, and adds ``penalties[g]·|b_g|`` to the loss.
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import kernel, plain
from pm_selective.numerics.groups import Blocks
from pm_selective.numerics.solvers.glm import Loss, NoMinimum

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
    """Block coordinate descent, until no coefficient moves by more than the tolerance."""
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
    """For the loss ``b'Gb/2 - score'b``, where no group's block of G exceeds the identity."""
    point, tolerance = np.array(start), 1e-12 * np.abs(score).max(initial=0.0)
    if not _descend(plain(gram), plain(score), point, starts, plain(penalties), tolerance):
        raise NoMinimum
    return point


def solve_glm(loss: Loss, blocks: Blocks, penalties: Array) -> tuple[Array, float]:
    """The coefficients and the intercept, by proximal Newton steps on a growing set of groups."""

    def objective(point: Array, fitted: Array) -> float:
        return float(loss.deviance(fitted).sum() / 2 + penalties @ np.sqrt(blocks.sums(point**2)))

    if not np.isfinite(intercept := loss.null_intercept):
        raise NoMinimum
    point, fitted = np.zeros(blocks.starts[-1]), intercept * loss.unit
    working, value, settled = np.zeros(len(penalties), dtype=bool), objective(point, fitted), False
    for _ in range(200):
        curvature, residual = loss.curvature(fitted), loss.score(fitted)
        excess = np.sqrt(blocks.sums((residual @ blocks.basis) ** 2)) - penalties
        waiting = np.flatnonzero((excess > 0) & ~working)
        if settled and not len(waiting):
            return point, intercept
        if not loss.is_linear and np.ptp(fitted / loss.unit) > _ENDLESS:
            break
        working[waiting[np.argsort(-excess[waiting])[: max(50, working.sum())]]] = True
        columns, ranks = np.repeat(working, blocks.ranks), blocks.ranks[working]
        X, means = curvature.centred(blocks.basis[:, columns])
        gram, owner = X.T @ curvature.times(X), np.repeat(np.arange(len(ranks)), ranks)
        # Gershgorin's bound on each group's curvature sets its scale.
        roots = np.full(len(ranks), 1e-50)
        np.maximum.at(roots, owner, np.sum(np.abs(gram) * (owner == owner[:, None]), axis=1) ** 0.5)
        scale, now, step = roots[owner], point[columns], np.zeros(len(point))
        scaled = gram / np.outer(scale, scale), (residual @ X + gram @ now) / scale, now * scale
        starts = np.append(0, np.cumsum(ranks))
        step[columns] = solve(*scaled, starts, penalties[working] / roots) / scale - now
        shift = float(curvature.intercept_weights() @ residual - means @ step[columns])
        change = shift * loss.unit + blocks.basis @ step
        settled = np.abs(change / loss.unit).max() < 1e-6 * (1 + loss.is_linear * np.ptp(residual))
        rounding = 1e-11 * (abs(value) + curvature.diagonal @ loss.unit**2)
        for length in 0.5 ** np.arange(60):
            trial = objective(point + length * step, fitted + length * change)
            if trial <= value + rounding:
                break
        point, intercept = point + length * step, intercept + length * shift
        fitted, value = fitted + length * change, trial
    raise NoMinimum
