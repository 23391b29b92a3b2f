"""The lasso of a binomial or Poisson model, and its optimality conditions made linear.

The score ``X'y`` is linear in the response as it is; the fitted means are not linear in the
coefficients. They are expanded at the unpenalized fit on the selected columns, where the target's
covariance is evaluated too. Centring the columns with that fit's weights profiles the intercept
out.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Query
from pm_selective.events.targets.refit import Refit
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.lasso import LassoSolution
from pm_selective.rules._core.lasso_problem import LassoProblem, naming_collinear
from pm_selective.rules._core.randomized_data import RandomizedData


def select(
    problem: LassoProblem, randomized: RandomizedData, *, held: bool
) -> tuple[LassoSolution, Query]:
    """The exact solution and its query. Raises `glm.NoMinimum`."""
    context, rows = randomized.context, slice(None) if randomized.rows is None else randomized.rows
    design, X, family = context.design, context.span.matrix, glm.FAMILIES[context.design.family]
    y = design.response[rows]
    share = len(y) / design.n
    if randomized.rows is not None and np.ptp(y) == 0:
        raise ValueError(
            f"y has a single value in the {len(y)} rows that the split gives to selection. Raise "
            "the fraction, or use GradientNoise."
        )
    penalty = share * problem.l1, share * problem.l2, problem.positive
    with naming_collinear(context):
        found = glm.solve_glm(
            family, X[rows], y, design.intercept, *penalty, randomized.linear_term
        )
    solution = found.solution._replace(subgradient=found.solution.subgradient / share)

    active, predictor = problem.active(solution), found.offset + X @ solution.coefficients
    variance = at_lasso = np.maximum(family.variance(predictor), 1e-100)
    # Where the selected columns separate, their target says so; other targets may still exist.
    with suppress(ValueError):
        variance = Refit.of(design, context.columns[active]).variance
    if randomized.rows is None:
        noise = randomized.noise()
    else:
        residual = family.residual(design.response, predictor)
        gap = -residual
        gap[rows] += residual[rows] / share
        noise = randomized.noise_from(gap, np.sqrt(variance), context.columns[active], residual)
    span = Span(glm.centred(X, variance, design.intercept)[0])
    query = problem.query(span, solution, noise, held=held, variance=variance)
    if variance is at_lasso:
        return solution, query
    # How far the score may fall before a coefficient reaches 0 depends on the curvature at the
    # lasso's own fit. The variables are rescaled so that the expansion keeps that distance.
    expanded, own = (
        _yielding(X[:, active], weights, design.intercept, problem.l2)
        for weights in (variance, at_lasso)
    )
    variables = query.variables._replace(value=query.variables.value * expanded / own)
    return solution, replace(query, variables=variables)


def _yielding(X: Array, variance: Array, intercept: bool, ridge: float) -> Array:
    """How far each coefficient moves with its own score."""
    X = glm.centred(X, variance, intercept)[0]
    return np.linalg.inv((X.T * variance) @ X + ridge * np.eye(X.shape[1])).diagonal()
