"""The unpenalized fit of a model, as a target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import INTERCEPT
from pm_selective.events.targets.covariance import check_estimate, corrected, from_influence
from pm_selective.events.targets.target import Target
from pm_selective.families.base import RowScores, ScaledScores
from pm_selective.fitting.separation import Separation, maximum_likelihood, warn_of
from pm_selective.numerics import linear
from pm_selective.numerics.clusters import jackknife_gains, left_out
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information


def _dependent_columns(design: Design, columns: Indices) -> ValueError:
    n_rows = design.n - design.intercept
    if len(columns) > n_rows:
        cure = "Select fewer, for example with a larger penalty"
        if len(columns) == len(design.names):
            cure = 'The full target needs more rows than columns (n > p): use target="selected"'
        return ValueError(
            f"The target has {len(columns)} coefficients, but {design.n} rows can determine at "
            f"most {n_rows}. {cure}."
        )
    matrix = design.X[:, columns]
    # The data's own constant columns were left out at the door, so these rows are held-out ones.
    if constant := [design.names[j] for j in columns[~matrix.any(axis=0)]]:
        return ValueError(
            f"The columns {quoted(constant)} are constant in the {design.n} held-out rows, which "
            'say nothing of their coefficients. Use a method that takes all rows, such as "sov", '
            "or pass as target a list of columns without them. With rare features, ResponseNoise "
            "works better than a Split."
        )
    names = [design.names[j] for j in columns[linear.dependent_columns(matrix)]]
    return ValueError(
        f"The columns {quoted(names)} are collinear in the {design.n} rows used, so their "
        "coefficients are not defined. Remove one of them from X, or pass as target a list of "
        "columns without it."
    )


def _span(design: Design, columns: Indices) -> Span:
    """The span of these columns, which must be independent."""
    if len(columns) <= design.n - design.intercept:
        whole = np.array_equal(columns, np.arange(len(design.names)))
        span = design.span if whole else Span(design.X[:, columns])
        if span.has_full_rank:
            return span
    raise _dependent_columns(design, columns)


def _weights(design: Design, columns: Indices, span: Span, reported: Indices) -> Array:
    units = np.zeros((len(columns), len(reported)))
    units[reported, np.arange(len(reported))] = 1.0
    weights = span.preimage(units)
    if weights is None:
        raise _dependent_columns(design, columns)
    return weights


def least_squares_weights(design: Design, columns: Indices, reported: Indices) -> Array:
    """The (n, k) weights that turn the response into the reported coefficients of ``design.X``."""
    return _weights(design, columns, _span(design, columns), reported)


@dataclass(frozen=True, eq=False)
class Refit:
    """The unpenalized fit on some columns, as weighted least squares at its solution.

    Attributes
    ----------
    information
        At the solution.
    means, span
        The columns' means under the information; the columns less those, times its root.
    solution
        None for least squares, where the fit is linear in the response.
    separation
        None if the maximum likelihood estimate is finite. Otherwise the solution is Firth's.
    """

    design: Design
    information: Information
    means: Array
    span: Span
    solution: glm.PenalizedFit | None
    separation: Separation | None = None

    @classmethod
    def of(cls, design: Design, columns: Indices, *, reduce_bias: bool = False) -> "Refit":
        """Raises a ValueError that names dependent columns, or separating ones unless told."""
        span, likelihood = _span(design, columns), design.likelihood
        if likelihood.is_linear:
            return cls(design, likelihood.information(design.y), np.zeros(len(columns)), span, None)
        found, separation = maximum_likelihood(design, columns, reduce_bias)
        information = likelihood.information(found.fitted)
        X, means = information.centred(span.matrix)
        return cls(design, information, means, Span(information.root_times(X)), found, separation)

    @cached_property
    def residual(self) -> Array:
        """The rows' scores: the response less its fitted mean."""
        design = self.design
        if self.solution is not None:
            return design.likelihood.score(self.solution.fitted)
        return design.y - self.span.project(design.y) if len(self.means) else design.y

    @cached_property
    def leverage(self) -> Array:
        """Each row's weight in its own fitted value."""
        information = self.information
        own = information.intercept_weights() * information.times(self.design.likelihood.unit)
        return own + np.sum(self.span.basis**2, axis=1) if len(self.means) else own

    @property
    def fitted(self) -> Array:
        """The fitted values."""
        if self.solution is not None:
            return self.solution.fitted
        return self.design.likelihood.null_fitted + (self.design.y - self.residual)

    @cached_property
    def left_out(self) -> Array:
        """The residuals as if each row (HC3) or each cluster (CR3) had been left out."""
        design, information = self.design, self.information
        if design.family.has_times:
            return self.residual
        if design.clusters is None:
            return corrected(self.residual, self.leverage)
        basis = self.span.basis if len(self.means) else self.span.matrix
        if information.constant is not None:
            own = information.root_times(information.constant)
            basis = np.column_stack([basis, own / np.linalg.norm(own)])
        return information.colour(
            left_out(information.whiten(self.residual), basis, design.clusters)
        )

    def row_scores(self, residual: Array) -> RowScores:
        """For a sandwich with these residuals."""
        design = self.design
        scores = design.likelihood.row_scores(self.fitted, residual)
        if not (design.family.has_times and design.clusters is not None and len(self.means)):
            return scores
        # Risk sets leave no residuals to correct, so each cluster's score is stretched as a whole.
        basis = self.span.basis
        parts = scores.influence(self.information.root_solve(basis))
        return ScaledScores(residual, scores, jackknife_gains(parts, basis, design.clusters))


