"""What comes with each row beside its features: a weight, an offset, trials and a cluster."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import Table, read_table, read_vector
from pm_selective.data.kinds import (
    Column,
    read_column,
    warn_of_gaps,
    warn_of_spellings,
    why_unknown,
)
from pm_selective.data.rows import paired
from pm_selective.errors import FROM_A_FIT, UnsupportedError, quoted, warn

ROW_ARGUMENTS = ("sample_weight", "offset", "trials", "clusters")
DATA_ARGUMENTS = (*ROW_ARGUMENTS, "absorb", "keep")
"""The arguments that become part of the design."""
# With fewer, the sandwich's own error and the clusters' skewness show in the coverage.
FEW_CLUSTERS = 20


class RowArguments(NamedTuple):
    """The checked values for the rows in use, as `Design` explains them. None means no effect."""

    weights: Array | None = None
    offset: Array | None = None
    trials: Array | None = None
    clusters: Indices | None = None


def read_row_arguments(
    table: Table, y: object, given: Mapping[str, object]
) -> tuple[Table, dict[str, Column]]:
    """Each argument's values for the rows as given, and the table less the columns they name.

    If ``y`` is a formula or one of those names, the columns stay for it to read.
    """
    columns, taken = {}, set()
    for argument, value in given.items():
        if value is None:
            continue
        if (position := table.position(value)) is not None:
            values = table.typed_column(position)
            taken.add(position)
        elif pd.api.types.is_scalar(value):
            raise ValueError(
                f"{argument}={value!r} is not the name of a column of X, whose columns are "
                f"{quoted(table.names)}. {why_unknown(value, table.names)}Pass such a name, or "
                "one value for each row."
            )
        elif argument == "clusters" and _is_several(value, table):
            raise UnsupportedError(f"clusters takes one column of labels. {FROM_A_FIT}")
        else:
            values, _, index = read_vector(value, argument)
            table = paired(table, len(values), index, argument)
        is_label = argument.startswith(("clusters", "absorb"))
        columns[argument] = (_labels if is_label else _numbers)(values, argument)
    for position in sorted(taken, reverse=True):
        if not (is_formula(y, table) or table.position(y) == position):
            if len(table.names) == 1:
                raise ValueError(f"X has no columns beside {quoted(columns)}. Give some features.")
            table = table.without(position)
    return table, columns


def _is_several(value: Any, table: Table) -> bool:
    """Tell whether these are several columns, or their names, and not one value a row."""
    if isinstance(value, list | tuple):
        return 1 < len(value) < min(4, len(table.data))
    return getattr(value, "ndim", 1) == 2 and value.shape[1] > 1


def absorbed_sets(table: Table, absorb: Any) -> dict[str, object]:
    """Return each set of labels in ``absorb`` as an argument of its own, for the reader above."""
    if absorb is None:
        return {}
    sets: list[Any] = [absorb]
    if len(getattr(absorb, "shape", ())) == 2 or isinstance(absorb, Mapping):
        frame = read_table(absorb, argument="absorb")
        sets = [frame.typed_column(position) for position in range(len(frame.names))]
        sets = [
            each.to_numpy() if frame.index is None else each.set_axis(frame.index) for each in sets
        ]
    elif isinstance(absorb, list | tuple) and table.position(absorb) is None:
        sets = sets if len(absorb) == len(table.data) else list(absorb)
    if len(sets) == 1:
        return {"absorb": sets[0]}
    return {f"absorb[{index}]": each for index, each in enumerate(sets)}


def is_formula(y: object, table: Table) -> bool:
    """Tell whether ``y`` is a formula. The name of a column never is, even with a "~" in it."""
    return isinstance(y, str) and "~" in y and table.position(y) is None


def _labels(values: np.ndarray | pd.Series, argument: str) -> Array:
    """Code the labels as numbers, with NaN for a missing label or a blank one."""
    codes, labels = pd.factorize(pd.Series(values))
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    warn_of_spellings(labels, argument, declared=declared)
    warn_of_gaps(() if declared else labels, argument)
    blank = [code for code, label in enumerate(labels) if not str(label).strip()]
    return np.where((codes < 0) | np.isin(codes, blank), np.nan, codes)


def _numbers(values: np.ndarray | pd.Series, argument: str) -> Array:
    column = read_column(values, argument)
    if isinstance(column, pd.Categorical):
        raise ValueError(
            f"{argument} holds text or categories ({quoted(column.categories.tolist(), 3)}). "
            "Convert it to numbers."
        )
    if argument != "offset" and np.any(bad := (column < 0) | np.isinf(column)):
        raise ValueError(
            f"{argument} has negative or infinite values ({bad.sum()}, such as {column[bad][0]:g} "
            f"in row {bad.argmax()}). Give finite values from 0 on; 0 leaves a row out."
        )
    if argument == "trials" and np.any(bad := column % 1 > 0):
        raise ValueError(
            f"trials has fractional values, such as {column[bad][0]:g}. Give whole numbers, and "
            "any weights as sample_weight."
        )
    return column


def weightless(columns: Mapping[str, Column]) -> np.ndarray | None:
    """A mask of the rows that a weight of 0, or no trials, leaves out; None if there are none."""
    zeros = [columns[name] == 0 for name in ("sample_weight", "trials") if name in columns]
    return np.any(zeros, axis=0) if np.any(zeros) else None


def checked_rows(columns: Mapping[str, Array]) -> RowArguments:
    """Build the row arguments from their values in the complete rows."""
    weights, offset, trials, labels = (columns.get(name) for name in ROW_ARGUMENTS)
    if trials is not None:
        weights = trials if weights is None else weights * trials
    clusters = None if labels is None else pd.factorize(labels)[0]
    if clusters is not None:
        _check_clusters(clusters.max() + 1)
    return RowArguments(
        None if weights is None or np.all(weights == 1) else np.array(weights),
        None if offset is None or not offset.any() else np.array(offset),
        None if trials is None else np.array(trials),
        clusters,
    )


def _check_clusters(count: int) -> None:
    if count < 3:
        raise ValueError(
            f"clusters has {'one label' if count == 1 else 'two labels'} for all rows, and a "
            "variance between clusters needs at least 3, better 20. Give the labels of smaller "
            "units that are independent, or leave clusters out and add the label as a feature."
        )
    if count < FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters. With fewer than about {FEW_CLUSTERS}, their "
            "variance is poorly known, and the intervals may be off their level."
        )
