"""What a family is: how it reads a response, and the likelihood that it gives it.

Rows carry the roots of their weights: the design's rows, the intercept's column `unit`, the
fitted values ``intercept * unit + X @ b`` and the rows' scores are all ``√w`` times the plain ones.
Sums over rows are then the weighted sums, and no rule needs to know of weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.numerics.solvers.information import DiagonalInformation, Information, by_row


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


@dataclass(frozen=True, eq=False)
class RowScores:
    """The score of some columns as a sum of independent parts, one a row: ``A X``, (n, k)."""

    residual: Array

    def influence(self, X: Array) -> Array:
        """``A X``."""
        return self.residual[:, None] * X

    def covariation(self, influence: Array) -> Array:
        """``A' influence``: a statistic's covariance with the rows' scores."""
        return self.residual[:, None] * influence


@dataclass(frozen=True, eq=False)
class ScaledScores(RowScores):
    """Other scores, with each row's part times its gain."""

    unscaled: RowScores
    gains: Array

    def influence(self, X: Array) -> Array:
        return self.gains[:, None] * self.unscaled.influence(X)

    def covariation(self, influence: Array) -> Array:
        return self.unscaled.covariation(self.gains[:, None] * influence)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """At a dispersion of 1. ``fitted`` is (n,); for `deviance` and `score` it may be (n, k)."""

    family: Family
    response: Array
    intercept: bool
    weights: Array | None = None
    offset: Array | None = None

    @abstractmethod
    def deviance(self, fitted: Array) -> Array:
        """Twice the loss, dealt out to the rows. A row's part may depend on other rows."""

    @abstractmethod
    def score(self, fitted: Array) -> Array:
        """The log likelihood's derivative in each fitted value: usually the residual."""

    @abstractmethod
    def information(self, fitted: Array) -> Information:
        """The covariance of `score`."""

    def curvature(self, fitted: Array) -> Information:
        """Minus the derivative of `score`."""
        return self.information(fitted)

    def information_slope(self, fitted: Array, X: Array) -> Array:
        """The derivative in each fitted value of the trace of ``X'WX``, for the `information`."""
        return np.zeros(len(fitted))

    def row_scores(self, fitted: Array, residual: Array) -> "RowScores":
        """For a sandwich. Independent rows take ``residual``, a corrected `score`."""
        return RowScores(residual)

    def mean(self, fitted: Array) -> Array:
        """The response's mean; where it has none, the linear predictor."""
        return self.predictor(fitted)

    @property
    @abstractmethod
    def null_intercept(self) -> float:
        """Of the fit without columns: 0 without an intercept, and infinite if there is no fit."""

    def is_moderate(self, fitted: Array) -> bool:
        """Whether a fit is so far from the edge that the columns cannot separate the response."""
        return True

    def separating(self, X: Array) -> Indices | None:
        """The columns that make the unpenalized fit infinite, or None."""
        return None

    @property
    def is_linear(self) -> bool:
        """Whether `score` is linear, with slope -1."""
        return self.family.is_linear

    @cached_property
    def unit(self) -> Array:
        """The roots of the weights."""
        return np.ones(len(self.response)) if self.weights is None else np.sqrt(self.weights)

    @property
    def constant(self) -> Array | None:
        """The intercept's column; None without an intercept."""
        return self.unit if self.intercept else None

    @property
    def total_weight(self) -> float:
        """What turns a mean loss into a sum."""
        return float(len(self.response) if self.weights is None else self.weights.sum())

    @property
    def null_fitted(self) -> Array:
        """The fit without columns."""
        return self.null_intercept * self.unit

    @cached_property
    def null_score(self) -> Array:
        """The `score` there."""
        return self.score(self.null_fitted)

    @property
    def null_variance(self) -> float:
        """The mean variance of a row's score there."""
        return float(np.average(self.information(self.null_fitted).diagonal, weights=self.weights))

    def predictor(self, fitted: Array) -> Array:
        """The linear predictor, with the offset."""
        plain = fitted if self.weights is None else fitted / by_row(self.unit, fitted)
        return plain if self.offset is None else plain + by_row(self.offset, fitted)

    def centred(self, X: Array) -> tuple[Array, Array]:
        """``X`` less its means under the weights, if there is an intercept; and those means."""
        return DiagonalInformation(np.ones(len(X)), self.constant).centred(X)

    def on(self, rows: Indices) -> Self:
        """The likelihood of some of the rows."""
        weights, offset = (None if v is None else v[rows] for v in (self.weights, self.offset))
        return replace(self, response=self.response[rows], weights=weights, offset=offset)
