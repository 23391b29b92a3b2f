"""The quadratic problem: all that a rule needs to know of its input.

A rule minimises ``b'Gb/2 - S'b`` plus a penalty, or ranks the score ``S``. It needs that score,
the Gram matrix ``G``, and the score's covariance, which sizes its penalty and its noise. All three
are held through rows: ``S = X'y`` and ``G = X'WX``. The rows of a regression are such rows.
Sufficient statistics and estimates supply a root of their matrix, which stands in for rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.fitting.baseline import Baseline
from pm_selective.fitting.pilot import pilot_fit, score_root
from pm_selective.fitting.refit import Refit
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers.information import Information


@dataclass(frozen=True, eq=False)
class Quadratic:
    """A score, its Gram matrix and its covariance, from rows that are independent and alike.

    Attributes
    ----------
    span
        Holds ``X``, (n, p).
    y
        The rows' scores. In least squares they are the centred response.
    sigma
        Their standard deviation.
    linear_term
        Noise that was added to the score.
    curvature
        ``W``; None for the identity.
    """

    span: Span
    y: Array
    sigma: float = 1.0
    linear_term: Array | float = 0.0
    curvature: Information | None = None

    @property
    def X(self) -> Array:
        """The columns."""
        return self.span.matrix

    @property
    def score(self) -> Array:
        """The score ``S``, with any noise."""
        return self.X.T @ self.y + self.linear_term

    def expanded(self, curvature: Information) -> "Quadratic":
        """Return the problem of a loss with this curvature, with its intercept profiled out."""
        return Quadratic(Span(curvature.centred(self.X)[0]), self.y, self.sigma, 0.0, curvature)

    @cached_property
    def covariance_root(self) -> tuple[float, Span]:
        """A factor and a matrix, whose product's cross-products are the score's covariance."""
        return self.sigma, self.span

    @property
    def score_errors(self) -> Array:
        """The standard deviation of each column's score."""
        factor, root = self.covariance_root
        return factor * root.norms

    @property
    def expected_max_score(self) -> float:
        """The expected largest absolute score of pure noise."""
        factor, root = self.covariance_root
        return factor * root.expected_max_score if self.X.shape[1] else 0.0

    @property
    def spread(self) -> float:
        """The ``sigma`` with which independent rows would give the scores their mean variance."""
        factor, root = self.covariance_root
        if root is self.span or not self.X.shape[1]:
            return self.sigma
        return factor * float(np.linalg.norm(root.norms) / np.linalg.norm(self.span.norms))


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignQuadratic(Quadratic):
    """The problem of a design's ``columns`` at its ``baseline``, whose rows may differ or cluster.

    ``dispersion`` turns the likelihood's information into the scores' covariance, and
    ``is_robust`` says that the user asked for a covariance from the residuals instead.
    """

    design: Design
    columns: Indices
    dispersion: float
    is_robust: bool
    baseline: Baseline

    def expanded(self, curvature: Information) -> Quadratic:
        X = self.baseline.residuals(self.X, curvature)
        return Quadratic(Span(X), self.y, self.sigma).expanded(curvature)

    def on(self, rows: Indices) -> tuple[Array, Array]:
        """Return the columns and the scores of some rows, which fit a baseline of their own."""
        baseline = self.baseline.on(rows)
        X = baseline.likelihood.centred(self.X[rows])[0]
        return X if baseline.is_null else baseline.residuals(
            X, baseline.information
        ), baseline.score

    @cached_property
    def _pilot(self) -> Refit:
        return pilot_fit(self.design)[1]

    @property
    def residuals(self) -> Array:
        """The residuals of a fit that precedes selection, with each row or cluster left out."""
        residuals = self._pilot.left_out
        if not residuals @ residuals > 1e-20 * (self.y @ self.y):
            raise ValueError(
                "There are no residuals: the features fit the response exactly. Remove the "
                "columns that the response was computed from."
            )
        return residuals

    @cached_property
    def covariance_root(self) -> tuple[float, Span]:
        design = self.design
        weighted = design.weights is not None and self.is_robust
        if self.X.size and (design.clusters is not None or weighted):
            return 1.0, score_root(self._pilot, self.X)
        if self.baseline.has_equal_variances:
            return self.sigma, self.span
        information = self.baseline.information
        return self.dispersion**0.5, Span(information.root_times(information.centred(self.X)[0]))
