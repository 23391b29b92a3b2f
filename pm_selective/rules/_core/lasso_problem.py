"""The lasso's penalty: its solution, and the query that the solution amounts to."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.errors import quoted
from pm_selective.events.query import Bounded, Query, Slack
from pm_selective.numerics.linear import Span, dependent_columns
from pm_selective.numerics.solvers.information import Information
from pm_selective.numerics.solvers.lasso import LassoSolution, NoUniqueSolution, solve_lasso
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.context import Context


@contextmanager
def naming_collinear(context: Context) -> Iterator[None]:
    """Turn a solver's `NoUniqueSolution` into an error that names the columns."""
    try:
        yield
    except NoUniqueSolution as failure:
        columns = context.columns[failure.args[0]]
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
    slopes = coefficients[active] / design.scale[columns]
    level = float(intercept - design.center[columns] @ slopes) * design.family.has_intercept
    return {"coefficients": slopes, "intercept": level if design.has_rows else None}


@dataclass(frozen=True, eq=False)
class LassoProblem:
    """``Σ l1_j |b_j| + l2·|b|²/2`` on the scale of sums, with some coefficients kept positive."""

    l1: Array
    l2: float
    positive: NDArray[np.bool_]

    @property
    def free(self) -> NDArray[np.bool_]:
        """The columns that are in whatever the data say, with either sign."""
        return (self.l1 == 0) & ~self.positive

    def solve(self, context: Context, X: Array, score: Array) -> LassoSolution:
        """The exact solution, or an error that names the columns that stand in its way."""
        with naming_collinear(context):
            return solve_lasso(X, score, self.l1, self.l2, self.positive)

    def active(self, solution: LassoSolution) -> Indices:
        """The positions of the selected columns."""
        return np.flatnonzero((solution.coefficients != 0) | self.free)

    def query(
        self,
        span: Span,
        solution: LassoSolution,
        noise: Noise | None,
        *,
        held: bool,
        information: Information | None = None,
    ) -> Query:
        """The optimality conditions; the variables are the sizes of the active coefficients.

        ``information`` is minus the slope of the rows' scores; None for least squares.
        """
        active = self.active(solution)
        inactive = np.setdiff1d(np.arange(len(self.l1)), active, assume_unique=True)
        coefficients = solution.coefficients[active]
        signs = np.where(coefficients < 0, -1.0, 1.0)
        preimage = span.matrix[:, active] * signs
        preimage = preimage if information is None else information.times(preimage)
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
