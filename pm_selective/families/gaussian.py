"""Least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.errors import check_positive
from pm_selective.families.base import Family, Likelihood, Sigma
from pm_selective.numerics.solvers.information import DiagonalInformation, Information, by_row


class Gaussian(Family):
    """The errors around the linear predictor are normal."""

    name = "gaussian"
    pymc = ("Normal", "MvNormal")
    loss_name = "squared error"

    @property
    def caveat(self) -> None:
        return None

    def decode(self, response: Array) -> np.ndarray:
        return response

    def without_offset(self, response: Array, offset: Array | None) -> tuple[Array, None]:
        return response if offset is None else response - offset, None

    def noise_level(self, given: float | Sigma | None, estimate: Callable[[], Sigma]) -> Sigma:
        if given is None:
            return estimate()
        if isinstance(given, Sigma):  # a study passes on what an earlier run estimated
            return given
        return Sigma(check_positive("sigma", given, cure="Leave it out to have it estimated."))

    def counted(self, weights: Array | None) -> None:
        return None

    def require_least_squares(self, rule: str) -> None:
        """This family is least squares."""

    def likelihood_class(self) -> type[Likelihood]:
        return LeastSquares

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        return mean + special.ndtri(shares) / np.sqrt(counts)

    def placeholder(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal(n)


@dataclass(frozen=True, eq=False)
class LeastSquares(Likelihood):
    """The loss is half the weighted sum of squares."""

    is_quadratic = True

    @property
    def has_equal_variances(self) -> bool:
        return True

    @cached_property
    def _target(self) -> Array:
        return self.unit * (self.response if self.offset is None else self.response - self.offset)

    def deviance(self, fitted: Array) -> Array:
        return self.score(fitted) ** 2

    def score(self, fitted: Array) -> Array:
        return by_row(self._target, fitted) - fitted

    def information(self, fitted: Array) -> Information:
        return DiagonalInformation(np.ones(len(fitted)), self.constant)

    @cached_property
    def null_intercept(self) -> float:
        return float(self.centred(self._target)[1])

    @cached_property
    def null_score(self) -> Array:
        # Twice, as a large mean leaves its rounding error behind.
        return self.centred(self.centred(self._target)[0])[0]
