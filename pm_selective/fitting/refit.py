"""The unpenalized fit on some columns of a design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted
from pm_selective.families.base import RowScores
from pm_selective.fitting.separation import Separation, maximum_likelihood
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information


def independent_columns(span: Span) -> Indices:
    """Return the positions of the columns that are not combinations of the ones before them."""
    size = span.matrix.shape[1]
    if size == 0 or span.has_full_rank:
        return np.arange(size)
    units = (span.basis.T @ span.matrix) / np.where(span.norms > 0, span.norms, 1.0)
    found, kept = np.empty((len(units), len(units))), list[int]()
    for position, column in enumerate(units.T):
        basis = found[: len(kept)]
        for _ in range(2):  # Gram and Schmidt; the second pass removes the first one's rounding
            column = column - (basis @ column) @ basis
        if (length := np.linalg.norm(column)) > 1e-6:
            found[len(kept)] = column / length
            kept.append(position)
    return np.array(kept, dtype=np.intp)


def unaliased(design: Design, columns: Indices) -> Indices:
    """Drop the columns that earlier ones determine, unless it is the rows that are too few."""
    room = design.room
    if not 1 < len(columns) <= 2 * room or (span := span_of(design, columns)).rank >= room:
        return columns
    if not design.keep:
        return columns[independent_columns(span)]
    order = np.argsort(~np.isin(columns, design.kept), kind="stable")  # the kept ones go first
    return columns[np.sort(order[independent_columns(span_of(design, columns[order]))])]


def span_of(design: Design, columns: Indices) -> Span:
    """Return the span of these columns. That of all columns is shared, with its factorizations."""
    whole = np.array_equal(columns, np.arange(len(design.names)))
    return design.span if whole else Span(design.X[:, columns])


def _dependent_columns(design: Design, columns: Indices) -> ValueError:
    n_rows = design.room
    if len(columns) > n_rows:
        cure = 'Select fewer, or fit each column on its own by summary(target="marginal")'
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
    if len(columns) <= design.room:
        span = span_of(design, columns)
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
    bread
        The loss's curvature at the solution: see `Likelihood.bread`.
    means, span
        The columns' means under that curvature; and the columns less those, times its root.
    solution
        None for least squares, where the fit is linear in the response.
    separation
        None if the maximum likelihood estimate is finite. Otherwise the solution is Firth's.
    """

    design: Design
    bread: Information
    means: Array
    span: Span
    solution: glm.PenalizedFit | None
    separation: Separation | None = None

    @classmethod
    def of(cls, design: Design, columns: Indices, *, reduce_bias: bool = False) -> "Refit":
        """Fit these columns. A ValueError names dependent ones, and separating ones too.

        With ``reduce_bias``, separating columns get Firth's fit instead.
        """
        span, likelihood = _span(design, columns), design.likelihood
        if likelihood.is_quadratic:
            return cls(design, likelihood.bread(design.y), np.zeros(len(columns)), span, None)
        found, separation = maximum_likelihood(design, columns, reduce_bias)
        bread = likelihood.bread(found.fitted)
        X, means = bread.centred(span.matrix)
        return cls(design, bread, means, Span(bread.root_times(X)), found, separation)

    @cached_property
    def information(self) -> Information:
        """The covariance of the rows' scores at the solution, if the family is right."""
        at = self.design.y if self.solution is None else self.solution.fitted
        return self.design.likelihood.information(at)

    def weights(self, columns: Indices, reported: Indices) -> Array:
        """Return the (n, k) weights by which the rows' scores move the reported coefficients."""
        return self.bread.root_solve(_weights(self.design, columns, self.span, reported))

    @cached_property
    def residual(self) -> Array:
        """The rows' scores: the response less its fitted mean."""
        design = self.design
        if self.solution is not None:
            return design.likelihood.score(self.solution.fitted)
        return design.y - self.span.project(design.y) if len(self.means) else design.y

    @property
    def leverage(self) -> Array:
        """Each row's weight in its own fitted value."""
        return self.design.likelihood.leverage(self.bread, self.span)

    @property
    def fitted(self) -> Array:
        """The fitted values."""
        if self.solution is not None:
            return self.solution.fitted
        return self.design.likelihood.null_fitted + (self.design.y - self.residual)

    @cached_property
    def left_out(self) -> Array:
        """The residuals as if each row or each cluster had been left out."""
        design = self.design
        return design.likelihood.left_out(self.residual, self.bread, self.span, design.clusters)

    def row_scores(self, residual: Array) -> RowScores:
        """Return the rows' parts in a score, for a sandwich with these residuals."""
        design = self.design
        return design.likelihood.row_scores(self.fitted, residual, self.span, design.clusters)
