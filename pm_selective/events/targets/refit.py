"""The coefficients of an unpenalized fit as a target, less aliased ones, with any intercept."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.model_fit import RefitDesign
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import INTERCEPT, is_column_list
from pm_selective.events.targets.covariance import blind_form, check_estimate, from_influence
from pm_selective.events.targets.target import Target
from pm_selective.events.targets.terms import term_columns, warn_of_dropped
from pm_selective.fitting.refit import Refit, unaliased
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
    if isinstance(design, RefitDesign):
        design.require_fit(columns)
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
    spare = design.room - len(columns)
    held_out = design is not record.data and model.solution is None and spare > 0
    if record.covariance != "parametric" and names and determined:
        shared = record.conditioning.noise_residuals if design is record.data else None
        scores = model.row_scores(model.left_out if shared is None else shared)
        cov, covariation, influence = from_influence(
            record, design, scores.influence(weights), scores, columns
        )
        freedom = spare if held_out else np.inf
        if design is not record.data and design.clusters is not None:
            freedom = design.n_units - 1
        blind = blind_form(model, columns, standardized)
        target = Target(
            names, estimate, cov, covariation, influence, degrees_of_freedom=freedom, blind=blind
        )
        check_estimate(record.covariance, target, standardized, model.leverage, design.clusters)
        return target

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


def identified(record: Record, *, announce: bool = False) -> Record:
    """The record of the selected columns that have coefficients.

    Which those are follows from the selected set and ``X``, and so needs no further conditioning.
    """
    if not isinstance(record.data, Design):
        return record
    kept = np.isin(record.selected, unaliased(record.data, record.selected))
    if kept.all():
        return record
    if announce:
        aliased = [record.data.names[j] for j in record.selected[~kept]]
        warn(
            f"The selected columns {quoted(aliased)} are collinear with earlier ones, which stand "
            "for them: they get no coefficient, as the baseline of a factor gets none. For another "
            "baseline, pass as target a list of columns."
        )
    signed = None if record.signed is None else record.signed[kept]
    return replace(record, selected=record.selected[kept], signs=record.signs[kept], signed=signed)


@dataclass(frozen=True, eq=False)
class Combinations:
    """Named linear combinations of the coefficients of ``columns`` and, last, of any intercept."""

    columns: Indices
    matrix: Array
    names: tuple[Hashable, ...]

    def fitted(self, record: Record, design: Design) -> Target:
        """Estimate the combinations on the record's design, or on its unseen rows."""
        every = np.arange(len(self.columns))
        base = fit(record, design, self.columns, every, with_intercept=design.has_intercept)
        return base.combined(self.matrix, self.names)


def including_intercept(record: Record, target: object, intercept: bool = False) -> object:
    """The target with a first row for the intercept, if that is asked for or listed in it."""
    if intercept not in (True, False):
        raise ValueError(f"intercept must be True or False, got {intercept!r:.60}.")
    design = record.data
    listed = list(target) if isinstance(target, Iterable) and is_column_list(target) else None
    taken = isinstance(design, Design) and INTERCEPT in design.names
    named = isinstance(design, Design) and INTERCEPT in set(listed or ()) and not taken
    if not (intercept or named):
        return target
    if not (isinstance(design, Design) and design.has_intercept and design.has_rows):
        raise UnsupportedError(
            "This selection has no intercept to report. That needs a regression rule with "
            "intercept=True, the rows of the data, a family that has one, and no absorb."
        )
    if taken:
        raise ValueError(f"A feature is called {INTERCEPT!r}. Rename it, and select again.")
    if listed is not None:
        columns = design.positions([n for n in listed if n not in {INTERCEPT}], "target")
        reported = np.arange(len(columns))
        warn_of_dropped(record, columns)
    elif isinstance(target, str) and target == "terms":
        columns = term_columns(record)
        reported = np.arange(len(columns))
    elif isinstance(target, str) and target == "selected":
        columns = identified(record, announce=True).selected
        reported = np.arange(len(columns))
    elif isinstance(target, str) and target == "full":
        columns, reported = np.arange(len(design.names)), record.selected
    else:
        raise UnsupportedError(
            'intercept=True is for the targets "selected", "terms" and "full", and for a list. '
            f"Contrasts can name {INTERCEPT!r} themselves."
        )
    matrix = np.eye(len(columns) + 1)[[-1, *reported]]
    return Combinations(columns, matrix, (INTERCEPT, *(design.names[j] for j in columns[reported])))
