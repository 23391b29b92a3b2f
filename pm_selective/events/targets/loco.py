"""The marginal LOCO parameter of Markovic, Xia and Taylor (2017, section 7), as a target.

For a selected feature it is the growth in the mean squared error of the best linear prediction
from the selected features, when that one is left out. Other families have the mean deviance.
"""

import numpy as np

from pm_selective import seeds
from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Record
from pm_selective.events.targets.covariance import from_influence
from pm_selective.events.targets.target import Target
from pm_selective.fitting.refit import Refit, least_squares_weights
from pm_selective.numerics.linear import column_norms
from pm_selective.seeds import stream

# The added noise is this times σ²·n^(-3/4). As n grows it outweighs the chi-squared error of a
# useless feature, of order 1/n, and vanishes beside the error of a useful one, of order n^(-1/2).
_NOISE = 2.0
_FEWEST_SPARE_ROWS = 5


def loco_target(record: Record, design: Design) -> Target:
    """The estimates on the record's design (carving), or on its unseen rows (splitting)."""
    selected, n = record.selected, design.n
    spare = design.room - len(selected)
    _check(design, spare)
    if len(selected) == 0:
        return Target((), np.empty(0), np.empty((0, 0)), np.empty((n, 0)))
    model = Refit.of(design, selected)
    dispersion = np.sum(model.residual**2 / model.information.diagonal) / spare
    if model.solution is None and not dispersion > 1e-20 * np.mean(design.y**2):
        raise ValueError(
            'target="loco" needs residuals, and the selected features fit the response exactly. '
            "Remove the columns that the response was computed from."
        )
    residual = model.left_out
    losses, shifts = _without_each(design, selected, model)
    total, unit = design.total_weight, design.likelihood.unit
    growth = losses.sum(axis=0) / total
    # A row's loss grows by 2·residual·shift, plus a term free of its response. As for any
    # sandwich, the residual there is the one that the row would have had outside the fit.
    influence = (
        losses - np.outer(unit**2, growth) + 2 * (residual - model.residual)[:, None] * shifts
    ) / total
    cov, covariation, paired = from_influence(record, design, influence, model.row_scores(residual))

    scale = _NOISE * dispersion / n**0.75 * (n / total)
    draw = stream(record.seed, *seeds.LOCO).standard_normal(len(design.names))[selected]
    return Target(
        record.names,
        growth + scale * draw,
        cov + scale**2 * np.eye(len(selected)),
        covariation,
        paired,
        degrees_of_freedom=np.inf if design is record.data else min(spare, design.n_units - 1),
    )


def _without_each(design: Design, selected: Indices, model: Refit) -> tuple[Array, Array]:
    """Return, as each column is left out, each row's growth in deviance and fall in predictor."""
    if model.solution is None:
        # What is lost is the fit along the part of the column that the others leave.
        directions = least_squares_weights(design, selected, np.arange(len(selected)))
        directions = directions / column_norms(directions)
        shifts = directions * (design.y @ directions)
        return shifts * (2 * model.residual[:, None] + shifts), shifts
    fits = [Refit.of(design, np.delete(selected, j)).solution for j in range(len(selected))]
    reduced = np.column_stack([fit.fitted for fit in fits if fit is not None])
    whole, deviance = model.solution.fitted[:, None], design.likelihood.deviance
    return deviance(reduced) - deviance(whole), whole - reduced


def _check(design: Design, spare: int) -> None:
    if not design.has_rows:
        raise UnsupportedError(
            'target="loco" takes its variance from the rows of the data, and only their '
            f"{design.stands_for} were given. Pass X and y themselves."
        )
    design.family.require_row_distribution(
        'target="loco" needs a loss for each row, which a partial likelihood does not have. '
        'Use target="selected".'
    )
    if spare < _FEWEST_SPARE_ROWS:
        raise ValueError(
            f'target="loco" needs {_FEWEST_SPARE_ROWS} more rows than the selected model has '
            f"coefficients, and has {design.n} rows for {design.n - spare}. Select fewer features, "
            "or hold out more rows."
        )
