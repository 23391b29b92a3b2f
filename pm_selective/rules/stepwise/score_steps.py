"""Forward selection in a generalized linear model, by Rao's score statistics.

Each statistic is scaled so that under the null it has the standard deviation ``context.sigma``,
as a step's score has in least squares. The event takes it to the first order in the response.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import FROM_A_FIT, UnsupportedError
from pm_selective.families.base import Likelihood
from pm_selective.numerics.linear import column_norms
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import DiagonalInformation, Information
from pm_selective.numerics.solvers.lasso import NoUniqueSolution
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.queries import require_room
from pm_selective.rules._core.randomized_data import RandomizedData, SeenLoss
from pm_selective.rules.stepwise.forward import SPENT, ForwardPath, Step, best_step

# A linear predictor this far from the intercept is on its way to infinity.
_ENDLESS = 25.0
# Of the mean. With less, rows that are fitted exactly would leave the information singular.
_LEAST_VARIANCE = 1e-6


def require_canonical(likelihood: Likelihood) -> None:
    """The steps' scores move together only if each is the response less a fitted mean."""
    if likelihood.is_quadratic:
        return
    start = likelihood.null_fitted
    responses = [
        likelihood.score(fitted) / likelihood.unit + likelihood.mean(fitted)
        for fitted in (start, start - likelihood.unit)
    ]
    if not np.allclose(responses[0], responses[1]):
        raise UnsupportedError(
            "stepwise supports the Gaussian, binomial, Poisson and quasi-Poisson families, got "
            f"{likelihood.family.name!r}. Use lasso, screen or holdout. {FROM_A_FIT}"
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """The fit on the columns ``model`` in the seen rows, and the scores of ``X`` there.

    Both matrices have all the rows of ``likelihood``. ``start`` is the fit on fewer columns.
    """

    likelihood: Likelihood
    seen: SeenLoss
    X: Array
    model: Array
    start: glm.PenalizedFit | None = None

    @cached_property
    def _solved(self) -> tuple[glm.PenalizedFit, float]:
        """The fit and its ridge. Under separation a weak ridge lets the steps go on."""
        model, free, start = self.model[self.seen.rows], np.zeros(self.model.shape[1]), None
        if (smaller := self.start) is not None:
            start = np.append(smaller.solution.coefficients, free)[: len(free)], smaller.intercept
        with suppress(glm.NoMinimum, NoUniqueSolution):
            found = glm.solve_glm(self.seen.loss, model, free, start=start)
            if np.abs(found.fitted / self.seen.likelihood.unit - found.intercept).max() < _ENDLESS:
                return found, 0.0
        ridge = float(np.sum(model**2)) / max(len(free), 1) / self.seen.likelihood.total_weight
        try:
            return glm.solve_glm(self.seen.loss, model, free, ridge), ridge
        except glm.NoMinimum:
            raise ValueError(
                f"The {self.likelihood.family} model has no fit on the response that selection "
                "sees, which is nearly constant. Raise the fraction, or pass randomization=None."
            ) from None

    @property
    def solution(self) -> glm.PenalizedFit:
        """The fit on the seen rows."""
        return self._solved[0]

    @cached_property
    def fitted(self) -> Array:
        """The fitted values on all rows."""
        found = self.solution
        return found.intercept * self.likelihood.unit + self.model @ found.solution.coefficients

    @cached_property
    def information(self) -> Information:
        """The information of the seen rows."""
        information = self.seen.likelihood.information(self.solution.fitted)
        floor = _LEAST_VARIANCE * information.diagonal.mean()
        return DiagonalInformation(np.maximum(information.diagonal, floor), information.constant)

    @cached_property
    def _model(self) -> Array:
        constant = self.likelihood.constant
        return self.model if constant is None else np.column_stack([self.model, constant])

    @cached_property
    def _adjusted(self) -> Array:
        """Each column, on all rows, less its weighted fit on the model in the seen rows."""
        model, rows, rooted = self._model, self.seen.rows, self.information.root_times
        factor, triangle = np.linalg.qr(rooted(model[rows]))
        return self.X - model @ np.linalg.solve(triangle, factor.T @ rooted(self.X[rows]))

    @cached_property
    def left(self) -> Array:
        """The columns whose lengths are the scores' standard deviations, at a dispersion of 1."""
        return self.information.root_times(self._adjusted[self.seen.rows])

    @property
    def lengths(self) -> Array:
        """What those would be without the model."""
        return column_norms(self.information.root_times(self.X[self.seen.rows]))

    @property
    def products(self) -> Array:
        """The scores."""
        return self.seen.loss.score(self.solution.fitted) @ self._adjusted[self.seen.rows]

    def gradients(self, step: Step, factor: float) -> Array:
        """Differentiate a step's standardized scores, times ``factor``, in the rows' scores."""
        model, rows, adjusted = self._model, self.seen.rows, self._adjusted[:, step.columns]
        ridges = self._solved[1] * (np.arange(model.shape[1]) < self.model.shape[1])
        inverse = np.linalg.inv(
            model[rows].T @ self.information.times(model[rows]) + np.diag(ridges)
        )
        # The fit moves with the response, and the variances with the fit. For a large statistic
        # that counts as much as the score's own change.
        slope = self.likelihood.information_slope(self.fitted, np.ones((len(model), 1)))
        growth = model @ (inverse @ (model[rows].T @ (slope[:, None] * adjusted**2)[rows]))
        own = factor * adjusted / step.norms
        return self.seen.share * (own - growth * (step.scores - step.noise) / (2 * step.norms**2))


def walk(
    randomized: RandomizedData, most: int, threshold: float, draw: Callable[[int], Array] | None
) -> tuple[ForwardPath, Noise | None]:
    """Take steps as `forward.walk` does, and return the path with any noise on the rows."""
    context, seen = randomized.context, SeenLoss.of(randomized)
    likelihood, X = context.design.likelihood, context.span.matrix
    require_canonical(likelihood)
    factor = float(context.sigma / np.sqrt(context.dispersion * seen.share))
    fit, refused, active = Fit(likelihood, seen, X, randomized.kept), None, list[int]()
    steps, gradients = list[Step](), list[Array]()
    while len(steps) < most and refused is None:
        if (step := best_step(fit.left, factor * fit.products, SPENT * fit.lengths, draw)) is None:
            break
        gradients.append(fit.gradients(step, factor))
        entries = 3 * sum(each.size for each in gradients)
        require_room(entries, len(gradients), X.shape[1], "Take fewer steps.")
        if step.size < threshold:
            refused = step
        else:
            steps.append(step)
            active.append(step.column)
            fit = Fit(likelihood, seen, X, np.hstack([randomized.kept, X[:, active]]), fit.solution)
    noise = randomized.drawn
    if randomized.rows is not None:
        scores, information = likelihood.score(fit.fitted), likelihood.information(fit.fitted)
        noise = randomized.split_noise(scores, context.columns[active], information)
    return ForwardPath(steps, refused, np.empty((0, X.shape[1])), gradients), noise


def gains(context: Context, order: Indices) -> tuple[float, Array]:
    """Return the baseline's deviance and each entrant's squared statistic, without any noise."""
    likelihood, X = context.design.likelihood, context.span.matrix[:, order]
    squares, start = np.zeros(len(order)), None
    for index in range(len(order)):
        model = np.hstack([context.baseline.X, X[:, :index]])
        fit = Fit(likelihood, SeenLoss(likelihood, likelihood), X[:, [index]], model, start)
        squares[index], start = fit.products[0] ** 2 / np.sum(fit.left**2), fit.solution
    deviance, unit = (
        likelihood.deviance(context.baseline.fitted),
        context.sigma**2 / context.dispersion,
    )
    return unit * float(deviance.sum()), unit * squares