def fit(
    record: Record,
    design: Design,
    columns: Indices,
    reported: Indices,
    *,
    with_intercept: bool = False,
) -> Target:
    """Fit ``columns``, and report those at the positions ``reported`` among them.

    ``design`` is the record's, or its unseen rows; only there is a sigma that was not given
    estimated anew. ``with_intercept`` appends the intercept, and needs all columns reported.
    """
    chosen, model = columns[reported], Refit.of(design, columns, reduce_bias=True)
    if model.separation is not None:
        warn_of(model.separation, design, columns)
    determined = model.separation is None or not model.separation.is_complete
    names = tuple(design.names[position] for position in chosen)
    scale, information = design.scale[chosen], model.information
    weights = np.empty((len(design.X), 0))  # a change δy moves the estimates by weights' δy
    if len(columns):
        weights = information.root_solve(_weights(design, columns, model.span, reported) / scale)
    if model.solution is None:
        estimate, level = weights.T @ design.y, design.likelihood.null_intercept
    else:
        estimate = model.solution.solution.coefficients[reported] / scale
        level = model.solution.intercept
    if with_intercept:
        center = design.center[chosen]
        names, estimate = (*names, INTERCEPT), np.append(estimate, level - center @ estimate)
        through_slopes = weights @ (center + model.means * scale)
        weights = np.column_stack([weights, information.intercept_weights() - through_slopes])

    standardized = information.root_times(weights)
    spare = design.n - design.intercept - len(columns)
    held_out = design is not record.data and model.solution is None and spare > 0
    if record.covariance != "parametric" and names and determined:
        shared = record.noise_residuals if design is record.data else None
        scores = model.row_scores(model.left_out if shared is None else shared)
        cov, covariation, influence = from_influence(
            record, design, scores.influence(weights), scores, columns
        )
        check_estimate(record.covariance, names, cov, standardized, model.leverage, design.clusters)
        freedom = spare if held_out else np.inf
        if design is not record.data and design.clusters is not None:
            freedom = design.n_units - 1
        return Target(names, estimate, cov, covariation, influence, degrees_of_freedom=freedom)

    assert record.sigma is not None
    dispersion, freedom = (
        record.sigma**2 if model.solution is None else design.family.dispersion,
        np.inf,
    )
    if held_out and record.sigma_source != "given":
        dispersion, freedom = float(model.residual @ model.residual) / spare, spare
    return Target(
        names,
        estimate,
        dispersion * (standardized.T @ standardized),
        dispersion * information.times(weights),
        degrees_of_freedom=freedom,
        is_determined=determined,
    )
