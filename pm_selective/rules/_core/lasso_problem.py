"""The lasso's penalty: its solution, and the query that the solution amounts to."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.errors import quoted
from pm_selective.events.conditioning import SelectionRegions
from pm_selective.events.query import Bounded, Query, Slack
from pm_selective.events.targets import debiased
from pm_selective.fitting.baseline import UNSHRUNK, unpenalized
from pm_selective.fitting.quadratic import Quadratic
from pm_selective.fitting.refit import Refit, least_squares_weights, unaliased
from pm_selective.numerics.linear import column_norms, dependent_columns
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information
from pm_selective.numerics.solvers.lasso import LassoSolution, NoUniqueSolution, solve_lasso
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.randomized_data import Perturbed, RandomizedData, SeenLoss, randomize


@contextmanager
def naming_collinear(context: Context) -> Iterator[None]:
    """Turn a solver's `NoUniqueSolution` into an error that names the columns."""
    try:
        yield
    except NoUniqueSolution as failure:
        columns = context.design.with_kept(context.columns[failure.args[0]])
        names = [
            context.design.names[j]
            for j in columns[dependent_columns(context.design.X[:, columns])]
        ]
        raise ValueError(
            f"The lasso has no unique solution: the columns {quoted(names)} that it selects are "
            "collinear. Remove one that the others determine, such as the last indicator of a "
            "category; or, with more columns than rows, raise the penalty or the ridge."
        ) from None


def fit_details(
    context: Context, active: Indices, coefficients: Array, intercept: float
) -> dict[str, Any]:
    """A penalized fit in the data's units. Sufficient statistics leave its intercept unknown."""
    design, columns = context.design, context.columns[active]
    slopes = (coefficients * context.stretch)[active]
    if design.keep:
        columns, slopes, intercept = _with_kept(context, columns, slopes)
    slopes = slopes / design.scale[columns]
    level = float(intercept - design.center[columns] @ slopes) * design.has_intercept
    return {"coefficients": slopes, "intercept": level if design.has_rows else None}


def _with_kept(context: Context, columns: Indices, slopes: Array) -> tuple[Indices, Array, float]:
    """Fit the kept columns and the intercept beside these slopes, on what the rule saw."""
    design, randomized = context.design, randomize(context)
    seen, rows = SeenLoss.of(randomized), randomized.rows
    baseline = context.baseline if rows is None else context.baseline.on(rows)
    known = (design.X[:, columns] @ slopes)[seen.rows] / seen.likelihood.unit
    offset = seen.likelihood.offset
    shifted = replace(seen.likelihood, offset=known if offset is None else known + offset)
    noise = seen.loss.noise if isinstance(seen.loss, Perturbed) else 0.0
    found = unpenalized(Perturbed(shifted, noise), baseline.X)
    whole = np.zeros(len(design.names))
    whole[columns], whole[baseline.columns] = slopes, found.solution.coefficients
    means = seen.likelihood.centred(design.X[:, baseline.columns][seen.rows])[1]
    columns = design.with_kept(columns)
    return columns, whole[columns], found.intercept - float(means @ found.solution.coefficients)


@dataclass(frozen=True, eq=False)
class LassoProblem:
    """The penalty ``Σ l1_j |b_j| + l2·|b|²/2`` on sums, with some coefficients kept positive."""

    l1: Array
    l2: float
    positive: NDArray[np.bool_]

    @property
    def free(self) -> NDArray[np.bool_]:
        """The columns that are in whatever the data say, with either sign."""
        return (self.l1 == 0) & ~self.positive

    def after_free(self, count: int) -> "LassoProblem":
        """Return the problem with this many free columns in front."""
        return LassoProblem(np.pad(self.l1, (count, 0)), self.l2, np.pad(self.positive, (count, 0)))

    def solve(self, quadratic: Quadratic) -> LassoSolution:
        """Return the exact solution of a least-squares problem, or raise `NoUniqueSolution`."""
        return solve_lasso(quadratic.X, quadratic.score, self.l1, self.l2, self.positive)

    def select(
        self, randomized: RandomizedData, *, held: bool
    ) -> tuple[LassoSolution, float, Query]:
        """Return the solution, its intercept and its query. It may raise `glm.NoMinimum`."""
        context = randomized.context
        with naming_collinear(context):
            if not context.design.likelihood.is_quadratic:
                return _select_linearized(self, randomized, held=held)
            solution = self.solve(randomized.seen)
        noise = randomized.noise(solution.coefficients)
        query = self.query(context.quadratic, solution, noise, held=held)
        return solution, randomized.intercept(solution.coefficients), query

    def active(self, solution: LassoSolution) -> Indices:
        """The positions of the selected columns."""
        return np.flatnonzero((solution.coefficients != 0) | self.free)

    def query(
        self, quadratic: Quadratic, solution: LassoSolution, noise: Noise | None, *, held: bool
    ) -> Query:
        """Return the optimality conditions; the variables are the active coefficients' sizes."""
        span, curvature = quadratic.span, quadratic.curvature
        active = self.active(solution)
        inactive = np.setdiff1d(np.arange(len(self.l1)), active, assume_unique=True)
        coefficients = solution.coefficients[active]
        signs = np.where(coefficients < 0, -1.0, 1.0)
        preimage = span.matrix[:, active] * signs
        preimage = preimage if curvature is None else curvature.times(preimage)
        directions = span.matrix.T @ preimage
        directions[active, np.arange(len(active))] += self.l2 * signs
        lower = np.where(self.free[active], -np.inf, 0.0)
        variables = Bounded(np.abs(coefficients), lower, np.full(len(active), np.inf))
        bound = self.l1[inactive]
        floor = np.where(self.positive[inactive], -np.inf, -bound)
        slack = Slack(
            inactive, np.clip(solution.subgradient[inactive], floor, bound), floor, bound, held
        )
        return Query(span, directions, variables, noise, slack, None if self.l2 else preimage)


