"""The full model's coefficients where the columns outnumber the rows. All of it is approximate.

For column j take weights ``v`` on the rows with ``v'x_j = 1`` and little along the other columns.
Adding ``v'(y - Xb)`` to a sparse fit's ``b_j`` leaves the bias ``Σ v'x_l (β_l - b_l)`` over the
other columns. The weights are those of Boot and Nibbering (2017): the rows of the pseudo-inverse.
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.events.conditioning import OwnRegions
from pm_selective.events.record import Record
from pm_selective.events.targets.covariance import from_influence
from pm_selective.events.targets.target import Target
from pm_selective.fitting.refit import Refit, least_squares_weights
from pm_selective.numerics.linear import Span

CAVEAT = (
    "with more columns than rows the full target is debiased, which needs few large coefficients"
)


def needs_debiasing(design: Design) -> bool:
    """Whether least squares on all columns does not exist, for want of rows."""
    return design.likelihood.is_quadratic and len(design.names) > design.room


def debiasing_weights(design: Design, columns: Indices) -> Array:
    """Return the weights ``v`` of each of these columns of ``design.X``, as (n, k)."""
    X = design.X
    values, vectors = np.linalg.eigh(X @ X.T)
    # Columns that were centred and then rounded leave a tiny eigenvalue in place of 0.
    kept = values > 1e-11 * values[-1]
    weights = (vectors[:, kept] / values[kept]) @ (vectors[:, kept].T @ X[:, columns])
    return weights / np.einsum("ij,ij->j", weights, X[:, columns])


def from_lasso(design: Design, columns: Indices, fit: Array, weights: Array) -> Array:
    """The estimates of ``design.X``'s coefficients, from the lasso's ``fit`` on these columns."""
    return fit + (design.y - design.X[:, columns] @ fit) @ weights


def debiased_target(record: Record, design: Design) -> Target:
    """Estimate the selected columns' full coefficients, on the design or its unseen rows.

    The sparse fit is least squares on the selected columns. The estimate is then linear in the
    response, and has no bias at all if the other columns' coefficients are 0. Where each variable
    has its own event the selected set is not held, and the fit is the lasso, as in R's ROSI.
    """
    selected, scale = record.selected, design.scale[record.selected]
    model = Refit.of(design, selected)
    weights = debiasing_weights(design, selected)
    if isinstance(record.conditioning, OwnRegions):
        fit = record.details["coefficients"] * scale
        estimate = from_lasso(design, selected, fit, weights) / scale
        weights /= scale
    else:
        if len(selected):
            weights -= model.span.project(weights)
            weights += least_squares_weights(design, selected, np.arange(len(selected)))
        weights /= scale
        estimate = design.y @ weights
    if record.covariance != "parametric" and len(selected):
        shared = record.conditioning.noise_residuals if design is record.data else None
        scores = model.row_scores(model.left_out if shared is None else shared)
        everything = np.arange(len(design.names))
        own = scores.influence(weights)
        cov, covariation, influence = from_influence(record, design, own, scores, everything)
        if design.clusters is None and shared is None:
            # Beyond the span that it has under equal variances, it is mostly sampling noise.
            covariation = Span(np.hstack([design.X[:, selected], weights])).project(covariation)
        return Target(record.names, estimate, cov, covariation, influence)
    covariation = record.dispersion * weights
    return Target(record.names, estimate, weights.T @ covariation, covariation)
