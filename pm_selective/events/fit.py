"""The unpenalized fit of a model, as a target."""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted
from pm_selective.events.contrasts import INTERCEPT
from pm_selective.events.outcome import Outcome
from pm_selective.events.target import Target
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span


def _dependent_columns(design: Design, columns: Indices) -> ValueError:
    n_rows = design.n - design.intercept
    if len(columns) > n_rows:
        return ValueError(
            f"The target has {len(columns)} coefficients, but {design.n} rows can determine at "
            f"most {n_rows}. The full target needs more rows than columns (n > p): use "
            'target="selected", or a larger penalty if too many were selected.'
        )
    matrix = design.X[:, columns]
    norms = linear.column_norms(matrix)
    loadings = np.abs(np.linalg.svd(matrix / np.where(norms > 0, norms, 1), False)[2][-1])
    names = [design.names[j] for j in columns[loadings > 1e-3 * loadings.max()]]
    return ValueError(
        f"The columns {quoted(names)} are collinear in the {design.n} rows used, so their "
        "coefficients are not defined. Remove one of them from X, or pass as target a list of "
        "columns without it."
    )


def least_squares_weights(design: Design, columns: Indices, reported: Indices) -> Array:
    """The (n, k) weights that turn the response into the reported coefficients of ``design.X``."""
    whole = np.array_equal(columns, np.arange(len(design.names)))
    if len(columns) <= design.n - design.intercept:
        span = design.span if whole else Span(design.X[:, columns])
        if span.has_full_rank:
            units = np.zeros((len(columns), len(reported)))
            units[reported, np.arange(len(reported))] = 1.0
            weights = span.preimage(units)
            if weights is not None:
                return weights
    raise _dependent_columns(design, columns)


def fit(
    outcome: Outcome,
    design: Design,
    columns: Indices,
    reported: Indices,
    *,
    with_intercept: bool = False,
) -> Target:
    """Fit ``columns``, and report those at the positions ``reported`` among them.

    ``design`` is the outcome's, or its unseen rows; only there is a sigma that was not given
    estimated anew. ``with_intercept`` appends the intercept, and needs all columns reported.
    """
    chosen = columns[reported]
    names = tuple(design.names[position] for position in chosen)
    weights = np.empty((len(design.X), 0))
    if len(columns):
        weights = least_squares_weights(design, columns, reported) / design.scale[chosen]
    estimate = weights.T @ design.y
    if with_intercept:
        center = design.center[chosen]
        names, estimate = (
            (*names, INTERCEPT),
            np.append(estimate, design.response.mean() - center @ estimate),
        )
        weights = np.column_stack([weights, 1.0 / design.n - weights @ center])

    assert outcome.sigma is not None
    variance, degrees_of_freedom = outcome.sigma**2, np.inf
    spare = design.n - design.intercept - len(columns)
    if design is not outcome.data and outcome.sigma_source != "given" and spare > 0:
        residual = design.y - Span(design.X[:, columns]).project(design.y)
        variance, degrees_of_freedom = residual @ residual / spare, spare
    return Target(
        names,
        estimate,
        variance * (weights.T @ weights),
        variance * weights,
        degrees_of_freedom=degrees_of_freedom,
    )
