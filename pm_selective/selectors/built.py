"""Columns that a selector made itself, and their place in the design."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.columns import Columns
from pm_selective.data.containers import read_table
from pm_selective.data.design import Design
from pm_selective.errors import quoted
from pm_selective.numerics.linear import Span


class Built(NamedTuple):
    """Columns with their names. ``values`` has one column for each name."""

    names: tuple[Hashable, ...]
    values: Array

    @classmethod
    def read(cls, frame: object, n_rows: int, index: pd.Index | None, intercept: bool) -> "Built":
        """Read the data frame that a selector returned, with indicators for its categories."""
        if not len(getattr(frame, "columns", ())):
            return cls((), np.empty((n_rows, 0)))
        table = read_table(frame, argument="The selector's result")
        data = pd.DataFrame(table.data).set_axis(pd.Index(table.names, tupleize_cols=False), axis=1)
        if len(data) != n_rows:
            raise TypeError(
                f"The selector returned a {type(frame).__name__} of shape {data.shape}, and was "
                f"given {n_rows} rows. A data frame holds columns that it built, with a value for "
                "each row. To pick columns of X, return their names."
            )
        given = table.index
        counted = given is None or given.equals(pd.RangeIndex(n_rows))
        if not (counted or index is None or given is None or given.equals(index)):
            raise ValueError(
                "The selector returned a data frame whose index is not that of X. Keep the rows "
                "in the order given."
            )
        if data.isna().any(axis=None) or np.isinf(data.select_dtypes("number")).any(axis=None):
            raise ValueError(
                "The selector returned columns with missing or infinite values. Fill them in."
            )
        if not isinstance(table.data, np.ndarray):
            data = pd.get_dummies(data, drop_first=intercept)
        return cls(tuple(data.columns.tolist()), data.to_numpy(dtype=float) + 0.0)

    @property
    def key(self) -> Hashable:
        """A key that is equal for the same columns, under any names and in any order."""
        return frozenset(column.tobytes() for column in self.values.T)

    def take(self, columns: Indices | list[int]) -> "Built":
        """Return the columns at these positions."""
        return Built(tuple(self.names[j] for j in columns), self.values[:, columns])


def among_given(built: Built, given: Built) -> tuple[Indices, Built]:
    """Return the positions of the built columns that are given ones unchanged, and the others."""
    places = {str(name): j for j, name in enumerate(given.names)}
    found = np.array([places.get(str(name), -1) for name in built.names], dtype=np.intp)
    for j, place in enumerate(found):
        if place >= 0 and not np.array_equal(built.values[:, j], given.values[:, place]):
            found[j] = -1
    return np.unique(found[found >= 0]), built.take(np.flatnonzero(found < 0))


def distinct_name(name: Hashable, taken: Collection[Hashable]) -> Hashable:
    """Name a built column so that it cannot pass for a given one."""
    return f"{name} (built)" if name in taken else name


def extended(design: Design, selected: Indices, built: Built) -> Design:
    """Append the built columns to the design.

    If the selection then spans the constant, as segments or leaves do, it replaces the intercept.
    """
    taken = {*design._columns.given, *design._columns.expanded}
    names = tuple(distinct_name(name, taken) for name in built.names)
    if empty := [name for name, own in zip(names, built.values.T, strict=True) if not own.any()]:
        raise ValueError(f"The selector built columns of zeros: {quoted(empty)}. Leave them out.")
    unit, X, center = design.likelihood.unit, design.X, design.center
    own = built.values * unit[:, None]
    raw = np.column_stack([X[:, selected] + np.outer(unit, (center / design.scale)[selected]), own])
    gap = np.linalg.norm(unit - Span(raw).project(unit)) / np.linalg.norm(unit)
    intercept = design.intercept and bool(gap > 1e-7 or not design.has_intercept)
    if design.intercept and not intercept:
        X, center = X + np.outer(unit, center / design.scale), np.zeros(len(center))
    means = intercept * (unit @ own) / (unit @ unit)
    own = own - np.outer(unit, means)
    scale = np.linalg.norm(own, axis=0) / np.linalg.norm(unit)
    old, added = design._columns, np.arange(len(names))
    matrix = np.asfortranarray(np.column_stack([X, own / scale]))
    arrays = matrix, np.append(center, means), np.append(design.scale, scale)
    for array in arrays:
        array.flags.writeable = False
    if design.encoding is not None and design.encoding.terms is not None:
        # A formula cannot make these for new rows, which must then bring each column by its name.
        every = np.arange(len(design.names))
        old = Columns(design.names, design.names, every, every)
        design = replace(design, encoding=replace(design.encoding, terms=None))
    return replace(
        design,
        span=Span(matrix),
        center=arrays[1],
        scale=arrays[2],
        names=design.names + names,
        intercept=intercept,
        columns=Columns(
            old.given + names,
            old.expanded + names,
            np.append(old.source, len(old.given) + added),
            np.append(old.kept, len(old.expanded) + added),
        ),
    )
