"""Forward selection in a generalized linear model, by Rao's score statistics.

Each statistic is scaled so that under the null it has the standard deviation ``context.sigma``,
as a step's score has in least squares. The event takes it to the first order in the response.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.families.likelihood import Likelihood
from pm_selective.numerics.linear import column_norms
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information
from pm_selective.numerics.solvers.lasso import NoUniqueSolution
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.queries import require_room
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.rules._core.seen_loss import SeenLoss
from pm_selective.rules.stepwise.forward import SPENT, ForwardPath, Step, best_step


def require_canonical(likelihood: Likelihood) -> None:
    """The steps' scores move together only if each is the response less a fitted mean."""
    start = likelihood.null_fitted
    responses = [
        likelihood.score(fitted) / likelihood.unit + likelihood.mean(fitted)
        for fitted in (start, start - likelihood.unit)
    ]
    if likelihood.family.has_times or not np.allclose(responses[0], responses[1]):
        raise UnsupportedError(
            "stepwise supports the Gaussian, binomial, Poisson and quasi-Poisson families, got "
            f"{likelihood.family.name!r}. Use lasso, screen or holdout."
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """The unpenalized fit on the ``active`` columns, and the other columns' scores there."""

    context: Context
    seen: SeenLoss
    active: list[int]

    @cached_property
    def fitted(self) -> Array:
        """On all rows."""
        context, X = self.context, self.context.span.matrix[:, self.active]
        try:
            found = glm.solve_glm(self.seen.loss, X[self.seen.rows], np.zeros(X.shape[1]))
        except (glm.NoMinimum, NoUniqueSolution):
            names = [context.design.names[j] for j in context.columns[self.active]]
            raise ValueError(
                f"The {context.design.family} fit on {quoted(names) or 'no columns'} does not "
                "exist in the data that selection sees, so the steps cannot go on: the response "
                "is separated. Take fewer steps, remove the last of these columns, or use lasso."
            ) from None
        return found.intercept * context.design.likelihood.unit + X @ found.solution.coefficients

    @cached_property
    def information(self) -> Information:
        """Of the seen rows."""
        return self.seen.likelihood.information(self.fitted[self.seen.rows])

    @cached_property
    def _centred(self) -> Array:
        X = self.context.span.matrix
        means = self.information.centred(X[self.seen.rows])[1]
        return X - np.outer(self.context.design.likelihood.unit, means)

    @cached_property
    def _adjusted(self) -> Array:
        """On all rows, each column less its weighted fit on the active ones in the seen rows."""
        X = self._centred
        rooted = self.information.root_times(X[self.seen.rows])
        return X - X[:, self.active] @ np.linalg.lstsq(rooted[:, self.active], rooted)[0]

    @cached_property
    def left(self) -> Array:
        """The columns whose lengths are the scores' standard deviations, at a dispersion of 1."""
        return self.information.root_times(self._adjusted[self.seen.rows])

    @property
    def least(self) -> Array:
        """The lengths below which nothing is `left` of a column."""
        return SPENT * column_norms(
            self.information.root_times(self.context.span.matrix[self.seen.rows])
        )

    @property
    def _factor(self) -> float:
        return float(self.context.sigma / np.sqrt(self.context.dispersion * self.seen.share))

    @property
    def products(self) -> Array:
        """Over the lengths of what is `left`, these are the statistics."""
        rows = self.seen.rows
        return self._factor * self.seen.loss.score(self.fitted[rows]) @ self._adjusted[rows]

    def gradients(self, step: Step) -> Array:
        """The derivatives of a step's statistics in the rows' scores."""
        rows, likelihood = self.seen.rows, self.context.design.likelihood
        adjusted, model = self._adjusted[:, step.columns], self._centred[:, self.active]
        if likelihood.intercept:
            model = np.column_stack([model, likelihood.unit])
        # The fit moves with the response, and the variances with the fit. For a large statistic
        # that counts as much as the score's own change.
        slope = likelihood.information_slope(self.fitted, np.ones((len(model), 1)))
        growth = model[rows].T @ (slope[:, None] * adjusted**2)[rows]
        curvature = model[rows].T @ self.information.times(model[rows])
        growth = model @ np.linalg.solve(curvature, growth)
        own = self._factor * adjusted / step.norms
        return self.seen.share * (own - growth * (step.scores - step.noise) / (2 * step.norms**2))


def walk(
    randomized: RandomizedData, most: int, threshold: float, draw: Callable[[int], Array] | None
) -> tuple[ForwardPath, Noise | None]:
    """As `forward.walk`; and the noise on the rows, if there is any."""
    context = randomized.context
    require_canonical(context.design.likelihood)
    fit, refused = Fit(context, SeenLoss.of(randomized), []), None
    steps: list[Step] = []
    gradients: list[Array] = []
    while len(steps) < most and refused is None:
        if (step := best_step(fit.left, fit.products, fit.least, draw)) is None:
            break
        gradients.append(fit.gradients(step))
        entries = 3 * sum(each.size for each in gradients)
        require_room(entries, len(gradients), len(context.columns), "Take fewer steps.")
        if step.size < threshold:
            refused = step
        else:
            steps.append(step)
            fit = Fit(context, fit.seen, [*fit.active, step.column])
    noise = randomized.drawn
    if randomized.rows is not None:
        likelihood, columns = context.design.likelihood, context.columns[fit.active]
        scores, information = likelihood.score(fit.fitted), likelihood.information(fit.fitted)
        noise = randomized.split_noise(scores, columns, information)
    return ForwardPath(steps, refused, np.empty((0, len(context.columns))), gradients), noise


def gains(context: Context, order: Indices) -> tuple[float, Array]:
    """On the data as they are: the null deviance, and each entrant's squared statistic."""
    likelihood, squares = context.design.likelihood, np.zeros(len(order))
    for index, column in enumerate(order):
        fit = Fit(context, SeenLoss(likelihood, likelihood), order[:index].tolist())
        squares[index] = (fit.products[column] / np.linalg.norm(fit.left[:, column])) ** 2
    deviance = float(likelihood.deviance(likelihood.null_fitted).sum())
    return deviance * context.sigma**2 / context.dispersion, squares
