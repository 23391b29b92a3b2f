"""The event that one column was selected, whatever became of the others."""

import numpy as np

from pm_selective.events.record import SelectionRegions
from pm_selective.events.targets import debiased
from pm_selective.events.targets.refit import least_squares_weights
from pm_selective.numerics.linear import column_norms
from pm_selective.numerics.solvers.lasso import LassoSolution, solve_lasso
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.lasso_problem import LassoProblem


def own_regions(
    context: Context, problem: LassoProblem, solution: LassoSolution
) -> SelectionRegions:
    """Liu, Markovic and Tibshirani (2018): where each full-model estimate selects its column.

    Moving that estimate alone leaves the lasso on the other columns as it is, and the column
    enters once its score at that fit passes its penalty. For a debiased estimate that is only
    approximately so.
    """
    design, active = context.design, problem.active(solution)
    if debiased.needs_debiasing(design):
        weights, fit = debiased.debiasing_weights(design, active), solution.coefficients[active]
        estimate = debiased.from_lasso(design, active, fit, weights)
    else:
        weights = least_squares_weights(design, context.columns, active)
        estimate = weights.T @ design.y
    rates = 1.0 / column_norms(weights) ** 2
    score, lower, upper = design.X.T @ design.y, np.empty(len(active)), np.empty(len(active))
    for index, column in enumerate(active):
        barred, start = problem.l1.copy(), solution.coefficients.copy()
        barred[column], start[column] = 1e300, 0.0
        pull = solve_lasso(
            design.X, score, barred, problem.l2, problem.positive, start
        ).subgradient[column]
        lower[index] = -np.inf if problem.positive[column] else -problem.l1[column] - pull
        upper[index] = problem.l1[column] - pull
    scale = design.scale[active]
    return SelectionRegions(
        (estimate + lower / rates) / scale, (estimate + upper / rates) / scale, True
    )
