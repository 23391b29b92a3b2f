"""A fit made before any selection, for the residuals and the dispersion that selection needs."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.fitting.baseline import Baseline
from pm_selective.fitting.refit import Refit, independent_columns, span_of
from pm_selective.numerics.clusters import cluster_sums
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.numerics.solvers import glm

_NO_COLUMNS = np.empty(0, dtype=np.intp)


def score_root(model: Refit, X: Array) -> Span:
    """Return the columns' scores, one row a cluster. Their cross-products are a sandwich's meat."""
    parts = model.row_scores(model.left_out).influence(model.bread.centred(X)[0])
    return Span(cluster_sums(parts, model.design.clusters))


def pilot_fit(design: Design) -> tuple[Indices, Refit]:
    """Fit all columns without a penalty, or where they are too many, those that a lasso selects."""
    half = min(design.n_units, design.room + design.intercept) / 2
    is_small = len(design.names) + design.intercept <= half
    # A level without events is common in a large factor, and the fit is slow to find it out.
    if is_small and not design.likelihood.one_column_separates(design.X):
        columns = _independent(design, np.arange(len(design.names)))
        with suppress(ValueError):  # they separate the response
            return columns, Refit.of(design, columns)
    columns, model = _NO_COLUMNS, Refit.of(design, _NO_COLUMNS)
    baseline = Baseline.of(design)
    with suppress(ValueError):  # the kept columns separate the response
        if design.keep:
            columns, model = baseline.columns, Refit.of(design, baseline.columns)
    others, X = baseline.candidates(design, np.arange(len(design.names)))
    if len(others) == 0:
        return columns, model
    X, count = X / column_norms(X), len(baseline.columns)
    both = np.hstack([baseline.X / column_norms(baseline.X), X]) if count else X
    # The first penalty takes all of the response for noise, and each later one less of it.
    for _ in range(3):
        penalties = np.full(both.shape[1], score_root(model, X).expected_max_score)
        penalties[:count] = 0.0
        ridge = 1e-7 * design.likelihood.null_variance
        try:
            lasso = glm.solve_glm(design.likelihood, both, penalties, ridge).solution
            found = np.append(baseline.columns, others[lasso.coefficients[count:] != 0])
            found = _independent(design, found)
            if np.array_equal(found, columns) or len(found) - count > half:
                break
            columns, model = found, Refit.of(design, found)
        except (ValueError, ArithmeticError):
            break
    return columns, model


def _independent(design: Design, columns: Indices) -> Indices:
    return columns[independent_columns(span_of(design, columns))]


def with_dispersion(design: Design) -> Design:
    """Return the design with any parameter of spread in its family estimated from the pilot fit."""
    unfitted = design.family.unfitted()
    null = (design if unfitted is design.family else replace(design, family=unfitted)).likelihood
    family = unfitted.estimated(null, np.empty((len(null.unit), 0)), null.null_fitted)
    if family is unfitted:
        return design
    # The pilot's residuals need not be independent for this, so it may have more columns.
    rows = replace(design, family=family, clusters=None)
    columns, model = pilot_fit(rows)
    for _ in range(20):  # the fit hardly depends on the parameter, so a few rounds settle both
        family = rows.family.estimated(rows.likelihood, rows.X[:, columns], model.fitted)
        if not family.dispersion > 1e-12:
            raise ValueError(
                "The dispersion cannot be estimated: the features fit the response exactly. Remove "
                "the columns that the response was computed from."
            )
        rows = replace(rows, family=family)
        before, model = model, Refit.of(rows, columns)
        if np.abs((model.fitted - before.fitted) / rows.likelihood.unit).max() < 1e-6:
            break
    return replace(design, family=rows.family)
