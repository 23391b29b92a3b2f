"""Proximal Newton's method for a linear predictor under a convex loss, and the lasso by it."""

from collections.abc import Callable, Iterator
from itertools import islice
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
    """The solvers need these members of a `families.likelihood.Likelihood`, which explains each."""

    @property
    def is_quadratic(self) -> bool: ...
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


class Iterate(NamedTuple):
    """A point of Newton's method, with the rows' scores and the curvature of the loss there."""

    coefficients: Array
    intercept: float
    fitted: Array
    residual: Array
    curvature: Information
    was_shortened: bool


class Step(NamedTuple):
    """A full Newton step: where it starts, where it ends, and how the fitted values change."""

    start: Iterate
    coefficients: Array
    intercept: float
    change: Array


def newton_steps(
    loss: Loss,
    X: Array,
    penalty: Callable[[Array], float],
    subproblem: Callable[[Iterate], Array],
    start: tuple[Array, float] | None = None,
    slack: float | None = None,
) -> Iterator[Step]:
    """Yield the steps of proximal Newton's method on ``Σ deviance/2 + penalty(b)``.

    ``subproblem`` returns the coefficients that minimise the penalty plus the quadratic expansion
    of the loss at an iterate. The caller stops when a step is small enough. Otherwise the step is
    halved until the objective rises by no more than ``slack``, by default its rounding error; if
    that fails, the steps end. ``start`` holds coefficients and an intercept.
    """
    point, intercept = start or (np.zeros(X.shape[1]), loss.null_intercept)
    if not np.isfinite(intercept):
        raise NoMinimum
    fitted = intercept * loss.unit + linear.combination(X, point)
    value, length = loss.deviance(fitted).sum() / 2 + penalty(point), 1.0
    while True:
        curvature, residual = loss.curvature(fitted), loss.score(fitted)
        here = Iterate(point, intercept, fitted, residual, curvature, length < 1)
        proposal = subproblem(here)
        step = proposal - point
        change = linear.combination(X, step)
        shift = float(curvature.intercept_weights() @ (residual - curvature.times(change)))
        change += shift * loss.unit
        yield Step(here, proposal, intercept + shift, change)
        # The terms of a deviance that cancel are about as large as the information.
        ceiling = value + (slack or 1e-11 * (abs(value) + curvature.diagonal @ loss.unit**2))
        for length in 0.5 ** np.arange(60):
            point, fitted = here.coefficients + length * step, here.fitted + length * change
            value = loss.deviance(fitted).sum() / 2 + penalty(point)
            if value <= ceiling:
                break
        else:
            return
        intercept += length * shift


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

    Each Newton step is solved exactly by `solve_lasso`. A full step that moves no linear predictor
    by ``tolerance`` ends the search: the optimality conditions then hold to the square of that.
    Raises `NoMinimum`, or `NoUniqueSolution` for dependent columns.
    """
    solutions: list[LassoSolution] = []

    def penalty(b: Array) -> float:
        return float(penalties @ np.abs(b) - np.sum(linear_term * b) + ridge * (b @ b) / 2)

    def subproblem(here: Iterate) -> Array:
        if not here.curvature.diagonal.max() > 1e-100:
            raise NoMinimum
        gram, point = Gram(X, here.curvature), here.coefficients
        active = np.flatnonzero((point != 0) | (penalties == 0))
        score = gram.times(active, point[active], here.residual) + linear_term
        solutions.append(solve_lasso(gram, score, penalties, ridge, positive, point))
        return solutions[-1].coefficients

    try:
        for step in islice(newton_steps(loss, X, penalty, subproblem, start), 100):
            if np.abs(step.change / loss.unit).max() < tolerance:
                return PenalizedFit(solutions[-1], step.intercept, step.start.fitted + step.change)
    except NoUniqueSolution:
        # After the first step, the cause is that the weights of too many rows have vanished.
        if not solutions:
            raise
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