def _select_linearized(
    problem: LassoProblem, randomized: RandomizedData, *, held: bool
) -> tuple[LassoSolution, float, Query]:
    """Solve the lasso of a loss other than least squares, and make its conditions linear.

    The score ``X'y`` is linear in the response as it is; the fitted means are not linear in the
    coefficients. They are expanded at the unpenalized fit on the selected columns, where the
    target's covariance is evaluated too.
    """
    context, rows, seen = randomized.context, randomized.rows, SeenLoss.of(randomized)
    design, X, likelihood = context.design, context.span.matrix, context.design.likelihood
    share, noise = seen.share, randomized.drawn
    count, term = randomized.kept.shape[1], randomized.seen.linear_term
    both, whole = X, problem.after_free(count)
    if count:  # the kept columns are fitted too, without a penalty and without noise
        both = np.hstack([UNSHRUNK * randomized.kept, X])
        term = np.pad(np.broadcast_to(term, X.shape[1]), (count, 0))
    penalty = share * whole.l1, share * whole.l2, whole.positive
    try:
        found = glm.solve_glm(seen.loss, both[seen.rows], *penalty, term)
    except NoUniqueSolution as failure:
        raise NoUniqueSolution(np.intersect1d(failure.args[0] - count, range(X.shape[1]))) from None
    solution = found.solution._replace(
        coefficients=found.solution.coefficients[count:],
        subgradient=found.solution.subgradient[count:] / share,
    )

    active = problem.active(solution)
    fitted = found.intercept * likelihood.unit + both @ found.solution.coefficients
    at_lasso, refit = likelihood.bread(fitted), None
    # Where the selected columns separate, their target says so; other targets may still exist.
    with suppress(ValueError):
        refit = Refit.of(design, unaliased(design, design.with_kept(context.columns[active])))
    bread = refit.bread if refit else at_lasso
    if rows is not None:
        information = refit.information if refit else likelihood.information(fitted)
        noise = randomized.split_noise(
            likelihood.score(fitted), context.columns[active], information, fitted=fitted
        )
    query = problem.query(context.quadratic.expanded(bread), solution, noise, held=held)
    query = replace(query, fitted=fitted)
    if refit is None:
        return solution, found.intercept, query
    # How far the score may fall before a coefficient reaches 0 depends on the curvature at the
    # lasso's own fit. The variables are rescaled so that the expansion keeps that distance.
    expanded, own = (
        _yielding(context.baseline.residuals(X[:, active], each), each, problem.l2)
        for each in (bread, at_lasso)
    )
    variables = query.variables._replace(value=query.variables.value * expanded / own)
    return solution, found.intercept, replace(query, variables=variables)


def _yielding(X: Array, information: Information, ridge: float) -> Array:
    """How far each coefficient moves with its own score."""
    X = information.centred(X)[0]
    return np.linalg.inv(X.T @ information.times(X) + ridge * np.eye(X.shape[1])).diagonal()


def own_regions(
    context: Context, problem: LassoProblem, solution: LassoSolution
) -> SelectionRegions:
    """Find where each full estimate selects its column (Liu, Markovic and Tibshirani 2018).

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
