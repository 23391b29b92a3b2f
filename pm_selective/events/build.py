"""From a record and the user's ``target`` argument to an event."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, check_choice
from pm_selective.events import controls, estimates
from pm_selective.events.conditioning import Estimand
from pm_selective.events.event import Candidates, Event, Promise
from pm_selective.events.partial import where_supported
from pm_selective.events.record import Record
from pm_selective.events.sequential import Coefficients, sequential_event
from pm_selective.events.targets import debiased
from pm_selective.events.targets.contrasts import INTERCEPT, as_contrasts, is_column_list
from pm_selective.events.targets.loco import loco_target
from pm_selective.events.targets.marginal import marginal_target
from pm_selective.events.targets.refit import Combinations, fit, identified
from pm_selective.events.targets.target import Target
from pm_selective.events.targets.terms import warn_of_dropped, with_whole_terms

_NAMED = ("selected", "terms", "full", "marginal", "sequential", "loco")


def build_event(record: Record, target: Any) -> Event:
    """The event for the user's ``target``."""
    if not isinstance(record.data, Design):
        return estimates.build_event(record, target)
    if isinstance(record.conditioning, controls.Controls):
        return controls.build_event(record, target)
    if is_column_list(target):
        warn_of_dropped(record, record.data.positions(target, "target"))
    target = with_whole_terms(record, target)
    name = target if isinstance(target, str) else None
    if name == "sequential":
        return sequential_event(record, build_event)
    if name not in ("full", "marginal") and not is_column_list(target):
        record = identified(record, announce=not isinstance(target, Combinations))
    fitted = partial(_regression_target, record, target)
    if record.covariance == "parametric" and name != "marginal":
        return _conditioned(record, target, fitted)
    return where_supported(fitted, partial(_conditioned, record, target))


def _conditioned(record: Record, target: Any, fitted: Callable[[Indices | None], Target]) -> Event:
    name = target if isinstance(target, str) else None
    event = record.conditioning.event(Estimand(name, fitted))
    event.promise = _promise(record)
    event.candidates = _candidates(record, target)
    if _is_debiased(record, target) and debiased.CAVEAT not in record.caveats:
        event.caveats = (*event.caveats, debiased.CAVEAT)
    # The covariance of the LOCO estimates is a sandwich, whatever the record's.
    if record.data.clusters is not None or name != "loco":
        event.degrees_of_freedom = record.degrees_of_freedom
    return event


def _is_debiased(record: Record, target: Any) -> bool:
    return isinstance(target, str) and target == "full" and debiased.needs_debiasing(record.data)


def _promise(record: Record) -> Promise | None:
    """Return the bound on lengths, where noise of one variance may fail to keep it."""
    used = record.randomization
    if used is None or len(record.queries) != 1 or used._splits_rows or used._needs_sandwich:
        return None
    length = float((1.0 - used.fraction) ** -0.5)
    if record.covariance != "parametric":
        advice = (
            "their variances are far above that of the noise. They are valid. In a new analysis, "
            "randomization=pms.ResidualNoise(0.8) keeps the bound."
        )
        return Promise(length, advice)
    advice = (
        "the rule compared so many correlated columns that their GradientNoise averages out. "
        "They are valid. In a new analysis, randomization=pms.ResponseNoise(0.8) keeps the bound; "
        "outside the Gaussian family, pms.Split(0.8) does."
    )
    is_wide = used._on_score and len(record.data.names) > record.data.n
    return Promise(length, advice, "sov") if is_wide or record.queries[0].has_loose_slack else None


def _regression_target(record: Record, target: Any, rows: Indices | None) -> Target:
    if rows is not None and len(rows) < 2:
        raise UnsupportedError("the stages together saw the rows that it would need")
    design = record.data if rows is None else record.data.on(rows)
    selected, everything = record.selected, np.arange(len(design.names))
    if isinstance(target, Combinations):
        if len(selected) < len(target.columns) == len(everything) and _is_debiased(record, "full"):
            raise UnsupportedError(
                "With more columns than rows the full target is debiased, and has no intercept. "
                'Leave it out, or use target="selected".'
            )
        return target.fitted(record, design)
    if isinstance(target, Coefficients):
        return fit(record, design, selected, np.searchsorted(selected, target.columns))
    if _is_debiased(record, target):
        return debiased.debiased_target(record, design)
    if isinstance(target, str):
        if check_choice("target", target, _NAMED) == "loco":
            return loco_target(record, design)
        if target == "marginal":
            return marginal_target(record, design)
        if target == "full":
            return fit(record, design, everything, selected)
        return fit(record, design, selected, np.arange(len(selected)))
    if is_column_list(target):
        columns = record.data.positions(target, "target")
        if len(np.unique(columns)) < len(columns):
            raise ValueError(
                "target names a column twice. A list names the columns of a model; for one "
                "contrast pass a matrix with one row, such as [[1, -1, 0]]."
            )
        return fit(record, design, columns, np.arange(len(columns)))

    contrasts = as_contrasts(target)
    named = set(contrasts.columns or ())
    with_intercept = INTERCEPT in named and INTERCEPT not in design.names
    if with_intercept and not (design.has_intercept and design.has_rows):
        raise ValueError(
            f"The contrasts in target name {INTERCEPT!r}, which needs intercept=True, the rows "
            "of the data, and a family that has one."
        )
    # Contrasts are of the selected model's coefficients, unless they span every column.
    spans_all = contrasts.matrix.shape[1] - with_intercept == len(everything)
    columns = everything if spans_all else selected
    base = fit(record, design, columns, np.arange(len(columns)), with_intercept=with_intercept)
    return base.combined(contrasts.over(base.names), contrasts.rows)


def _candidates(record: Record, target: object) -> Candidates | str:
    """Return all that could have been reported for this target, or say why that is of no use."""
    data, count = record.data, len(record.data.names)
    name = target if isinstance(target, str) else None
    if all(query.noise is not None for query in record.queries):
        return "it is for selections without noise, and this one was randomized"
    if name == "loco":
        return "it needs estimates that are linear in the response, and LOCO's are not"
    if record.details.get("built_columns"):
        return Candidates(data.n)
    dimension = min(count, data.room)
    if name in ("full", "marginal"):
        return Candidates(dimension, count)
    if name is not None or isinstance(target, Coefficients):
        return Candidates(dimension, count, len(record.selected))
    if is_column_list(target):
        return Candidates(dimension, count, len(target))  # type: ignore[arg-type]
    return Candidates(dimension + data.intercept)
