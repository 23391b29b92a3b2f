"""From an outcome and the user's ``target`` argument to an event."""

from functools import partial
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, check_choice, warn
from pm_selective.events import estimates
from pm_selective.events.event import SelectionEvent
from pm_selective.events.held_out import (
    UNEVEN,
    UnseenRowsEvent,
    rests_on_unseen_rows,
    splits_by_duplex,
)
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.record import Cuts, Outcome
from pm_selective.events.targets.contrasts import INTERCEPT, as_contrasts, is_column_list
from pm_selective.events.targets.loco import loco_target
from pm_selective.events.targets.refit import fit
from pm_selective.events.targets.target import Target
from pm_selective.events.univariate import Lines, cut_lines
from pm_selective.numerics.linear import Span


class _OwnCutEvent(SelectionEvent):
    """Dependent estimates, each given only that it was selected itself."""

    def __init__(self, target: Target, cuts: Cuts) -> None:
        super().__init__(target.names, target.estimate, np.sqrt(target.cov.diagonal()))
        self._cov, self._cuts = target.cov, cuts

    @property
    def cov(self) -> Array:
        return self._cov.copy()

    def _lines(self) -> Lines:
        cuts = self._cuts
        return cut_lines(self._estimate, self._std_error, cuts.lower, cuts.upper, cuts.outside)


def build_event(outcome: Outcome, target: Any) -> SelectionEvent:
    """The event for the user's ``target``."""
    if not isinstance(outcome.data, Design):
        return estimates.build_event(outcome, target)
    if outcome.cuts is not None:
        if not (isinstance(target, str) and target == "full"):
            raise UnsupportedError(
                "A selection that conditions on each variable alone serves only the full target. "
                'Pass target="full".'
            )
        return _OwnCutEvent(_regression_target(outcome, target), outcome.cuts)
    unseen = outcome.unseen_rows
    on_unseen_rows = (
        None if unseen is None else partial(_regression_target, outcome, target, unseen)
    )
    if unseen is None and splits_by_duplex(outcome.recipe):
        warn(f"The intervals may be too short: {UNEVEN}. Use another split beside other noise.")
    kind = UnseenRowsEvent if rests_on_unseen_rows(outcome) else QueryEvent
    return kind(_regression_target(outcome, target), outcome.queries, on_unseen_rows)


def on_rows(design: Design, rows: Indices) -> Design:
    """The design of some rows, centred anew, and in the same scale."""
    X = design.X[rows]
    shift = X.mean(axis=0) if design.intercept else np.zeros(X.shape[1])
    X -= shift
    # What is left of a column that is constant on these rows is rounding error.
    X[:, np.abs(X).max(axis=0) <= 1e-12 * np.abs(shift)] = 0.0
    return Design(
        Span(X),
        design.response[rows],
        design.center + shift * design.scale,
        design.scale,
        design.names,
        design.intercept,
        len(rows),
        design.family,
    )


def _regression_target(outcome: Outcome, target: Any, rows: Indices | None = None) -> Target:
    if rows is not None and len(rows) < 2:
        raise UnsupportedError("the looks together saw the rows that it would need")
    design = outcome.data if rows is None else on_rows(outcome.data, rows)
    selected, everything = outcome.selected, np.arange(len(design.names))
    if isinstance(target, str):
        if check_choice("target", target, ("selected", "full", "loco")) == "loco":
            return loco_target(outcome, design)
        if target == "full":
            return fit(outcome, design, everything, selected)
        return fit(outcome, design, selected, np.arange(len(selected)))
    if is_column_list(target):
        columns = outcome.data.positions(target, "target")
        if len(np.unique(columns)) < len(columns):
            raise ValueError(
                "target names a column twice. A list names the columns of a model; for one "
                "contrast pass a matrix with one row, such as [[1, -1, 0]]."
            )
        return fit(outcome, design, columns, np.arange(len(columns)))

    contrasts = as_contrasts(target)
    named = set(contrasts.columns or ())
    with_intercept = INTERCEPT in named and INTERCEPT not in design.names
    if with_intercept and not (design.intercept and design.has_rows):
        raise ValueError(
            f"The contrasts in target name {INTERCEPT!r}, which needs intercept=True and the rows "
            "of the data."
        )
    # Contrasts are of the selected model's coefficients, unless they span every column.
    spans_all = contrasts.matrix.shape[1] - with_intercept == len(everything)
    columns = everything if spans_all else selected
    base = fit(outcome, design, columns, np.arange(len(columns)), with_intercept=with_intercept)
    return base.combined(contrasts.over(base.names), contrasts.rows)
