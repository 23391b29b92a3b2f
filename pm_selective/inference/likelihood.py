"""What the two likelihood methods share: the event to fit, and the step to intervals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.event import Event
from pm_selective.events.univariate import Standardization, UnivariateLaws
from pm_selective.inference import exact
from pm_selective.inference.result import Request, Result, wald
from pm_selective.numerics import linear


class SelectiveLikelihood:
    """The selective likelihood, as a function of the untruncated mean m of ``t - estimate``.

    For contrasts it is that of all the coefficients, so that the rows of one table, and the tables
    of several calls, come from one fit.
    """

    def __init__(self, event: Event) -> None:
        base, contrasts = event.base()
        self.gaussian = base.truncated_gaussian()
        self.precision = linear.inverse(self.gaussian.cov)
        self._estimate = event.estimate
        # The covariance of what is reported with the estimates that are fitted.
        self.cross_cov = base.cov if contrasts is None else contrasts @ base.cov

    def parameters(self, mean: Array) -> Array:
        """The reported parameters at m."""
        return self._estimate + self.cross_cov @ (self.precision @ (mean - self.gaussian.offset))

    def std_errors(self, inverse_variance: Array) -> Array:
        """Their standard errors, from the inverse of ``Var(t | selection)``."""
        return np.sqrt(np.einsum("ij,ij->i", self.cross_cov @ inverse_variance, self.cross_cov))

    def in_rows(self, rows: list[int], mean: Array, inverse_variance: Array) -> tuple[Array, Array]:
        """Some of the parameters, and their covariance."""
        cross_cov = self.cross_cov[rows]
        return self.parameters(mean)[rows], cross_cov @ inverse_variance @ cross_cov.T


def _as_pivot(event: Event, estimate: Array, std_error: Array) -> UnivariateLaws:
    """The Wald statistic, as the pivot of an estimate that selection tilts and does not truncate.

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
    """Wald's around a maximum, averaged over the variance if that is an estimate."""
    result = wald(estimate, std_error, request, np.inf, **columns)
    if event.degrees_of_freedom == np.inf:
        return result
    averaged = exact.invert(_as_pivot(event, estimate, std_error), event, request)
    return replace(averaged, estimate=estimate, columns=result.columns)


def log_odds_of(
    infer: Callable[[Event, Request], Result],
) -> Callable[[Event, int, Array, Request], Array]:
    """The `Method.log_odds` behind these `intervals`."""

    def log_odds(event: Event, index: int, parameters: Array, request: Request) -> Array:
        result = infer(event, request)
        laws = _as_pivot(event, result.estimate, result.columns["std_error"])
        return exact.evaluate(laws, event, index, parameters)

    return log_odds
