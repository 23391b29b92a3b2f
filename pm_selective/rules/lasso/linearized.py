"""The lasso of a likelihood other than least squares, and its optimality conditions made linear.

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
from pm_selective.events.targets.aliased import independent
from pm_selective.events.targets.refit import Refit
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information
from pm_selective.numerics.solvers.lasso import LassoSolution
from pm_selective.rules._core.lasso_problem import LassoProblem, naming_collinear
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.rules._core.seen_loss import SeenLoss


def select(
    problem: LassoProblem, randomized: RandomizedData, *, held: bool
) -> tuple[LassoSolution, float, Query]:
    """The exact solution, its intercept and its query. Raises `glm.NoMinimum`."""
    context, rows, seen = randomized.context, randomized.rows, SeenLoss.of(randomized)
    design, X, likelihood = context.design, context.span.matrix, context.design.likelihood
    share, noise = seen.share, randomized.drawn
    penalty = share * problem.l1, share * problem.l2, problem.positive
    with naming_collinear(context):
        found = glm.solve_glm(seen.loss, X[seen.rows], *penalty, randomized.linear_term)
    solution = found.solution._replace(subgradient=found.solution.subgradient / share)

    active = problem.active(solution)
    fitted = found.intercept * likelihood.unit + X @ solution.coefficients
    information = at_lasso = likelihood.information(fitted)
    # Where the selected columns separate, their target says so; other targets may still exist.
    with suppress(ValueError):
        information = Refit.of(design, independent(design, context.columns[active])).information
    if rows is not None:
        noise = randomized.split_noise(
            likelihood.score(fitted), context.columns[active], information, fitted=fitted
        )
    span = Span(information.centred(X)[0])
    query = problem.query(span, solution, noise, held=held, information=information)
    query = replace(query, fitted=fitted)
    if information is at_lasso:
        return solution, found.intercept, query
    # How far the score may fall before a coefficient reaches 0 depends on the curvature at the
    # lasso's own fit. The variables are rescaled so that the expansion keeps that distance.
    expanded, own = (_yielding(X[:, active], each, problem.l2) for each in (information, at_lasso))
    variables = query.variables._replace(value=query.variables.value * expanded / own)
    return solution, found.intercept, replace(query, variables=variables)


def _yielding(X: Array, information: Information, ridge: float) -> Array:
    """How far each coefficient moves with its own score."""
    X = information.centred(X)[0]
    return np.linalg.inv(X.T @ information.times(X) + ridge * np.eye(X.shape[1])).diagonal()
