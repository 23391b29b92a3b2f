"""The lasso along a decreasing grid of penalties, for cross-validation."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from pm_selective._typing import Array, Indices
from pm_selective.numerics import linear
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.descent import descend, descend_sparse
from pm_selective.numerics.solvers.information import (
    DiagonalInformation,
    FormedGram,
    Gram,
    Information,
)
from pm_selective.numerics.solvers.lasso import NoUniqueSolution, solve_lasso
from pm_selective.numerics.sparse_columns import SparseColumns

# Up to this many columns, one Gram matrix of them all is cheaper than working sets.
_MOST_FOR_GRAM = 500
# Up to this many rows times the square of the active columns, a rough fit would save little.
_MOST_FOR_EXACT = 3e7


class LassoPath:
    """Fits of one training set, at each row of ``penalties``, (L, p), on the scale of sums.

    They only score the penalties, so unlike a selection they need not be exact. Where a fit does
    not exist, the path stops and keeps the last one; ``length`` counts those that do. Given a
    ``tolerance`` for the deviance, large fits are only that good, and marked ``rough``.
    """

    def __init__(
        self,
        loss: glm.Loss,
        X: Array,
        penalties: Array,
        ridge: float,
        positive: NDArray[np.bool_],
        tolerance: float = 0.0,
    ) -> None:
        self._loss, self._ridge, zeros = loss, ridge, np.zeros(len(X))
        self._penalties, self._positive, self._tolerance = penalties, positive, tolerance
        self._floors = np.where(positive, 0.0, -np.inf)
        self._plain = DiagonalInformation(zeros + 1.0, loss.curvature(zeros).constant)
        self._X, self._means = self._plain.centred(X)
        self._coefficients = np.zeros(penalties.shape)
        self._intercepts = np.full(len(penalties), loss.null_intercept)
        self.length, self.rough = 0, np.zeros(len(penalties), dtype=bool)
        # Rough fits go on until most columns are active, if the rows allow.
        most = max(_MOST_FOR_GRAM, len(X) if tolerance and isinstance(X, np.ndarray) else 0)
        formed = loss.is_quadratic and X.shape[1] <= most
        self._gram = FormedGram(self._X) if formed else Gram(self._X)
        if loss.is_quadratic:
            self._y = loss.score(loss.null_intercept * loss.unit)
            self._score = self._X.T @ self._y
        try:
            if isinstance(self._gram, FormedGram):
                self._descend(self._gram.matrix + ridge * np.eye(X.shape[1]))
            else:
                self._on_working_sets()
        except (glm.NoMinimum, NoUniqueSolution):
            self._coefficients[self.length :] = self._coefficients[self.length - 1]
            self._intercepts[self.length :] = self._intercepts[self.length - 1]

    def _guess(self, index: int) -> Array:
        if index < 2:
            return self._coefficients[max(index - 1, 0)].copy()
        recent = slice(index - 2, index + 1)
        return _extrapolated(self._coefficients[recent], self._penalties[recent])

    def _descend(self, gram: Array) -> None:
        X, y, score = self._X, self._y, self._score
        point, gradient = np.zeros(len(score)), score.copy()
        # Relative to the variance of one response, and so free of the units. Under a strong signal
        # the penalties say more of the noise than that variance does.
        largest = np.sum(self._penalties[0] ** 2) / (np.sum(linear.column_norms(X) ** 2) or 1.0)
        goal = min(1e-5 * (y @ y) / len(y), 1e-6 * largest)
        if len(score) > _MOST_FOR_GRAM:
            self.rough[:], goal = True, self._tolerance / len(score)
        for index, l1 in enumerate(self._penalties):
            if self.rough[index]:
                point = self._guess(index)
                gradient = score - gram @ point
            descend(gram, l1, self._floors, point, gradient, goal)
            excess = np.where(point != 0, gradient - l1 * np.sign(point), 0.0)
            if np.any(excess**2 > 100 * goal * gram.diagonal()):  # nearly collinear columns
                point, gradient = solve_lasso(
                    self._gram, score, l1, self._ridge, self._positive, point
                )
            self._coefficients[index], self.length = point, index + 1

    def _on_working_sets(self) -> None:
        solver = _RoughSolver(self._loss, self._X, self._ridge, self._floors, self._tolerance)
        for index, l1 in enumerate(self._penalties):
            last = max(index - 1, 0)
            work = len(self._X) * np.count_nonzero(self._coefficients[last]) ** 2
            if self._tolerance and work > _MOST_FOR_EXACT:
                fit = solver.solve(l1, (self._guess(index), self._intercepts[last]))
                self._coefficients[index], self._intercepts[index] = fit
                self.rough[index] = True
            else:
                self._solve(index, last)
            self.length = index + 1

    def _solve(self, index: int, start: int) -> None:
        loss, point = self._loss, self._coefficients[start]
        penalty = self._penalties[index], self._ridge, self._positive
        if loss.is_quadratic:
            solution = solve_lasso(self._gram, self._score, *penalty, point)
        else:
            guess = point, self._intercepts[start]
            fit = glm.solve_glm(loss, self._X, *penalty, start=guess, tolerance=0.05)
            solution, self._intercepts[index] = fit.solution, fit.intercept
        self._coefficients[index] = solution.coefficients

    def refine(self, index: int) -> None:
        """Replace a rough fit by the exact one, if that exists."""
        if self.rough[index]:
            self.rough[index] = False
            with suppress(glm.NoMinimum, NoUniqueSolution):
                self._solve(index, index)

    def fitted(self, X: Array, unit: Array) -> Array:
        """The fitted values of new rows with this intercept's column; one column a penalty."""
        levels = self._intercepts - self._coefficients @ self._means
        return linear.combination(X, self._coefficients.T) + np.outer(unit, levels)

    def derivatives(self, X: Array, unit: Array, weights: Array, chosen: Indices) -> Array:
        """Differentiate each ``weights[:, j] @ fitted(X, unit)[:, chosen[j]]``.

        The derivatives are with respect to each training row's score.
        """
        totals = unit @ weights
        pulls = X.T @ weights - np.outer(self._means, totals)
        if isinstance(self._gram, FormedGram):
            steps = np.zeros(pulls.shape)
            for column, index in enumerate(chosen):
                active = np.flatnonzero(self._coefficients[index])
                curvature = self._gram.block(active) + self._ridge * np.eye(len(active))
                steps[active, column] = _solve(curvature, pulls[active, column])
            return self._X @ steps + np.outer(self._plain.intercept_weights(), totals)
        found = np.empty((len(self._X), len(chosen)))
        for column, index in enumerate(chosen):
            active = np.flatnonzero(self._coefficients[index])
            columns = linear.subset(self._X, active)
            fitted = columns @ self._coefficients[index, active]
            information = self._loss.curvature(fitted + self._intercepts[index] * self._loss.unit)
            columns, means = information.centred(columns)
            rooted = information.root_times(columns)
            curvature = rooted.T @ rooted + self._ridge * np.eye(len(active))
            step = _solve(curvature, pulls[active, column] - means * totals[column])
            found[:, column] = columns @ step + information.intercept_weights() * totals[column]
        return found


