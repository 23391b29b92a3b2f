"""The steps of a pipeline before its model, where they did not see the response."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.columns import Columns
from pm_selective.data.design import Design
from pm_selective.data.encoding import Encoding
from pm_selective.rules.holdout.built import distinct_name
from pm_selective.rules.holdout.encoding import GivenColumns, transformed
from pm_selective.rules.holdout.estimators import fresh_clone


def refitted(steps: list[Any], X: Any) -> list[Any]:
    """Clones, fitted to ``X`` without a response."""
    clones = [fresh_clone(step) for step in steps]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user's own fit has given them
        for step in clones:
            X = step.fit_transform(X)
    return clones


def ignore_response(steps: list[Any], columns: GivenColumns, rows: Indices) -> bool:
    """Whether a fit to these rows without any response makes the columns that the steps make."""
    if not steps:
        return True
    X = columns.on(rows)
    own = transformed(steps, X, columns.names).values
    try:
        again = transformed(refitted(steps, X), X, columns.names).values
    except (TypeError, ValueError, AttributeError, IndexError):  # how steps say that they need y
        return False
    allowed = 1e-6 * np.abs(own).max(axis=0)
    return own.shape == again.shape and bool(np.all(np.abs(own - again) <= allowed))


def with_dropped(first: Any, columns: GivenColumns) -> GivenColumns:
    """With zeros for the absent columns that a ``ColumnTransformer`` drops, such as identifiers."""
    absent = [name for name in getattr(first, "feature_names_in_", ()) if name not in columns.names]
    if not (absent and hasattr(first, "transformers_") and isinstance(columns.data, pd.DataFrame)):
        return columns
    try:
        first.transform(columns.on(np.arange(1)))
    except (ValueError, KeyError):  # it reads one of them
        return columns
    data = columns.data.assign(**dict.fromkeys(absent, 0.0))
    return GivenColumns(data, (*columns.names, *absent))


class Encoded(NamedTuple):
    """The columns that a model saw. In the user's units each is ``shift + factor·column``."""

    frame: pd.DataFrame
    shift: Array
    factor: Array

    @classmethod
    def of(cls, steps: list[Any], columns: GivenColumns, intercept: bool) -> "Encoded":
        """One that only rescales a given column, or marks a level, takes that name."""
        made = transformed(steps, columns.data, columns.names)
        names = [distinct_name(name, columns.names) for name in made.names]
        shift, factor = np.zeros(len(names)), np.ones(len(names))
        plain, traced = columns.traced(made)
        for j, name, own in zip(traced, plain.names, plain.values.T, strict=True):
            column = made.values[:, j]
            if np.ptp(column) == 0 or name in names[:j] + names[j + 1 :]:
                continue
            slope = np.cov(own, column)[0, 1] / np.var(column, ddof=1)
            level = own.mean() - slope * column.mean()
            if slope > 0 and (intercept or abs(level) <= 1e-9 * np.abs(own).max()):
                names[j], shift[j], factor[j] = name, level * intercept, slope
        labels = pd.Index(names, tupleize_cols=False)
        index = columns.data.index if isinstance(columns.data, pd.DataFrame) else None
        return cls(pd.DataFrame(made.values, index, labels), shift, factor)

    def in_own_units(self, design: Design) -> Design:
        """The design of the `frame`, with the same matrix."""
        kept = design._columns.kept
        center = self.shift[kept] + self.factor[kept] * design.center
        scale = self.factor[kept] * design.scale
        center.flags.writeable = scale.flags.writeable = False
        return replace(design, center=center, scale=scale)


def from_given(design: Design, given: tuple[Hashable, ...]) -> Design:
    """The design of encoded columns, for which new rows come as the ``given`` ones did.

    Steps reorder and drop columns, and those without names go by position.
    """
    marks = {name: own[0] for name, own in (design.encoding or Encoding()).indicators.items()}
    given += tuple(name for name in design.names if name not in given and name not in marks)
    expanded = given + tuple(marks)
    places = {name: j for j, name in enumerate(expanded)}
    source = np.array([places[marks.get(name, name)] for name in expanded])
    kept = np.array([places[name] for name in design.names], dtype=np.intp)
    return replace(design, columns=Columns(given, expanded, source, kept))
