"""The user's ``target`` argument, when it is a set of linear combinations."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import container_of, read_table
from pm_selective.errors import quoted

INTERCEPT = "Intercept"


class Contrasts(NamedTuple):
    """A matrix with a name for each row, and for each column if the user named them."""

    matrix: Array
    rows: tuple[Hashable, ...]
    columns: tuple[Hashable, ...] | None

    def over(self, names: Sequence[Hashable]) -> Array:
        """The matrix with one column for each of these coefficients."""
        if self.columns is None:
            if self.matrix.shape[1] != len(names):
                raise ValueError(
                    f"The contrasts in target have {self.matrix.shape[1]} columns, but there are "
                    f"{len(names)} selected features. Give one column for each, or a DataFrame "
                    "whose columns name them."
                )
            return self.matrix
        lookup = {name: position for position, name in enumerate(names)}
        unknown = [name for name in self.columns if name not in lookup]
        if unknown:
            raise ValueError(
                f"The contrasts in target name {quoted(unknown)}, which is not among the "
                f"coefficients: {quoted(names)}."
            )
        matrix = np.zeros((len(self.matrix), len(names)))
        matrix[:, [lookup[name] for name in self.columns]] = self.matrix
        return matrix


def is_column_list(target: Any) -> bool:
    """Whether ``target`` names the columns of a model, and is not a matrix of numbers."""
    if not isinstance(target, list | tuple | range | pd.Index):
        return False
    return all(isinstance(item, Hashable) and not isinstance(item, float) for item in target)


def as_contrasts(target: Any) -> Contrasts:
    """Read contrasts from a matrix, a vector, a DataFrame, a Series, or a mapping from names."""
    if isinstance(target, Mapping):
        nested = all(isinstance(value, Mapping) for value in target.values())
        rows = list(target.values()) if nested else [target]
        target = pd.DataFrame(rows, index=list(target) if nested else None).fillna(0.0)
    elif isinstance(target, pd.Series):
        target = target.to_frame().T
    elif container_of(target) == "xarray" and target.dims and target.dims[-1] in target.indexes:
        return as_contrasts(target.to_pandas())
    elif container_of(target) in ("polars", "pyarrow") and hasattr(target, "columns"):
        table = read_table(target, argument="target")
        target = pd.DataFrame(table.data, index=table.index, columns=table.names)
    try:
        matrix = np.atleast_2d(np.array(target, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.size == 0 or not np.all(np.isfinite(matrix)):
        raise ValueError(
            'target must be "selected", "full", a list of columns, or a matrix of finite '
            f"contrasts with one row each; got {type(target).__name__} {target!r:.80}."
        )
    if not np.all(np.any(matrix != 0, axis=1)):
        raise ValueError("A row of the contrasts in target is all zero. Remove it.")
    if isinstance(target, pd.DataFrame):
        if target.columns.has_duplicates:
            raise ValueError("The contrasts in target name a column twice. Name each once.")
        return Contrasts(matrix, tuple(target.index), tuple(target.columns))
    return Contrasts(matrix, tuple(range(len(matrix))), None)