def _solve(matrix: Array, right: Array) -> Array:
    """Solve the linear system. Where columns repeat any solution will do, as all give one fit."""
    if len(right) == 0:
        return right
    # A curve takes a hundred small solves, and the wrappers' checks would cost more than LAPACK.
    factor, solution, failed = lapack.dposv(matrix, right)
    if failed or np.any(factor.diagonal() ** 2 < 1e-11 * matrix.diagonal()):
        return np.linalg.lstsq(matrix, right)[0]
    return solution


def _extrapolated(path: Array, penalties: Array) -> Array:
    """Guess the fit at the last of three penalties, from the fits at the first two."""
    earlier, last, coming = penalties.sum(axis=1)
    guess = path[1] + (path[1] - path[0]) * min((last - coming) / (earlier - last), 1.0)
    return np.where(guess * path[1] > 0, guess, 0.0)


def _descent(root: Array, ridge: float) -> Callable[[Array, Array, Array, Array, float], None]:
    """Return a function that runs `descend` on these columns' cross-products plus the ridge."""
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


class _RoughSolver:
    """A solver for small penalties, which keeps one Hessian for as long as it works.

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

    def _refresh(self, information: Information, inside: NDArray[np.bool_]) -> None:
        self._inside, self._working, self._stale = inside, np.flatnonzero(inside), False
        self._information = information
        self._descend = _descent(Gram(self._X, self._information).root(self._working), self._ridge)

    def _subproblem(self, l1: Array, here: glm.Iterate) -> Array:
        point = here.coefficients
        gradient = Gram(self._X, here.curvature).score(here.residual) - self._ridge * point
        pull = np.where(self._floors == 0, gradient, np.abs(gradient))
        stale = self._stale or (here.was_shortened and not self._loss.is_quadratic)
        if stale or np.any(((pull > l1) | (point != 0)) & ~self._inside):
            inside = _promising(pull / np.maximum(l1, 1e-300), point, len(self._X))
            self._refresh(here.curvature, inside)
        working, proposal = self._working, point.copy()
        # The information changes along the path mostly by a common factor.
        scale = self._information.diagonal.sum() / here.curvature.diagonal.sum()
        moved, pulls = point[working], scale * gradient[working]
        goal = scale * self._tolerance / (10 * len(working) + 1)
        self._descend(scale * l1[working], self._floors[working], moved, pulls, goal)
        proposal[working] = moved
        return proposal

    def solve(self, l1: Array, start: tuple[Array, float]) -> tuple[Array, float]:
        """Return the coefficients and the intercept, from a guess of each."""

        def penalty(b: Array) -> float:
            return float(l1 @ np.abs(b) + self._ridge * (b @ b) / 2)

        subproblem, slack, last = partial(self._subproblem, l1), self._tolerance / 10, np.inf
        steps = glm.newton_steps(self._loss, self._X, penalty, subproblem, start, slack)
        for step in islice(steps, 50):
            gain = float(step.change @ step.start.curvature.times(step.change))
            if gain < self._tolerance:
                return step.coefficients, step.intercept
            self._stale, last = not self._loss.is_quadratic and gain > 0.3 * last, gain
        return step.start.coefficients, step.start.intercept


def _promising(ratios: Array, point: Array, n_rows: int) -> NDArray[np.bool_]:
    """The active columns, and as many again of those whose scores come nearest their penalties."""
    inside = point != 0
    n_active = int(inside.sum())
    count = 50 + max(min(2 * n_active, n_rows), n_active)
    inside[np.argsort(np.where(inside, -np.inf, -ratios))[:count]] = True
    return inside
