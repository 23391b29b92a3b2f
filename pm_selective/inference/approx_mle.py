"""Approximate selective maximum likelihood (Panigrahi and Taylor 2022, Algorithm 1).

The box probability is replaced by the minimum of its quadratic plus a barrier. The barrier is
measured in each variable's own standard deviation, so the answer does not depend on units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.event import Event
from pm_selective.events.univariate import Standardization, UnivariateLaws
from pm_selective.inference import exact
from pm_selective.inference.result import Method, Request, Result, wald
from pm_selective.numerics import linear
from pm_selective.numerics.normal.barrier import minimize_barrier


class SelectiveLikelihood:
    """The selective likelihood, as a function of the untruncated mean m of ``t - estimate``.

    For contrasts it is that of all the coefficients, so that the rows of one table, and the tables
    of several calls, come from one fit. ``most`` is as in `Event.loose_gaussian`.
    """

    def __init__(self, event: Event, most: float = np.inf) -> None:
        base, contrasts = event.base()
        self.gaussian = base.loose_gaussian(most)
        self.precision = linear.inverse(self.gaussian.cov)
        self._estimate = event.estimate
        # The covariance of what is reported with the estimates that are fitted.
        self.cross_cov = base.cov if contrasts is None else contrasts @ base.cov

    def parameters(self, mean: Array) -> Array:
        """Return the reported parameters at this untruncated mean."""
        return self._estimate + self.cross_cov @ (self.precision @ (mean - self.gaussian.offset))

    def std_errors(self, inverse_variance: Array) -> Array:
        """Return the parameters' standard errors, from the inverse of ``Var(t | selection)``."""
        return np.sqrt(np.einsum("ij,ij->i", self.cross_cov @ inverse_variance, self.cross_cov))

    def in_rows(self, rows: list[int], mean: Array, inverse_variance: Array) -> tuple[Array, Array]:
        """Return the parameters in these rows, and their covariance."""
        cross_cov = self.cross_cov[rows]
        return self.parameters(mean)[rows], cross_cov @ inverse_variance @ cross_cov.T


def _as_pivot(event: Event, estimate: Array, std_error: Array) -> UnivariateLaws:
    """Express the Wald statistic as the pivot of an estimate that is tilted but not truncated.

    The shift of the maximum grows with the variance, and its added variance with the square of it.
    Student's quantiles alone would miss both.
    """
    scale = np.minimum(event.std_error**2 / std_error, std_error)
    axes = Standardization(
        event.estimate, scale, std_error, (event.estimate - estimate) / std_error
    )
    line = np.tile([-np.inf, np.inf], (len(scale), 1))
    return UnivariateLaws.of(axes, np.column_stack([line, np.zeros(len(scale))]), line[:, None])


def intervals(
    event: Event, estimate: Array, std_error: Array, request: Request, **columns: Array
) -> Result:
    """Return Wald intervals around a maximum, averaged over the variance if that is an estimate."""
    result = wald(estimate, std_error, request, np.inf, **columns)
    if event.degrees_of_freedom == np.inf:
        return result
    averaged = exact.invert(_as_pivot(event, estimate, std_error), event, request)
    return replace(averaged, estimate=estimate, columns=result.columns)


def log_odds_of(
    infer: Callable[[Event, Request], Result],
) -> Callable[[Event, int, Array, Request], Array]:
    """Make the `Method.log_odds` of a method whose ``infer`` returns `intervals`."""

    def log_odds(event: Event, index: int, parameters: Array, request: Request) -> Array:
        result = infer(event, request)
        laws = _as_pivot(event, result.estimate, result.columns["std_error"])
        return exact.evaluate(laws, event, index, parameters)

    return log_odds


def check(event: Event) -> None:
    """Require normal noise, and an outcome that bounds its variables by a box."""
    event.box()


def maximize(likelihood: SelectiveLikelihood) -> tuple[Array, Array]:
    """Return the maximising mean, and the inverse of ``Var(t | selection)`` there."""
    gaussian = likelihood.gaussian
    assert gaussian.noise_cov is not None
    pull, inverse_variance = np.zeros(len(gaussian.estimate)), likelihood.precision.copy()
    start = 0
    for size in gaussian.sizes:
        part = slice(start, start := start + size)
        centre, slope = gaussian.centre[part], gaussian.slope[part]
        cov = gaussian.noise_cov[part, part]
        precision = linear.inverse(cov)
        # Measured from the centre, a variable far from its bounds keeps its digits.
        bounds = gaussian.lower[part] - centre, gaussian.upper[part] - centre
        value, offset, curvature = minimize_barrier(np.zeros(size), precision, *bounds)
        if np.isnan(value):
            raise RuntimeError('The barrier problem did not converge. Use method="exact".')
        pull -= slope.T @ (precision @ offset)
        # Θ⁻¹ - Θ⁻¹(Θ⁻¹ + H)⁻¹Θ⁻¹ without the subtraction: √H (I + √H Θ √H)⁻¹ √H.
        root = np.sqrt(curvature)[:, None]
        middle = linear.inverse(np.eye(size) + root * cov * root.T)
        inverse_variance += (root * slope).T @ middle @ (root * slope)
    if (windows := gaussian.windows) is not None:  # their probability needs no approximation
        _, means, variances = windows.moments()
        pull -= means @ windows.slope
        inverse_variance += (windows.slope.T * (1.0 - variances)) @ windows.slope
    return gaussian.cov @ pull, inverse_variance


def infer(event: Event, request: Request) -> Result:
    """Return Wald intervals around the approximate maximum."""
    likelihood = SelectiveLikelihood(event)
    mean, inverse_variance = maximize(likelihood)
    std_errors = likelihood.std_errors(inverse_variance)
    return intervals(event, likelihood.parameters(mean), std_errors, request)


def _joint(event: Event, rows: list[int], request: Request) -> tuple[Array, Array]:
    likelihood = SelectiveLikelihood(event)
    return likelihood.in_rows(rows, *maximize(likelihood))


METHOD = Method(
    "approx_mle",
    check,
    infer,
    ("std_error",),
    log_odds_of(infer),
    likelihood=_joint,
    title="approximate selective maximum likelihood",
    caveat="the maximum of an approximate likelihood is taken for normal",
)
