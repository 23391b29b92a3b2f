"""The door: whatever the user brings becomes one checked `Design`."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Indices
from pm_selective.data.columns import Columns
from pm_selective.data.containers import Table, read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.expansion import Expansion, expand
from pm_selective.data.kinds import Column, describe, read_column
from pm_selective.data.response import refuse_response_as_feature
from pm_selective.data.rows import (
    RowLabels,
    check_enough_rows,
    check_index,
    check_length,
    complete_rows,
)
from pm_selective.data.scaling import Scaled, compact, scale_columns, useful_columns
from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.numerics.linear import Span


def _split_response(table: Table, y: Any, intercept: bool) -> tuple[Table, Any, Hashable, Any]:
    """The features, the response's values and name, and the formula if ``y`` is one."""
    if (position := table.position(y)) is not None:
        if len(table.names) == 1:
            raise ValueError(f"X has no columns beside the response {y!r}. Give some features.")
        return table.without(position), table.column(position), table.names[position], None
    if isinstance(y, str) and "~" in y:
        from pm_selective.data.formula import TableFormula

        formula = TableFormula(y, table, intercept=intercept)
        return table, *formula.response(), formula
    if pd.api.types.is_scalar(y):
        raise ValueError(
            f"y={y!r} is not the name of a column of X, whose columns are {quoted(table.names)}. "
            "Pass the response's values or, with a data frame, its name or a formula such as "
            "'y ~ age + dose'."
        )
    values, name, index = read_vector(y, "y")
    check_length(len(values), len(table.data), "y")
    check_index(index, table.index, "y")
    return table, values, name, None


def _plain_features(
    table: Table, response: Column, missing: str, scale: Callable[[np.ndarray], Scaled]
) -> tuple[Expansion, Scaled, Indices | None]:
    """A real matrix is scaled first, which shows at no cost whether anything is missing."""
    values, rows = table.data, None
    scaled = scale(values)
    suspects = np.flatnonzero(~np.isfinite(scaled.spread))
    if len(suspects) or not (isinstance(response, np.ndarray) and np.isfinite(response).all()):
        rows = complete_rows(response, {table.names[j]: values[:, j] for j in suspects}, missing)
    if rows is not None:
        del scaled
        values = values[rows]
        scaled = scale(values)
    return Expansion(values, table.names, table.names, np.arange(len(table.names))), scaled, rows


def _mixed_features(
    table: Table, response: Column, missing: str, formula: Any, intercept: bool
) -> tuple[Expansion, Indices | None]:
    """Rows are dropped before levels are counted, so that no baseline is left without rows."""
    if formula is None:
        named = enumerate(table.names)
        columns = {name: read_column(table.column(j), describe(name)) for j, name in named}
    else:
        columns = formula.features()
    if (rows := complete_rows(response, columns, missing)) is not None:
        columns = {name: column[rows] for name, column in columns.items()}
    return formula.expand(columns) if formula else expand(columns, intercept=intercept), rows


def _from_table(
    table: Table, y: Any, family: Family, intercept: bool, standardize: bool, missing: str
) -> Design:
    n_given = len(table.data)
    check_enough_rows(n_given)
    table, values, response_name, formula = _split_response(table, y, intercept)
    column = read_column(values, "y", declared=family.has_classes)
    scale = partial(scale_columns, intercept=intercept, standardize=standardize)
    if formula is None and isinstance(table.data, np.ndarray):
        features, scaled, rows = _plain_features(table, column, missing, scale)
    else:
        features, rows = _mixed_features(table, column, missing, formula, intercept)
        scaled = scale(features.values)
    response, success = family.encode(column if rows is None else column[rows])

    names = features.expanded
    kept = useful_columns(features.values, scaled, names, intercept=intercept)
    if len(kept) < len(names):
        names = tuple(names[j] for j in kept.tolist())
    matrix = compact(scaled.matrix, kept)
    refuse_response_as_feature(matrix, names, response)

    center, scales = scaled.center[kept], scaled.scale[kept]
    kept_rows = None if rows is None else np.isin(np.arange(n_given), rows)
    for array in (matrix, response, center, scales, kept, features.source, kept_rows):
        if array is not None:
            array.flags.writeable = False
    unchanged = names == features.given
    return Design(
        Span(matrix),
        response,
        center,
        scales,
        names,
        intercept,
        len(response),
        family,
        columns=None
        if unchanged
        else Columns(features.given, features.expanded, features.source, kept),
        kept_rows=kept_rows,
        row_labels=None if table.index is None else RowLabels.of(table.index),
        container=table.container,
        response_name=response_name,
        success=success,
    )


def prepare(
    X: Any,
    y: Any,
    *,
    family: str | Family = "gaussian",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
) -> Design:
    """Check and convert the data.

    Parameters
    ----------
    X
        A matrix or a data frame, or a formula when ``y`` is the data frame. A `Design` passes
        through, and anything with a method ``_as_design`` converts itself.
    y
        The response's values, the name of a column of ``X``, or a formula.
    family
        One of `families.FAMILIES`, or its name.
    intercept, standardize
        Whether to centre the columns, and whether to scale them to variance 1 (divisor n).
    missing
        "raise", or "drop" to leave out the rows with a missing value.
    """
    family = family_of(family)
    check_choice("missing", missing, ("raise", "drop"))
    for name, flag in (("intercept", intercept), ("standardize", standardize)):
        if flag not in (True, False):
            raise ValueError(f"{name} must be True or False, got {flag!r}.")
    if isinstance(X, Design):
        return X if y is None else X.with_response(y)
    if hasattr(type(X), "_as_design"):
        if y is not None:
            raise ValueError("X holds the response already, among its statistics. Leave y out.")
        design = X._as_design(intercept=intercept, standardize=standardize)
        if design.family != family:
            raise UnsupportedError(
                f'family="{family}" needs the rows of the data. Pass X and y themselves.'
            )
        return design
    if y is None:
        raise ValueError(
            "y is missing. Pass the response's values, the name of a column of X, or a formula "
            "such as 'y ~ age + dose' together with a data frame."
        )
    if isinstance(X, str) and "~" in X:
        X, y = y, X
    return _from_table(read_table(X, y), y, family, bool(intercept), bool(standardize), missing)
