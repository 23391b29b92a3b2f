"""Rough fits at the small penalties of a path, where exact ones would cost the most."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.descent import descend, descend_sparse
from pm_selective.numerics.solvers.gram import Gram
from pm_selective.numerics.sparse_columns import SparseColumns


def extrapolated(path: Array, penalties: Array) -> Array:
    """A start at the last of three penalties, from the fits at the first two."""
    earlier, last, coming = penalties.sum(axis=1)
    guess = path[1] + (path[1] - path[0]) * min((last - coming) / (earlier - last), 1.0)
    return np.where(guess * path[1] > 0, guess, 0.0)


def _descent(root: Array, ridge: float) -> Callable[[Array, Array, Array, Array, float], None]:
    """`descend` on the cross-products of these columns, plus the ridge."""
    if not isinstance(root, SparseColumns):
        block = root.T @ root
        block[np.diag_indices(len(block))] += ridge
        return partial(descend, block)
    stored, length = root.entries, float(root.constant @ root.constant)
    entries = stored.data, stored.indices.astype(np.intp), stored.indptr.astype(np.intp)
    centring = root.means, root.overlaps, root.norms**2, length, float(ridge)
    return lambda l1, floors, point, gradient, goal: descend_sparse(
        entries, centring, l1, floors, point, gradient, np.zeros(len(root)), goal
    )


class RoughSolver:
    """Proximal Newton steps that keep one Hessian for as long as it works, across penalties.

    The gradient is exact, so an old Hessian slows the descent but does not move its end. That
    comes when a step changes the deviance by less than ``tolerance``.
    """

    def __init__(
        self, loss: glm.Loss, X: Array, ridge: float, floors: Array, tolerance: float
    ) -> None:
        self._loss, self._X, self._ridge = loss, X, ridge
        self._floors, self._tolerance = floors, tolerance
        self._inside = np.zeros(X.shape[1], dtype=bool)
        self._stale = True

    def _refresh(self, fitted: Array, inside: NDArray[np.bool_]) -> None:
        self._inside, self._working, self._stale = inside, np.flatnonzero(inside), False
        self._information = self._loss.curvature(fitted)
        self._descend = _descent(Gram(self._X, self._information).root(self._working), self._ridge)

    def solve(self, l1: Array, start: Array, intercept: float) -> tuple[Array, float]:
        """The coefficients and the intercept, from a guess of each."""
        loss, X, point = self._loss, self._X, start.copy()

        def objective(coefficients: Array, fitted: Array) -> float:
            squares = loss.deviance(fitted).sum() + self._ridge * coefficients @ coefficients
            return float(squares / 2 + l1 @ np.abs(coefficients))

        fitted = intercept * loss.unit + X @ point
        value, gain = objective(point, fitted), np.inf
        for _ in range(50):
            residual, curvature = loss.score(fitted), loss.curvature(fitted)
            gradient = Gram(X, curvature).score(residual) - self._ridge * point
            pull = np.where(self._floors == 0, gradient, np.abs(gradient))
            if self._stale or np.any(((pull > l1) | (point != 0)) & ~self._inside):
                self._refresh(fitted, _promising(pull / np.maximum(l1, 1e-300), point, len(X)))
            working, step = self._working, np.zeros(len(point))
            # The information changes along the path mostly by a common factor.
            scale = self._information.diagonal.sum() / curvature.diagonal.sum()
            moved, pulls = point[working], scale * gradient[working]
            goal = scale * self._tolerance / (10 * len(working) + 1)
            self._descend(scale * l1[working], self._floors[working], moved, pulls, goal)
            step[working] = moved - point[working]
            change = X @ step
            shift = float(curvature.intercept_weights() @ (residual - curvature.times(change)))
            change += shift * loss.unit
            for length in 0.5 ** np.arange(30):
                trial = objective(point + length * step, fitted + length * change)
                if trial <= value + self._tolerance / 10:
                    break
            point, intercept = point + length * step, intercept + length * shift
            fitted, value, last = fitted + length * change, trial, gain
            gain = float(change @ curvature.times(change))
            if gain < self._tolerance:
                break
            self._stale = not loss.is_linear and (length < 1 or gain > 0.3 * last)
        return point, intercept


def _promising(ratios: Array, point: Array, n_rows: int) -> NDArray[np.bool_]:
    """The active columns, and as many again of those whose scores come nearest their penalties."""
    inside = point != 0
    n_active = int(inside.sum())
    count = 50 + max(min(2 * n_active, n_rows), n_active)
    inside[np.argsort(np.where(inside, -np.inf, -ratios))[:count]] = True
    return inside
