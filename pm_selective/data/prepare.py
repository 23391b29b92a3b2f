"""The entry for all data: whatever the user brings becomes one checked `Design`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pm_selective._typing import Indices
from pm_selective.data.absorption import absorbing
from pm_selective.data.columns import Columns
from pm_selective.data.containers import Table, read_only, read_table
from pm_selective.data.design import Design
from pm_selective.data.encoding import Expansion, expand
from pm_selective.data.full_fit import as_estimates, is_fit
from pm_selective.data.kinds import Column, describe, read_column, why_unknown
from pm_selective.data.response import (
    TWO_COLUMNS,
    check_successes,
    encode_response,
    failure_of,
    form_of,
    read_response,
    refuse_response_as_feature,
    warn_of_censoring,
)
from pm_selective.data.row_arguments import (
    absorbed_sets,
    checked_rows,
    is_formula,
    read_row_arguments,
    weightless,
)
from pm_selective.data.rows import (
    RowLabels,
    check_enough_rows,
    complete_rows,
    paired,
    warn_of_row_numbers,
    warn_of_totals,
)
from pm_selective.data.scaling import (
    Scaled,
    compact,
    scale_columns,
    sparse_table,
    useful_columns,
    weigh_rows,
)
from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.numerics.linear import Span

if TYPE_CHECKING:
    from pm_selective.data.formula.table import TableFormula

_DEFAULT_FAMILY = family_of("gaussian")
_Complete = Callable[[Mapping[Hashable, Column]], Indices | None]


def _split_response(
    table: Table, y: Any, intercept: bool | None, family: Family, reserved: list[Hashable]
) -> tuple[Table, Column, Hashable, "TableFormula | None"]:
    """The features, the response's values and name, and the formula if ``y`` is one."""
    is_two = isinstance(y, tuple | list) and len(y) == 2
    pair = is_two and form_of(family).columns == 2
    named = [
        position for each in (y if pair else [y]) if (position := table.position(each)) is not None
    ]
    if len(named) == 1 + pair:
        if len(table.names) == len(named):
            raise ValueError(f"X has no columns beside the response {y!r}. Give some features.")
        parts = {table.names[j]: table.column(j) for j in named}
        column, name, _ = read_response(parts if pair else table.column(named[0]), family)
        name = name if pair else table.names[named[0]]
        for position in sorted(named, reverse=True):
            table = table.without(position)
        return table, column, name, None
    if is_formula(y, table):
        from pm_selective.data.formula.table import TableFormula

        formula = TableFormula(y, table, intercept=intercept, reserved=reserved)
        values, name = formula.response()
        return table, read_response(values, family)[0], name, formula
    if is_two and not pair:
        raise ValueError(f'y is a pair, and family="{family}" needs one column. {TWO_COLUMNS}')
    if pd.api.types.is_scalar(y[0] if pair else y):
        raise ValueError(
            f"y={y!r} is not the name of a column of X, whose columns are {quoted(table.names)}. "
            f"{why_unknown(y, table.names)}Pass the response's values or, with a data frame, its "
            "name or a formula such as 'y ~ age + dose'."
        )
    column, name, index = read_response(y, family)
    return paired(table, len(column), index, "y"), column, name, None


def _plain_features(
    table: Table, complete: _Complete, scale: Callable[[np.ndarray], Scaled]
) -> tuple[Expansion, Scaled, Indices | None]:
    """Scale a real matrix, which shows at no cost what is missing, and drop incomplete rows."""
    values = table.data
    scaled = scale(values)
    suspects = np.flatnonzero(~np.isfinite(scaled.spread))
    rows = complete({table.names[j]: values[:, j] for j in suspects})
    if rows is not None:
        del scaled
        values = values[rows]
        scaled = scale(values)
    return Expansion(values, table.names, table.names, np.arange(len(table.names))), scaled, rows


def _mixed_features(
    table: Table, complete: _Complete, formula: "TableFormula | None", intercept: bool
) -> tuple[Expansion, Indices | None]:
    """Drop incomplete rows and then expand the categories, so that every baseline has rows."""
    if formula is None:
        named = enumerate(table.names)
        columns = {name: read_column(table.column(j), describe(name)) for j, name in named}
    else:
        columns = formula.features()
    if (rows := complete(columns)) is not None:
        columns = {name: column[rows] for name, column in columns.items()}
    return formula.expand(columns, rows) if formula else expand(columns, intercept=intercept), rows


