"""Targets that involve a model's intercept."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Record
from pm_selective.events.targets.aliased import identified
from pm_selective.events.targets.contrasts import INTERCEPT, is_column_list
from pm_selective.events.targets.refit import fit
from pm_selective.events.targets.target import Target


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
            "intercept=True, the rows of the data, and a family that has one."
        )
    if taken:
        raise ValueError(f"A feature is called {INTERCEPT!r}. Rename it, and select again.")
    if listed is not None:
        columns = design.positions([n for n in listed if n not in {INTERCEPT}], "target")
        reported = np.arange(len(columns))
    elif isinstance(target, str) and target == "selected":
        columns = identified(record, announce=True).selected
        reported = np.arange(len(columns))
    elif isinstance(target, str) and target == "full":
        columns, reported = np.arange(len(design.names)), record.selected
    else:
        raise UnsupportedError(
            'intercept=True is for the targets "selected" and "full", and for a list of columns. '
            f"Contrasts can name {INTERCEPT!r} themselves."
        )
    matrix = np.eye(len(columns) + 1)[[-1, *reported]]
    return Combinations(columns, matrix, (INTERCEPT, *(design.names[j] for j in columns[reported])))
