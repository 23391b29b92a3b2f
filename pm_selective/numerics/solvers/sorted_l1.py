"""SLOPE with a linear term, solved exactly on its pattern.

It minimises ``|y - Xb|²/2 - tilt'b + ridge·|b|²/2 + Σ weights_j |b|_(j)``. The package sortedl1
only proposes a pattern: the signs, and the clusters of equal size in their order. The result is
the linear solve on it that meets the optimality conditions.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

from pm_selective._typing import Array
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span


class NoUniquePattern(ArithmeticError):
    """No pattern with independent clusters meets the optimality conditions."""


class Pattern(NamedTuple):
    """The coefficients are ``steps @ gaps``; the subgradient is the gradient that they leave.

    Column k of ``steps``, (p, q), holds the signs of the k + 1 largest clusters, and ``gaps[k]``
    is how much larger the last of those is than the next.
    """

    steps: Array
    gaps: Array
    subgradient: Array


def require_solver() -> Any:
    """Import the estimator of sortedl1, which is an optional dependency."""
    try:
        from sortedl1 import Slope
    except ImportError as error:
        raise ImportError(
            'slope needs the package sortedl1. Install it with pip install "pm_selective[slope]".'
        ) from error
    return Slope


def _steps(point: Array, weights: Array) -> Array:
    """The pattern of the proximal map at this point, whose ties and zeros are exact."""
    order = np.argsort(-np.abs(point))
    sizes = np.empty(len(point))
    sizes[order] = isotonic_regression(np.abs(point[order]) - weights, increasing=False).x
    return np.sign(point)[:, None] * (sizes[:, None] >= np.unique(sizes[sizes > 0])[::-1])


def _on_pattern(
    X: Array, score: Array, weights: Array, ridge: float, steps: Array
) -> Pattern | None:
    """Return the solution if it has this pattern, and otherwise None."""
    merged, budgets = X @ steps, np.cumsum(weights)
    factor = linear.cholesky(merged.T @ merged + ridge * steps.T @ steps, 1e-12)
    if factor is None:
        return None
    right = steps.T @ score - budgets[np.count_nonzero(steps, axis=0) - 1]
    gaps = linear.solve(factor, right) if len(right) else right
    subgradient = score - X.T @ (merged @ gaps) - ridge * steps @ gaps
    # By construction it attains the penalty at the solution, so it need only lie in the dual ball.
    spent = np.cumsum(np.sort(np.abs(subgradient))[::-1])
    rounding = 1e-12 * np.abs(score).max() * np.arange(1, len(score) + 1)
    if np.all(gaps > 0) and np.all(spent <= budgets * (1 + 1e-9) + rounding):
        return Pattern(steps, gaps, subgradient)
    return None


def _without_tilt(X: Array, y: Array, tilt: Array | float, ridge: float) -> tuple[Any, Array]:
    """A plain least-squares problem with the same objective, up to a constant."""
    tilt = np.broadcast_to(tilt, X.shape[1])
    if ridge > 0:
        root = np.sqrt(ridge)
        stacked = sparse.vstack([sparse.csc_array(X), root * sparse.eye_array(len(tilt))], "csc")
        return stacked, np.concatenate([y, tilt / root])
    if not tilt.any():
        return X, y
    shift = Span(X).preimage(tilt[:, None])
    if shift is None:
        raise NoUniquePattern
    return X, y + shift[:, 0]


def solve_slope(X: Array, y: Array, tilt: Array | float, weights: Array, ridge: float) -> Pattern:
    """Solve SLOPE for weights that do not increase, or raise `NoUniquePattern`."""
    score = X.T @ y + tilt
    if (empty := _on_pattern(X, score, weights, ridge, np.empty((len(score), 0)))) is not None:
        return empty
    matrix, response = _without_tilt(X, y, tilt, ridge)
    # The solver divides its loss by the number of rows, and its tolerances suit values near 1.
    n_rows, curvature = len(response), np.mean(linear.column_norms(X) ** 2) + ridge
    x_scale, y_scale = np.sqrt(curvature / n_rows), np.sqrt(np.mean(response**2))
    for tolerance in (1e-6, 1e-9, 1e-12):
        model = require_solver()(
            lam=weights / (n_rows * x_scale * y_scale), fit_intercept=False, tol=tolerance
        ).fit(matrix / x_scale, response / y_scale)
        guess = np.atleast_1d(model.coef_) * (y_scale / x_scale)
        gradient = score - X.T @ (X @ guess) - ridge * guess
        found = _on_pattern(X, score, weights, ridge, _steps(curvature * guess + gradient, weights))
        if found is not None:
            return found
    raise NoUniquePattern
