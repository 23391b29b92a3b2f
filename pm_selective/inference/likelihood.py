"""What the two likelihood methods share: the event to fit, and the step to its parameters."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.event import Event
from pm_selective.numerics import linear


class SelectiveLikelihood:
    """The selective likelihood, as a function of the mean m of ``t - estimate`` before the cut.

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
