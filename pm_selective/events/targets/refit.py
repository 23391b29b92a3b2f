"""The unpenalized fit of a model, as a target."""

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import INTERCEPT
from pm_selective.events.targets.covariance import check_estimate, from_influence
from pm_selective.events.targets.target import Target
from pm_selective.fitting.refit import Refit
from pm_selective.fitting.separation import warn_of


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
        weights = model.weights(columns, reported) / scale
    if model.solution is None:
        estimate, level = weights.T @ design.y, design.likelihood.null_intercept
    else:
        estimate = model.solution.solution.coefficients[reported] / scale
        level = model.solution.intercept
    if with_intercept:
        center = design.center[chosen]
        names, estimate = (*names, INTERCEPT), np.append(estimate, level - center @ estimate)
        through_slopes = weights @ (center + model.means * scale)
        weights = np.column_stack([weights, model.bread.intercept_weights() - through_slopes])

    standardized = information.root_times(weights)
    spare = design.n - design.intercept - len(columns)
    held_out = design is not record.data and model.solution is None and spare > 0
    if record.covariance != "parametric" and names and determined:
        shared = record.conditioning.noise_residuals if design is record.data else None
        scores = model.row_scores(model.left_out if shared is None else shared)
        cov, covariation, influence = from_influence(
            record, design, scores.influence(weights), scores, columns
        )
        check_estimate(record.covariance, names, cov, standardized, model.leverage, design.clusters)
        freedom = spare if held_out else np.inf
        if design is not record.data and design.clusters is not None:
            freedom = design.n_units - 1
        return Target(names, estimate, cov, covariation, influence, degrees_of_freedom=freedom)

    dispersion, freedom = record.dispersion, np.inf
    if held_out and record.has_estimated_sigma:
        dispersion, freedom = float(model.residual @ model.residual) / spare, spare
    return Target(
        names,
        estimate,
        dispersion * (standardized.T @ standardized),
        dispersion * information.times(weights),
        degrees_of_freedom=freedom,
        is_determined=determined,
    )
