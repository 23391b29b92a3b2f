"""What the two likelihood methods share: the event to fit, and the step to its parameters."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.event import SelectionEvent
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.numerics import linear


class SelectiveLikelihood:
    """The selective likelihood, as a function of the mean m of ``t - estimate`` before the cut.

    For contrasts it is that of all the coefficients, so that the rows of one table, and the tables
    of several calls, come from one fit.
    """

    def __init__(self, event: SelectionEvent) -> None:
        assert isinstance(event, QueryEvent)
        base, contrasts = event._base, event._target.contrasts
        self.gaussian: TruncatedGaussian = base._gaussian()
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
