"""A family, bound to a response with its weights and offset.

Rows carry the roots of their weights: the design's rows, the intercept's column `unit`, the
fitted values ``intercept * unit + X @ b`` and the rows' scores are all ``√w`` times the plain ones.
Sums over rows are then the weighted sums, and no rule needs to know of weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.families.base import Family
from pm_selective.numerics.solvers.information import DiagonalInformation, Information, by_row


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
