"""From a record and the user's ``target`` argument to an event."""

from functools import partial
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, check_choice, warn
from pm_selective.events import estimates
from pm_selective.events.candidates import candidates_of
from pm_selective.events.event import Event
from pm_selective.events.held_out import (
    UnseenRowsEvent,
    rests_on_unseen_rows,
)
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.record import Record, SelectionRegions
from pm_selective.events.rerun_event import RerunEvent
from pm_selective.events.sequential import Coefficients, sequential_event
from pm_selective.events.targets import debiased
from pm_selective.events.targets.aliased import identified
from pm_selective.events.targets.contrasts import INTERCEPT, as_contrasts, is_column_list
from pm_selective.events.targets.intercept import Combinations
from pm_selective.events.targets.loco import loco_target
from pm_selective.events.targets.refit import fit
from pm_selective.events.targets.target import Target
from pm_selective.events.univariate import UnivariateLaws, selected_by_region


class _OwnRegionEvent(Event):
    """Dependent estimates, each given only that it was selected itself."""

    def __init__(self, target: Target, regions: SelectionRegions) -> None:
        super().__init__(target.names, target.estimate, np.sqrt(target.cov.diagonal()))
        self._cov, self.regions = target.cov, regions

    @property
    def cov(self) -> Array:
        return self._cov

    def univariate_laws(self) -> UnivariateLaws:
        regions = self.regions
        return selected_by_region(
            self.estimate, self.std_error, regions.lower, regions.upper, regions.outside
        )


def build_event(record: Record, target: Any) -> Event:
    """The event for the user's ``target``."""
    if not isinstance(record.data, Design):
        event = estimates.build_event(record, target)
        event.candidates = candidates_of(record, target)
        return event
    name = target if isinstance(target, str) else None
    if name == "sequential":
        return sequential_event(record, build_event)
    if name != "full" and not is_column_list(target):
        record = identified(record, announce=not isinstance(target, Combinations))
    event = _regression_event(record, target)
    event.candidates = candidates_of(record, target)
    if _is_debiased(record, target) and debiased.CAVEAT not in record.caveats:
        event.caveats = (*event.caveats, debiased.CAVEAT)
    # The covariance of the LOCO estimates is a sandwich, whatever the record's.
    if record.data.clusters is not None or name != "loco":
        event.degrees_of_freedom = record.degrees_of_freedom
    return event


def _is_debiased(record: Record, target: Any) -> bool:
    return isinstance(target, str) and target == "full" and debiased.needs_debiasing(record.data)


def _regression_event(record: Record, target: Any) -> Event:
    if record.regions is not None:
        if isinstance(target, Combinations):
            raise UnsupportedError(
                "A selection that conditions on each variable alone has no event for the "
                'intercept. Leave it out, and pass target="full".'
            )
        if not (isinstance(target, str) and target == "full"):
            raise UnsupportedError(
                "A selection that conditions on each variable alone supports only the full target. "
                'Pass target="full".'
            )
        return _OwnRegionEvent(_regression_target(record, target), record.regions)
    if record.reruns is not None:
        is_kept = isinstance(target, str) and target == "selected"
        fitted = _regression_target(record, target)
        reruns, groups = record.reruns, record.details.get("groups")
        if reruns.search is None and groups is not None:  # a file keeps a rule of groups
            reruns = reruns.with_search(groups.rule.search())
        return RerunEvent(fitted, record.queries[0], reruns, is_kept=is_kept)
    unseen = record.unseen_rows
    on_unseen_rows = None if unseen is None else partial(_regression_target, record, target, unseen)
    if (problem := record.carving_problem) and unseen is None:
        warn(f"The intervals may be too short: {problem}. Use another split beside other noise.")
    parts = _regression_target(record, target), record.queries, on_unseen_rows
    if rests_on_unseen_rows(record):
        held_out = UnseenRowsEvent(*parts)
        held_out.carving_problem = problem
        return held_out
    event = QueryEvent(*parts)
    event.promised_length = _promised_length(record)
    return event


def _promised_length(record: Record) -> float:
    """Under a sandwich, the bound on lengths that noise of one variance may fail to keep."""
    used = record.randomization
    if record.covariance == "parametric" or used is None or len(record.queries) > 1:
        return np.inf
    if used._splits_rows or used._needs_sandwich:
        return np.inf
    return float((1.0 - used.fraction) ** -0.5)


def _regression_target(record: Record, target: Any, rows: Indices | None = None) -> Target:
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
        if check_choice("target", target, ("selected", "full", "sequential", "loco")) == "loco":
            return loco_target(record, design)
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
    if with_intercept and not (
        design.intercept and design.has_rows and design.family.has_intercept
    ):
        raise ValueError(
            f"The contrasts in target name {INTERCEPT!r}, which needs intercept=True, the rows "
            "of the data, and a family that has one."
        )
    # Contrasts are of the selected model's coefficients, unless they span every column.
    spans_all = contrasts.matrix.shape[1] - with_intercept == len(everything)
    columns = everything if spans_all else selected
    base = fit(record, design, columns, np.arange(len(columns)), with_intercept=with_intercept)
    return base.combined(contrasts.over(base.names), contrasts.rows)
