"""The lasso whose penalty is set by its own residuals (Belloni, Chernozhukov and Hansen 2014).

Each column's penalty is a little above what its score would reach by chance, under unequal
variances or in clusters. It needs no sigma and no folds. The steps are those of R's hdm.
"""

import numpy as np
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.fitting.baseline import Baseline
from pm_selective.fitting.refit import Refit, independent_columns, span_of
from pm_selective.numerics.clusters import cluster_sums
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.lasso import solve_lasso

_MARGIN, _FIRST_COLUMNS, _MOST_ROUNDS = 1.1, 5, 15


def independent(design: Design, columns: Indices) -> Indices:
    """Return the columns that are not combinations of the ones before them."""
    return columns[independent_columns(span_of(design, columns))]


def _support(baseline: Baseline, X: Array, penalties: Array) -> Indices:
    likelihood, free = baseline.likelihood, np.zeros(len(baseline.columns))
    if likelihood.is_quadratic:
        return np.flatnonzero(solve_lasso(X, X.T @ baseline.score, penalties).coefficients)
    # The slight ridge keeps the fit finite where the kept columns separate the response.
    ridge = 1e-6 * likelihood.total_weight * likelihood.null_variance
    found = glm.solve_glm(likelihood, np.hstack([baseline.X, X]), np.append(free, penalties), ridge)
    return np.flatnonzero(found.solution.coefficients[len(free) :])


def plug_in_lasso(design: Design, columns: Indices) -> tuple[Indices, Refit]:
    """Select among these columns. Return the choice, and the fit on it and the kept columns."""
    baseline = Baseline.of(design)
    columns = columns[design.span.norms[columns] > 0]
    columns, X = baseline.candidates(design, columns)
    X = np.asarray(X)

    def refit(chosen: Indices) -> Refit:
        model = independent(design, np.append(baseline.columns, columns[chosen]))
        return Refit.of(design, model, reduce_bias=True)

    if not len(columns):
        return columns, refit(columns)
    factor = -_MARGIN * special.ndtri(0.1 / np.log(design.n) / (2 * len(columns)))
    first = min(_FIRST_COLUMNS, (design.room - len(baseline.columns)) // 2)
    chosen = np.argsort(-np.abs(X.T @ baseline.score) / column_norms(X), kind="stable")[:first]
    model = refit(chosen)
    for step in range(_MOST_ROUNDS):
        residual, centred = model.residual, X
        if not design.likelihood.is_quadratic:
            centred = baseline.residuals(model.bread.centred(X)[0], model.bread)
        errors = column_norms(cluster_sums(residual[:, None] * centred, design.clusters))
        # The floor is for a fit that is exact, which would leave no penalty at all.
        errors = np.maximum(errors, 1e-7 * column_norms(X) * np.sqrt(np.mean(design.y**2)))
        before, chosen = chosen, _support(baseline, X, factor * errors / (1 if step else 2))
        model = refit(chosen)
        if not len(chosen) or (step and np.array_equal(before, chosen)):
            break
    return columns[chosen], model


def treatment_lasso(design: Design, X: Array, treatment: int, columns: Indices) -> Indices:
    """Select the columns that predict one of ``X``, which is the design's matrix, reweighted."""
    size = len(design.names)
    plain = Design(
        Span(X),
        X[:, treatment],
        np.zeros(size),
        np.ones(size),
        design.names,
        False,
        design.n,
        clusters=design.clusters,
        keep=design.keep,
    )
    return plug_in_lasso(plain, columns)[0]
