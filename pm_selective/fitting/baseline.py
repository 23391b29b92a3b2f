"""The kept columns, which every model has. A rule sees what the other columns add to them.

They are profiled out as the intercept is. Without any, the baseline is the null fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.families.base import Likelihood
from pm_selective.fitting.refit import independent_columns
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.numerics.memory import require_memory
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import DiagonalInformation, Information
from pm_selective.numerics.solvers.lasso import NoUniqueSolution

# A column with less than this share of its length left is one that the kept ones determine.
_SPENT = 1e-6
UNSHRUNK = 1e4
"""Kept columns that a solver gets are this much longer, so that no ridge shrinks them."""


def unpenalized(loss: glm.Loss, X: Array) -> glm.PenalizedFit:
    """Fit independent columns. Where they separate the response, a weak ridge keeps it finite."""
    free = np.zeros(X.shape[1])
    try:
        return glm.solve_glm(loss, X, free)
    except (glm.NoMinimum, NoUniqueSolution):
        return glm.solve_glm(loss, X, free, 1e-8 * float(np.mean(column_norms(X) ** 2)))


@dataclass(frozen=True, eq=False)
class Baseline:
    """The fit on the kept columns ``X`` alone, which are independent and at these ``columns``."""

    likelihood: Likelihood
    X: Array
    columns: Indices

    @classmethod
    def of(cls, design: Design) -> "Baseline":
        """Return the baseline of a design's kept columns."""
        if not design.keep:
            return cls(design.likelihood, np.empty((len(design.X), 0)), design.kept)
        X = design.X[:, design.kept]
        own = independent_columns(Span(X))
        return cls(design.likelihood, X[:, own], design.kept[own])

    def on(self, rows: Indices) -> "Baseline":
        """Return the baseline of some of the rows, which may determine fewer of the columns."""
        likelihood, X = self.likelihood.on(rows), self.X[rows]
        if self.is_null:
            return Baseline(likelihood, X, self.columns)
        X = likelihood.centred(X)[0]
        X = X * (column_norms(X) > _SPENT * column_norms(self.X))
        own = independent_columns(Span(X))
        return Baseline(likelihood, X[:, own], self.columns[own])

    @property
    def is_null(self) -> bool:
        """Whether no column is kept."""
        return len(self.columns) == 0

    @property
    def has_equal_variances(self) -> bool:
        """Whether the fit gives the rows independent scores of one variance."""
        likelihood = self.likelihood
        return likelihood.has_equal_variances and (self.is_null or likelihood.is_quadratic)

    @cached_property
    def fitted(self) -> Array:
        """The fitted values."""
        likelihood = self.likelihood
        if self.is_null:
            return likelihood.null_fitted
        if likelihood.is_quadratic:
            return likelihood.null_fitted + (likelihood.null_score - self.score)
        return unpenalized(likelihood, self.X).fitted

    @cached_property
    def score(self) -> Array:
        """The rows' scores at the fit."""
        if self.is_null or self.likelihood.is_quadratic:
            return self.residuals(self.likelihood.null_score)
        return self.likelihood.score(self.fitted)

    @cached_property
    def information(self) -> Information:
        """The covariance of the rows' scores at the fit."""
        return self.likelihood.information(self.fitted)

    def _dual(self, curvature: Information) -> tuple[Array, Array]:
        """Return the centred columns, and the weights that turn a column into its fit on them."""
        kept = curvature.centred(self.X)[0]
        rooted = curvature.root_times(kept)
        norms = column_norms(rooted)
        return kept, curvature.colour(np.linalg.pinv(rooted / norms, 1e-10).T / norms)

    def residuals(self, X: Array, curvature: Information | None = None) -> Array:
        """Return columns less their fit on the kept ones: under a curvature, or by least squares.

        Without kept columns they stay as they are, and otherwise they are centred too.
        """
        if self.is_null:
            return X
        cure = "Give those columns penalty_weights of 0 instead, which keeps a sparse X sparse."
        require_memory(2 * int(np.prod(X.shape)), "Taking the kept columns out of the others", cure)
        curvature = curvature or DiagonalInformation(np.ones(len(X)), self.likelihood.constant)
        X, (kept, dual) = curvature.centred(np.asarray(X))[0], self._dual(curvature)
        return X - kept @ (dual.T @ X)

    def refitted(self, scores: Array) -> Array:
        """Return what is left of the rows' scores once the baseline has been fitted to them."""
        scores = self.likelihood.centred(scores)[0]
        if self.is_null:
            return scores
        kept, dual = self._dual(self.information)
        return scores - dual @ (scores @ kept)

    def candidates(self, design: Design, columns: Indices) -> tuple[Indices, Array]:
        """Return those of the columns that add to the kept ones, and what least squares leaves."""
        if self.is_null:
            whole = len(columns) == len(design.names)
            return columns, design.X if whole else design.X[:, columns]
        columns = np.setdiff1d(columns, design.kept)
        left = self.residuals(design.X[:, columns])
        adds = column_norms(left) > _SPENT * design.span.norms[columns]
        return columns[adds], np.asfortranarray(left[:, adds])
