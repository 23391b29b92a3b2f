"""Generalized linear models with the canonical link: exact fits, with and without a penalty."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pm_selective.numerics.solvers.lasso import LassoSolution, NoUniqueSolution, solve_lasso

Array = NDArray[np.float64]


class NoMinimum(ArithmeticError):
    """The objective keeps falling as the coefficients grow."""


class Family(NamedTuple):
    """Functions of the linear predictor η. ``deviance`` is twice a row's loss."""

    link: Callable[[float], float]
    variance: Callable[[Array], Array]
    residual: Callable[[Array, Array], Array]
    deviance: Callable[[Array, Array], Array]


def _exp(predictor: Array) -> Array:
    """Capped, so that a wild trial step has a huge loss and does not overflow."""
    return np.exp(np.minimum(predictor, 300.0))


FAMILIES = {
    "gaussian": Family(
        lambda mean: mean, np.ones_like, lambda y, eta: y - eta, lambda y, eta: (y - eta) ** 2
    ),
    # Written in the signed margin, which is accurate in both tails and symmetric in the classes.
    "binomial": Family(
        special.logit,
        lambda eta: special.expit(eta) * special.expit(-eta),
        lambda y, eta: (2 * y - 1) * special.expit((1 - 2 * y) * eta),
        lambda y, eta: -2 * special.log_expit((2 * y - 1) * eta),
    ),
    "poisson": Family(
        np.log,
        _exp,
        lambda y, eta: y - _exp(eta),
        lambda y, eta: 2 * (special.xlogy(y, y) - y * eta - y + _exp(eta)),
    ),
}


class Fit(NamedTuple):
    """A solution, its intercept, and the linear predictor of each row."""

    solution: LassoSolution
    offset: float
    predictor: Array


def centred(X: Array, weights: Array, intercept: bool) -> tuple[Array, Array]:
    """The columns less their weighted means, which profiles the intercept out; and those means."""
    means = weights @ X / weights.sum() if intercept else np.zeros(X.shape[1])
    return X - means, means


def solve_glm(
    family: Family,
    X: Array,
    y: Array,
    intercept: bool,
    penalties: Array,
    ridge: float = 0.0,
    positive: NDArray[np.bool_] | bool = False,
    linear_term: Array | float = 0.0,
    start: Fit | None = None,
    tolerance: float = 1e-9,
) -> Fit:
    """Minimise ``Σ deviance/2 - tilt'b + ridge·|b|²/2 + Σ penalties_j |b_j|``.

    Proximal Newton steps, each solved exactly by `solve_lasso`. A full step that moves no linear
    predictor by ``tolerance`` ends the search: the optimality conditions then hold to the square
    of that. Raises `NoMinimum`, or `NoUniqueSolution` for dependent columns.
    """

    def objective(coefficients: Array, predictor: Array) -> float:
        linear = float(penalties @ np.abs(coefficients) - np.sum(linear_term * coefficients))
        return linear + (family.deviance(y, predictor).sum() + ridge * np.sum(coefficients**2)) / 2

    if start is None:
        coefficients = np.zeros(X.shape[1])
        offset = float(family.link(float(y.mean()))) if intercept else 0.0
    else:
        coefficients, offset = start.solution.coefficients, start.offset
    if not np.isfinite(offset):
        raise NoMinimum
    predictor = offset + X @ coefficients
    value = objective(coefficients, predictor)
    for iteration in range(100):
        weights, residual = family.variance(predictor), family.residual(y, predictor)
        if not weights.sum() > 1e-100:
            break
        shifted, means = centred(X, weights, intercept)
        score = shifted.T @ (residual + weights * (shifted @ coefficients)) + linear_term
        shifted *= np.sqrt(weights)[:, None]
        try:
            solution = solve_lasso(shifted, score, penalties, ridge, positive, coefficients)
        except NoUniqueSolution:
            if iteration == 0:
                raise
            break  # the weights of too many rows have vanished
        step = solution.coefficients - coefficients
        shift = float(residual.sum() / weights.sum() - means @ step) if intercept else 0.0
        change = shift + X @ step
        if np.abs(change).max() < tolerance:
            return Fit(solution, offset + shift, predictor + change)
        for length in 0.5 ** np.arange(60):
            trial = objective(coefficients + length * step, predictor + length * change)
            if trial <= value + 1e-11 * (abs(value) + np.abs(y).sum()):
                break
        coefficients, offset = coefficients + length * step, offset + length * shift
        predictor, value = predictor + length * change, trial
    raise NoMinimum


def separating(family: str, X: Array, y: Array, intercept: bool) -> NDArray[np.intp] | None:
    """The columns of a direction along which the likelihood rises for ever; None if there is none.

    Such a direction moves no row's mean away from its response, and some towards it (Albert and
    Anderson 1984). A linear program finds the shortest one.
    """
    from scipy.optimize import linprog

    n_rows, n_columns = X.shape
    scaled = np.column_stack([X / np.abs(X).max(axis=0), np.full(n_rows, float(intercept))])
    margins = np.hstack([scaled, -scaled]) * np.where(y > 0, 1.0, -1.0)[:, None]
    pinned = (y > 0) & (family == "poisson")
    result = linprog(
        np.tile(np.append(np.ones(n_columns), 0.0), 2),
        A_ub=-margins[~pinned],
        b_ub=np.zeros(np.sum(~pinned)),
        A_eq=np.vstack([margins[~pinned].sum(axis=0), margins[pinned]]),
        b_eq=np.append(1.0, np.zeros(np.sum(pinned))) * n_rows,
    )
    if not result.success:
        return None
    sizes = np.abs(np.subtract(*result.x.reshape(2, -1)))[:n_columns]
    return np.flatnonzero(sizes > 1e-7 * sizes.max(initial=0.0))
