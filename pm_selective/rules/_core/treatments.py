"""How the rules for a treatment find it among the data."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Indices
from pm_selective.data.containers import Table, read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.prepare import holds_response
from pm_selective.data.row_arguments import is_formula
from pm_selective.data.rows import paired
from pm_selective.errors import UnsupportedError, quoted


def as_frame(table: Table) -> pd.DataFrame:
    """Return the table's columns in their own types, as a new frame that shares their values."""
    frame = pd.DataFrame(table.data if table.frame is None else table.frame, copy=False)
    return frame.set_axis(pd.RangeIndex(len(frame)) if table.index is None else table.index)


def with_treatment(X: Any, y: Any, treatment: Any) -> tuple[Any, Any, Any]:
    """Return ``X`` and ``y`` with the treatment among the features, and the treatment's names.

    Values become a column of ``X``. A column that a formula does not mention becomes a term.
    """
    if holds_response(X):
        raise UnsupportedError("A treatment's effect needs the rows of the data. Pass X and y.")
    if isinstance(X, str) and "~" in X:
        X, y = y, X
    is_single = isinstance(treatment, str | tuple) or not hasattr(treatment, "__len__")
    if treatment is None or not (is_single or len(treatment)):
        raise ValueError("treatment is missing. Pass a column's name, or one value for each row.")
    if is_single and not (isinstance(y, str) and "~" in y):
        return X, y, treatment
    table = read_table(X, y)
    if not is_single and (len(treatment) == len(table.data) or isinstance(treatment, pd.Series)):
        values, name, index = read_vector(treatment, "treatment")
        table = paired(table, len(values), index, "treatment")
        X, values = as_frame(table), pd.Series(values).array
        if name not in table.names or not pd.Series(values, X.index).equals(X[name]):
            name = "treatment" if name is None or name in table.names else name
            X.insert(X.shape[1], name, values, allow_duplicates=True)
        table, treatment, is_single = read_table(X), name, True
    for name in [treatment] if is_single else treatment:
        if is_formula(y, table) and isinstance(name, str) and name in table.names:
            is_mentioned = re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", y)
            y = y if is_mentioned else f"{y} + `{name}`"
    return X, y, treatment


def treatment_columns(design: Design, treatment: Any, cure: str) -> Indices:
    """Return the treatment's positions. Refuse other terms of a formula that are made from it."""
    columns, found = design._columns, design.positions(treatment, "treatment")
    terms = design.encoding and design.encoding.terms
    if terms:
        uses = [
            set(used)
            for used, factors in zip(terms.uses, terms.factors, strict=True)
            if any(kind != "literal" for _, kind in factors)
        ]
        sources = columns.source[columns.kept]
        own = [uses[term] for term in sources[found] if uses[term]]
        made: list[Hashable] = [
            design.names[j]
            for j in np.setdiff1d(np.arange(len(sources)), found)
            if sources[j] not in sources[found] and any(each <= uses[sources[j]] for each in own)
        ]
        if made:
            raise ValueError(
                f"The formula's {quoted(made, 4)} are made from the treatment, so they cannot be "
                f"held fixed while it changes. {cure}"
            )
    return found