def _from_table(
    table: Table,
    y: Any,
    family: Family,
    intercept: bool,
    standardize: bool,
    missing: str,
    any_response: bool,
    row_arguments: Mapping[str, object],
    wanted: Callable[[Columns], list[int]],
) -> Design:
    n_given = len(table.data)
    check_enough_rows(n_given)
    sets = absorbed_sets(table, row_arguments.get("absorb"))
    row_arguments = {**row_arguments, "absorb": None, **sets}
    intercept = intercept or bool(sets)  # fixed effects absorb any constant
    places = {argument: table.position(value) for argument, value in row_arguments.items()}
    named = {argument: table.names[j] for argument, j in places.items() if j is not None}
    table, per_row = read_row_arguments(table, y, row_arguments)
    table, column, response_name, formula = _split_response(
        table, y, None if sets else family.intercept(intercept), family, list(named.values())
    )
    if formula is not None and (offset := formula.offset()) is not None:
        per_row["offset"] = offset + per_row.get("offset", 0.0)
    warn_of_censoring(response_name)
    if "trials" in per_row:
        check_successes(column, per_row["trials"], family)
    warn_of_totals(table)
    warn_of_row_numbers(table, None if formula is None else formula.unnamed_features)
    complete = partial(
        complete_rows,
        {"y": column} | per_row,
        missing=missing,
        width=len(table.names if formula is None else formula.feature_names),
        left_out=weightless(per_row),
    )
    scale = partial(scale_columns, intercept=intercept, standardize=standardize)
    if formula is None and not isinstance(table.data, pd.DataFrame):
        features, scaled, rows = _plain_features(table, complete, scale)
    else:
        features, rows = _mixed_features(table, complete, formula, intercept)
        scaled = scale(features.values)
    used = slice(None) if rows is None else rows
    extra = checked_rows({name: values[used] for name, values in per_row.items()})
    if any_response and isinstance(column, np.ndarray):
        response, success = np.array(column[used]), None
    else:
        response, success = encode_response(column[used], family, extra.trials, extra.weights)

    names = features.expanded
    every = Columns(features.given, names, features.source, np.arange(len(names)))
    kept = useful_columns(
        features.values, scaled, names, intercept=intercept, preferred=partial(wanted, every)
    )
    if len(kept) < len(names):
        names = tuple(names[j] for j in kept.tolist())
    matrix = compact(scaled.matrix, kept)
    if not any_response:
        refuse_response_as_feature(matrix, names, response, extra.trials)

    center, scales = scaled.center[kept], scaled.scale[kept]
    if extra.weights is not None:
        matrix = weigh_rows(matrix, center, scales, extra.weights, intercept, standardize)
    kept_rows = None if rows is None else np.isin(np.arange(n_given), rows)
    design = Design(
        Span(matrix),
        response,
        center,
        scales,
        names,
        intercept,
        len(response),
        family,
        columns=None if names == features.given else replace(every, kept=kept),
        kept_rows=kept_rows,
        row_labels=None if table.index is None else RowLabels.of(table.index),
        container=table.container,
        response_name=response_name,
        success=success,
        failure=failure_of(column[used], response, success, extra.trials),
        encoding=replace(
            features.encoding,
            takes_offset=row_arguments.get("offset") is not None,
            offset_column=named.get("offset"),
        ),
        **extra._asdict(),
    )
    if sets:
        labels = {named.get(each, each): np.asarray(per_row[each][used]) for each in sets}
        design = absorbing(design, labels, standardize)
    for array in (design.X, *vars(design).values(), design._columns.kept, features.source):
        if isinstance(array, np.ndarray):
            read_only(array)
    return design


def holds_response(X: Any) -> bool:
    """Tell whether this stands for the response too, as statistics, estimates and fits do."""
    return hasattr(type(X), "_as_design") or is_fit(X)


def prepare(
    X: Any,
    y: Any,
    *,
    family: str | Family = "gaussian",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
    any_response: bool = False,
    keep: Any = None,
    penalty_weights: Any = None,
    **row_arguments: object,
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
    any_response
        Whether a Gaussian ``y`` may be constant, or equal a column.
    keep
        The columns or terms that are in every model. With None, a `Design` keeps its own.
    penalty_weights
        The rule's. Of equal columns, one that they force in or that is kept is the one to stay.
    row_arguments
        Those of `ROW_ARGUMENTS`, and ``absorb``. A `Design` has its own already.
    """
    family = family_of(family)
    check_choice("missing", missing, ("raise", "drop"))
    for name, flag in (("intercept", intercept), ("standardize", standardize)):
        if flag not in (True, False):
            raise ValueError(f"{name} must be True or False, got {flag!r}.")
    if isinstance(X, Design):
        return _keeping(X if y is None else X.with_response(y), keep)
    if holds_response(X):
        if y is not None:
            raise ValueError("X holds the response already, among its statistics. Leave y out.")
        X = as_estimates(X)
        if given := [name for name, value in row_arguments.items() if value is not None]:
            raise UnsupportedError(f"{given[0]} needs the rows of the data. {X._row_cure}")
        if family != _DEFAULT_FAMILY:
            raise UnsupportedError(
                f'family="{family}" needs the rows of the data. Pass X and y themselves, or leave '
                "family out."
            )
        return _keeping(X._as_design(intercept=intercept, standardize=standardize), keep)
    if y is None:
        raise ValueError(
            "y is missing. Pass the response's values, the name of a column of X, or a formula "
            "such as 'y ~ age + dose' together with a data frame."
        )
    if isinstance(X, str) and "~" in X:
        X, y = y, X
    # Where the likelihood absorbs any constant, centring changes nothing but the rounding.
    settings = family.intercept(bool(intercept)) is not False, bool(standardize), missing
    table = sparse_table(X) or read_table(X, y)
    wanted = partial(Columns.wanted, keep=keep, weights=penalty_weights)
    design = _from_table(table, y, family, *settings, any_response, row_arguments, wanted)
    return _keeping(design, keep)


def _keeping(design: Design, keep: Any) -> Design:
    return design if keep is None else design.keeping(design.positions(keep, "keep"))


def with_data(X: Any, y: Any, data: Any) -> tuple[Any, Any]:
    """Return a rule's ``X`` and ``y``, after its argument ``data`` has taken the place of ``X``."""
    if data is None:
        if X is None:
            raise TypeError("X is missing. Pass the features, or a formula together with data=.")
        return X, y
    if (X is None) == (y is None) or not (X is None or isinstance(X, str)):
        raise TypeError(
            "data= takes the place of X. Pass it with a formula, as in ('y ~ a + b', data=frame), "
            "or with the response's name, as in (y='y', data=frame)."
        )
    return data, y if X is None else X
