"""The lasso of a likelihood other than least squares, and its optimality conditions made linear.

The score ``X'y`` is linear in the response as it is; the fitted means are not linear in the
coefficients. They are expanded at the unpenalized fit on the selected columns, where the target's
covariance is evaluated too. Centring the columns with that fit's weights profiles the intercept
out.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Query
from pm_selective.events.targets.refit import Refit
from pm_selective.families.likelihood import Likelihood
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information
from pm_selective.numerics.solvers.lasso import LassoSolution
from pm_selective.rules._core.lasso_problem import LassoProblem, naming_collinear
from pm_selective.rules._core.randomized_data import RandomizedData


@dataclass(frozen=True, eq=False)
class _Perturbed:
    """A likelihood with noise added to each row's score, as if to its response."""

    likelihood: Likelihood
    noise: Array

    def deviance(self, fitted: Array) -> Array:
        return self.likelihood.deviance(fitted) - 2 * self.noise * fitted

    def score(self, fitted: Array) -> Array:
        return self.likelihood.score(fitted) + self.noise

    def __getattr__(self, name: str) -> Any:
        return getattr(self.likelihood, name)


def select(
    problem: LassoProblem, randomized: RandomizedData, *, held: bool
) -> tuple[LassoSolution, Query]:
    """The exact solution and its query. Raises `glm.NoMinimum`."""
    context, rows = randomized.context, randomized.rows
    design, X, likelihood = context.design, context.span.matrix, context.design.likelihood
    seen = likelihood if rows is None else likelihood.on(rows)
    share = seen.total_weight / likelihood.total_weight
    if rows is not None and not np.ptp(seen.response, axis=0).any():
        raise ValueError(
            f"y has a single value in the {len(rows)} rows that the split gives to selection. "
            "Raise the fraction, or use GradientNoise."
        )
    penalty = share * problem.l1, share * problem.l2, problem.positive
    noise = randomized.drawn
    on_scores = noise is not None and noise.on_rows and rows is None
    loss: glm.Loss = _Perturbed(seen, noise.values) if noise and on_scores else seen
    with naming_collinear(context):
        found = glm.solve_glm(
            loss, X if rows is None else X[rows], *penalty, randomized.linear_term
        )
    solution = found.solution._replace(subgradient=found.solution.subgradient / share)

    active = problem.active(solution)
    fitted = found.intercept * likelihood.unit + X @ solution.coefficients
    information = at_lasso = likelihood.information(fitted)
    # Where the selected columns separate, their target says so; other targets may still exist.
    with suppress(ValueError):
        information = Refit.of(design, context.columns[active]).information
    if rows is not None:
        noise = randomized.split_noise(
            likelihood.score(fitted), context.columns[active], information, fitted=fitted
        )
    span = Span(information.centred(X)[0])
    query = problem.query(span, solution, noise, held=held, information=information)
    if information is at_lasso:
        return solution, query
    # How far the score may fall before a coefficient reaches 0 depends on the curvature at the
    # lasso's own fit. The variables are rescaled so that the expansion keeps that distance.
    expanded, own = (_yielding(X[:, active], each, problem.l2) for each in (information, at_lasso))
    variables = query.variables._replace(value=query.variables.value * expanded / own)
    return solution, replace(query, variables=variables)


def _yielding(X: Array, information: Information, ridge: float) -> Array:
    """How far each coefficient moves with its own score."""
    X = information.centred(X)[0]
    return np.linalg.inv(X.T @ information.times(X) + ridge * np.eye(X.shape[1])).diagonal()
