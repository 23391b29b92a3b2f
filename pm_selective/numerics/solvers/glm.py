"""Exact fits of a linear predictor under a convex loss, with and without a penalty."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.numerics import linear
from pm_selective.numerics.solvers.information import Gram, Information
from pm_selective.numerics.solvers.lasso import LassoSolution, NoUniqueSolution, solve_lasso


class NoMinimum(ArithmeticError):
    """The objective keeps falling as the coefficients grow."""


class Loss(Protocol):
    """What the solvers need of a `families.likelihood.Likelihood`, which explains each member."""

    @property
    def is_linear(self) -> bool: ...
    @property
    def unit(self) -> Array: ...
    @property
    def null_intercept(self) -> float: ...
    def deviance(self, fitted: Array) -> Array: ...
    def score(self, fitted: Array) -> Array: ...
    def curvature(self, fitted: Array) -> Information: ...


class PenalizedFit(NamedTuple):
    """A solution, its intercept, and ``intercept * unit + X @ coefficients``."""

    solution: LassoSolution
    intercept: float
    fitted: Array


def solve_glm(
    loss: Loss,
    X: Array,
    penalties: Array,
    ridge: float = 0.0,
    positive: NDArray[np.bool_] | bool = False,
    linear_term: Array | float = 0.0,
    start: tuple[Array, float] | None = None,
    tolerance: float = 1e-9,
) -> PenalizedFit:
    """Minimise ``Σ deviance/2 - linear_term'b + ridge·|b|²/2 + Σ penalties_j |b_j|``.

    Proximal Newton steps, each solved exactly by `solve_lasso`. A full step that moves no linear
    predictor by ``tolerance`` ends the search: the optimality conditions then hold to the square
    of that. ``start`` holds coefficients and an intercept. Raises `NoMinimum`, or
    `NoUniqueSolution` for dependent columns.
    """

    def objective(coefficients: Array, fitted: Array) -> float:
        penalty = float(penalties @ np.abs(coefficients) - np.sum(linear_term * coefficients))
        return penalty + (loss.deviance(fitted).sum() + ridge * np.sum(coefficients**2)) / 2

    coefficients, intercept = start or (np.zeros(X.shape[1]), loss.null_intercept)
    if not np.isfinite(intercept):
        raise NoMinimum
    fitted = intercept * loss.unit + linear.combination(X, coefficients)
    value = objective(coefficients, fitted)
    for iteration in range(100):
        curvature, residual = loss.curvature(fitted), loss.score(fitted)
        if not curvature.diagonal.max() > 1e-100:
            break
        gram, active = Gram(X, curvature), np.flatnonzero((coefficients != 0) | (penalties == 0))
        score = gram.times(active, coefficients[active], residual) + linear_term
        try:
            solution = solve_lasso(gram, score, penalties, ridge, positive, coefficients)
        except NoUniqueSolution:
            if iteration == 0:
                raise
            break  # the weights of too many rows have vanished
        step = solution.coefficients - coefficients
        change = linear.combination(X, step)
        shift = float(curvature.intercept_weights() @ (residual - curvature.times(change)))
        change += shift * loss.unit
        if np.abs(change / loss.unit).max() < tolerance:
            return PenalizedFit(solution, intercept + shift, fitted + change)
        # The terms of a deviance that cancel are about as large as the information.
        rounding = 1e-11 * (abs(value) + curvature.diagonal @ loss.unit**2)
        for length in 0.5 ** np.arange(60):
            trial = objective(coefficients + length * step, fitted + length * change)
            if trial <= value + rounding:
                break
        else:
            break
        coefficients, intercept = coefficients + length * step, intercept + length * shift
        fitted, value = fitted + length * change, trial
    raise NoMinimum


def separating(margins: Array, pinned: NDArray[np.bool_], n_columns: int) -> Indices | None:
    """The columns of a direction along which the likelihood rises for ever; None if there is none.

    Such a direction lowers no row of ``margins``, raises some, and leaves the ``pinned`` ones alone
    (Albert and Anderson 1984). A linear program finds the shortest in the first ``n_columns``.
    """
    from scipy.optimize import linprog

    margins = margins / np.maximum(np.abs(margins).max(axis=0), 1e-300)
    costs = np.arange(margins.shape[1]) < n_columns
    margins = np.hstack([margins, -margins])
    result = linprog(
        np.tile(costs, 2).astype(float),
        A_ub=-margins[~pinned],
        b_ub=np.zeros(np.sum(~pinned)),
        A_eq=np.vstack([margins[~pinned].sum(axis=0), margins[pinned]]),
        b_eq=np.append(1.0, np.zeros(np.sum(pinned))) * len(margins),
    )
    if not result.success:
        return None
    sizes = np.abs(np.subtract(*result.x.reshape(2, -1)))[:n_columns]
    return np.flatnonzero(sizes > 1e-7 * sizes.max(initial=0.0))
