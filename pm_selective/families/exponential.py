"""Families of independent rows, each given by functions of its linear predictor η."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from pm_selective._typing import Array, Indices
from pm_selective.families.base import Family, Likelihood
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import DiagonalInformation, Information, by_row

# A fit whose means all stay this far from the edge, on the link's scale, is not separated.
_MODERATE = 12.0


class ExponentialFamily(Family):
    """A generalized linear model, or any other loss that is a sum over the rows.

    Each function is that of a row of weight 1. The link is the identity unless it is overridden.
    """

    def link(self, mean: float) -> float:
        """Return the η that has this `mean`."""
        return mean

    @abstractmethod
    def score(self, y: Array, eta: Array) -> Array:
        """The log likelihood's derivative in η."""

    @abstractmethod
    def information(self, eta: Array) -> Array:
        """The variance of `score`."""

    def curvature(self, y: Array, eta: Array) -> Array:
        """Return minus the derivative of `score`; a canonical link makes it the `information`."""
        return self.information(eta)

    @abstractmethod
    def deviance(self, y: Array, eta: Array) -> Array:
        """Return twice the loss."""

    def edge(self, y: Array) -> Array:
        """Return 1 where a row is fitted best by η = ∞, -1 where by η = -∞, and 0 elsewhere."""
        return np.zeros(len(y))

    def bread(self, y: Array, eta: Array) -> Array:
        """Return the rows' part in `Likelihood.bread`."""
        return self.curvature(y, eta)

    def likelihood_class(self) -> type[Likelihood]:
        return IndependentRows


@dataclass(frozen=True, eq=False)
class IndependentRows(Likelihood):
    """The likelihood of an `ExponentialFamily`."""

    family: ExponentialFamily

    def deviance(self, fitted: Array) -> Array:
        each = self.family.deviance(by_row(self.response, fitted), self.predictor(fitted))
        return each if self.weights is None else by_row(self.weights, fitted) * each

    def score(self, fitted: Array) -> Array:
        each = self.family.score(by_row(self.response, fitted), self.predictor(fitted))
        return by_row(self.unit, fitted) * each

    def information(self, fitted: Array) -> Information:
        variance = self.family.information(self.predictor(fitted))
        return DiagonalInformation(np.maximum(variance, 1e-100), self.constant)

    def curvature(self, fitted: Array) -> Information:
        return self._definite(self.family.curvature(self.response, self.predictor(fitted)))

    def bread(self, fitted: Array) -> Information:
        return self._definite(self.family.bread(self.response, self.predictor(fitted)))

    def _definite(self, slopes: Array) -> Information:
        """Give a little curvature to the rows whose loss is linear, as Huber's is in its tails."""
        if not slopes.all():
            slopes = np.where(slopes == 0, 1e-10 * slopes.mean(), slopes)
        return DiagonalInformation(np.maximum(slopes, 1e-100), self.constant)

    def information_slope(self, fitted: Array, X: Array) -> Array:
        eta, information = self.predictor(fitted), self.family.information
        slope = (information(eta + 1e-5) - information(eta - 1e-5)) / 2e-5
        return slope * np.sum(X**2, axis=1) / self.unit

    def mean(self, fitted: Array) -> Array:
        return self.family.mean(self.predictor(fitted))

    @cached_property
    def null_intercept(self) -> float:
        if not self.intercept:
            return 0.0
        level = self.family.link(float(np.average(self.response, weights=self.weights)))
        if not np.isfinite(level):
            return level
        # Without an offset, the mean response solves the score equation of a likelihood.
        scores = self.unit * self.score(level * self.unit)
        if self.offset is None and abs(scores.sum()) <= 1e-9 * np.abs(scores).sum():
            return level
        offset = np.zeros(1) if self.offset is None else self.offset

        def total_score(intercept: float) -> float:
            return float(self.unit @ self.score(intercept * self.unit))

        low, high = level - offset.max() - 1.0, level - offset.min() + 1.0
        while total_score(low) < 0 or total_score(high) > 0:
            low, high = 2 * low - high, 2 * high - low
        return float(optimize.brentq(total_score, low, high, xtol=1e-14))

    def is_moderate(self, fitted: Array) -> bool:
        return bool(np.max(self.family.edge(self.response) * self.predictor(fitted)) < _MODERATE)

    def one_column_separates(self, X: Array) -> bool:
        sides = self.family.edge(self.response)
        if not self.intercept or not sides.any() or abs(sides.sum()) == len(sides):
            return False
        # A row that lies at no edge counts on both sides, so it must lie on the threshold.
        plain = X / self.unit[:, None]
        low, high = plain[sides <= 0], plain[sides >= 0]
        apart = (low.max(axis=0) <= high.min(axis=0)) | (high.max(axis=0) <= low.min(axis=0))
        return bool(np.any(apart & (np.ptp(plain, axis=0) > 0)))

    def separating(self, X: Array) -> Indices | None:
        sides = self.family.edge(self.response)
        columns = np.column_stack([X / self.unit[:, None], np.full(len(X), float(self.intercept))])
        return glm.separating(
            columns * np.where(sides < 0, -1.0, 1.0)[:, None], sides == 0, X.shape[1]
        )
