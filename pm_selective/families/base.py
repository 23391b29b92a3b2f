"""What a family is: how it reads a response, and the likelihood that it gives it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, quoted

if TYPE_CHECKING:
    from pm_selective.families.likelihood import Likelihood


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response, given a linear predictor.

    Attributes
    ----------
    name
        As the user gives it, and as files store it.
    is_linear
        Whether the fit is least squares: linear in the response, with a noise level ``sigma``.
    has_classes
        Whether the response names one of two classes.
    has_times
        Whether the response is a time and an event. The rows' scores are then dependent.
    has_intercept
        False if the likelihood absorbs any constant.
    has_dispersion
        Whether it has a parameter of spread, which `estimated` finds.
    separated
        What a column tells apart if its coefficient is infinite.
    """

    name: ClassVar[str]
    is_linear: ClassVar[bool] = False
    has_classes: ClassVar[bool] = False
    has_times: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = False
    separated: ClassVar[str] = ""

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def encode(self, column: Array | pd.Categorical) -> tuple[Array, Hashable]:
        """A new array of floats from a complete column, and for two classes the label of 1."""

    @abstractmethod
    def bind(
        self,
        response: Array,
        intercept: bool,
        weights: Array | None = None,
        offset: Array | None = None,
    ) -> "Likelihood":
        """The likelihood of this encoded response."""

    @property
    def dispersion(self) -> float:
        """What multiplies the information to give the scores' covariance, but for ``sigma²``."""
        return 1.0

    @property
    def dispersion_freedom(self) -> float:
        """The degrees of freedom of the `dispersion`; infinite if it is known."""
        return np.inf

    @property
    def description(self) -> str:
        """The name, with any parameter."""
        return self.name

    @property
    def ratio_of(self) -> str:
        """What a coefficient's exponential is a ratio of; empty if it is of nothing."""
        return "odds" if self.has_classes else ""

    def mean(self, eta: Array) -> Array:
        """What a linear predictor predicts: the response's mean, or else a relative hazard."""
        return eta if self.is_linear else np.exp(eta)

    def estimated(self, likelihood: "Likelihood", X: Array, fitted: Array) -> Self:
        """The family with the spread that an unpenalized fit on the columns ``X`` shows."""
        return self

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        """Of the mean of ``counts`` responses with this mean, and a ``sigma`` of 1."""
        raise UnsupportedError(
            f"{self} responses cannot be simulated from a mean. Simulate data of your own, and "
            "call the rule on each set."
        )

    def check_mean(self, mean: Array) -> None:  # noqa: B027
        """Refuse a mean that no response of the family has."""

    def placeholder(self, n: int, rng: np.random.Generator) -> Array:
        """Any valid response, on which to try the other arguments."""
        return (rng.permutation(n) % 2).astype(float)

    def strata(self, response: Array) -> Indices | None:
        """The kinds of row of which every fold should get its share; None if all are alike."""
        return None

    def fold_problem(self, response: Array, train: Indices, test: Indices | None) -> str | None:
        """Why this fold cannot be used, with the cure. ``test`` is None for single rows."""
        return None

    def require_linear(self, rule: str) -> None:
        """For a rule that supports least squares alone."""
        if not self.is_linear:
            raise UnsupportedError(
                f'{rule} supports only family="gaussian", got {self.name!r}. Use lasso, screen or '
                "holdout."
            )

    def _numbers(self, column: Array | pd.Categorical) -> Array:
        """A copy of a response that must be numbers, and must vary."""
        if isinstance(column, pd.Categorical):
            raise ValueError(
                f"y holds text or categories ({quoted(column.categories.tolist(), 3)}), and "
                f'family="{self}" needs numbers. Convert it, or pass family="binomial" for two '
                "classes."
            )
        lowest, highest = column.min(), column.max()
        if highest - lowest <= 4 * np.finfo(float).eps * abs(highest):
            raise ValueError(
                f"y is constant: every value is {highest:g}, so there is nothing to explain. Check "
                "that it is the right column, and the right rows."
            )
        return np.array(column)
