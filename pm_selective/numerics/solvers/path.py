"""The lasso along a decreasing grid of penalties, for cross-validation."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import DiagonalInformation
from pm_selective.numerics.solvers.lasso import NoUniqueSolution, descend, solve_lasso

Array = NDArray[np.float64]

# Up to this many columns, one Gram matrix of them all is cheaper than working sets.
_MOST_FOR_GRAM = 500


class LassoPath:
    """Fits of one training set, at each row of ``penalties``, (L, p), on the scale of sums.

    They only score the penalties, so unlike a selection they need not be exact. Where a fit does
    not exist, the path stops and keeps the last one; ``length`` counts those that do.
    """

    def __init__(
        self, loss: glm.Loss, X: Array, penalties: Array, ridge: float, positive: NDArray[np.bool_]
    ) -> None:
        self._loss, self._ridge, zeros = loss, ridge, np.zeros(len(X))
        self._plain = DiagonalInformation(zeros + 1.0, loss.curvature(zeros).constant)
        self._X, self._means = self._plain.centred(X)
        self._coefficients, self._intercepts = np.zeros(penalties.shape), np.zeros(len(penalties))
        self.length = 0
        try:
            if loss.is_linear:
                self._intercepts[:] = loss.null_intercept
                self._least_squares(
                    loss.score(loss.null_intercept * loss.unit), penalties, positive
                )
            else:
                self._likelihood(penalties, positive)
        except (glm.NoMinimum, NoUniqueSolution):
            self._coefficients[self.length :] = self._coefficients[self.length - 1]
            self._intercepts[self.length :] = self._intercepts[self.length - 1]

    @cached_property
    def _gram(self) -> Array | None:
        size = self._X.shape[1]
        if not self._loss.is_linear or size > _MOST_FOR_GRAM:
            return None
        return self._X.T @ self._X + self._ridge * np.eye(size)

    def _least_squares(self, y: Array, penalties: Array, positive: NDArray[np.bool_]) -> None:
        X, gram, score = self._X, self._gram, self._X.T @ y
        point, gradient, floors = np.zeros(len(score)), score.copy(), np.where(positive, 0, -np.inf)
        # Relative to the variance of one response, and so free of the units. Under a strong signal
        # the penalties say more of the noise than that variance does.
        largest = np.sum(penalties[0] ** 2) / (np.vdot(X, X) or 1.0)
        goal = min(1e-5 * (y @ y) / len(y), 1e-6 * largest)
        for index, l1 in enumerate(penalties):
            if gram is None:
                point = solve_lasso(X, score, l1, self._ridge, positive, point).coefficients
            else:
                descend(gram, l1, floors, point, gradient, goal)
                excess = np.where(point != 0, gradient - l1 * np.sign(point), 0.0)
                if np.any(excess**2 > 100 * goal * gram.diagonal()):  # nearly collinear columns
                    point, gradient = solve_lasso(X, score, l1, self._ridge, positive, point)
            self._coefficients[index], self.length = point, index + 1

    def _likelihood(self, penalties: Array, positive: NDArray[np.bool_]) -> None:
        problem, fit = (self._loss, self._X), None
        for index, l1 in enumerate(penalties):
            fit = glm.solve_glm(*problem, l1, self._ridge, positive, start=fit, tolerance=0.05)
            self._coefficients[index], self._intercepts[index] = (
                fit.solution.coefficients,
                fit.intercept,
            )
            self.length = index + 1

    def fitted(self, X: Array, unit: Array) -> Array:
        """The fitted values of new rows with this intercept's column; one column a penalty."""
        return (X - np.outer(unit, self._means)) @ self._coefficients.T + np.outer(
            unit, self._intercepts
        )

    def derivatives(self, X: Array, unit: Array, weights: Array, chosen: NDArray[np.intp]) -> Array:
        """Of ``weights[:, j] @ fitted(X, unit)[:, chosen[j]]``, in each training row's score."""
        totals = unit @ weights
        pulls = X.T @ weights - np.outer(self._means, totals)
        if self._gram is not None:
            steps = np.zeros(pulls.shape)
            for column, index in enumerate(chosen):
                active = np.flatnonzero(self._coefficients[index])
                steps[active, column] = _solve(self._gram[active][:, active], pulls[active, column])
            return self._X @ steps + np.outer(self._plain.intercept_weights(), totals)
        found = np.empty((len(self._X), len(chosen)))
        for column, index in enumerate(chosen):
            active = np.flatnonzero(self._coefficients[index])
            columns = self._X[:, active]
            fitted = columns @ self._coefficients[index, active]
            information = self._loss.curvature(fitted + self._intercepts[index] * self._loss.unit)
            columns, means = information.centred(columns)
            curvature = columns.T @ information.times(columns) + self._ridge * np.eye(len(active))
            step = _solve(curvature, pulls[active, column] - means * totals[column])
            found[:, column] = columns @ step + information.intercept_weights() * totals[column]
        return found


def _solve(matrix: Array, right: Array) -> Array:
    """Any solution serves where columns repeat, as all give the same fit."""
    if len(right) == 0:
        return right
    # A curve takes a hundred small solves, and the wrappers' checks would cost more than LAPACK.
    factor, solution, failed = lapack.dposv(matrix, right)
    if failed or np.any(factor.diagonal() ** 2 < 1e-11 * matrix.diagonal()):
        return np.linalg.lstsq(matrix, right)[0]
    return solution
