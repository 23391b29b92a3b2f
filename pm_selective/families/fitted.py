"""A model that was fitted elsewhere, of which only the estimates and their covariance are known."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.families.base import Family, Likelihood, Sigma
from pm_selective.families.gaussian import LeastSquares
from pm_selective.numerics.dense_information import DenseInformation
from pm_selective.numerics.solvers.information import Information

# Where the estimates' covariance is singular, the noise gets this much more variance in every
# direction, in units of the mean. Any noise is valid, and this one gives the event a box.
_SINGULAR, _FLOOR = 1e-6, 0.1


@dataclass(frozen=True, kw_only=True)
class Fitted(Family):
    """The response is ``R t``, for estimates ``t`` and a root ``R`` of their loss's curvature.

    Attributes
    ----------
    source
        What was fitted, in a few words.
    freedom
        The degrees of freedom of the estimates' covariance.
    errors
        The response's covariance, whose diagonal has mean 1; None for the identity.
    """

    source: str = "given estimates"
    ratio_of: str = ""  # type: ignore[misc]
    freedom: float = np.inf
    errors: DenseInformation | None = field(default=None, compare=False, repr=False)

    name = "fitted"
    loss_name = "squared error"
    refitted_as = "the full fit's projection"

    @property
    def description(self) -> str:
        return self.source

    @property
    def caveat(self) -> str:
        return "the full fit's estimates are taken as normal, with the covariance that it reports"

    @property
    def dispersion_freedom(self) -> float:
        return self.freedom

    def noise_level(self, given: float | None, estimate: Callable[[], Sigma]) -> None:
        if given is not None:
            raise ValueError("Estimates have their own covariance. Leave sigma out.")

    def counted(self, weights: Array | None) -> None:
        return None

    def likelihood_class(self) -> type[Likelihood]:
        return Projection

    def mean(self, eta: Array) -> NoReturn:
        raise UnsupportedError(
            "A selection from Estimates cannot predict: it has no intercept, link or other "
            "parameters. Fit the model again on the selected columns, and predict from that fit."
        )

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        """The rows depend on each other, so the shares give their independent parts."""
        draws = special.ndtri(shares)
        return mean + (draws if self.errors is None else self.errors.colour(draws))


@dataclass(frozen=True, eq=False)
class Projection(LeastSquares):
    """This is least squares on rows whose covariance is known, and need not be the identity."""

    family: Fitted

    @property
    def total_weight(self) -> float:
        """The loss is no mean over rows, so a penalty is on the scale of the scores."""
        return 1.0

    @property
    def has_equal_variances(self) -> bool:
        return self.family.errors is None

    @property
    def noise_shape(self) -> Information | None:
        errors = self.family.errors
        if errors is None or errors.values.min() > _SINGULAR:
            return errors
        return replace(errors, values=errors.values + _FLOOR)

    def information(self, fitted: Array) -> Information:
        return self.family.errors or self.curvature(fitted)

    def curvature(self, fitted: Array) -> Information:
        return super().information(fitted)
