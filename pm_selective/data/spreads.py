"""Estimates and their spread as arrays in one order, whatever holds and labels them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import container_of, read_table, read_vector
from pm_selective.errors import quoted


def as_index(names: Any) -> pd.Index:
    """In which a tuple is one name."""
    return pd.Index(names, tupleize_cols=False)


def is_default(index: pd.Index) -> bool:
    """Whether the labels are the positions."""
    return bool(index.equals(pd.RangeIndex(len(index))))


def _numbers(values: Any, argument: str) -> Array:
    """A copy, with NaN for whatever is missing."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy()
        if np.iscomplexobj(values):
            raise TypeError
        if isinstance(values, np.ndarray) and values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold real numbers. {error}".strip()) from None


def _is_single(values: Any) -> bool:
    return np.isscalar(values) or getattr(values, "ndim", 1) == 0


def vector(values: Any, argument: str) -> tuple[Array, pd.Index | None]:
    """The numbers and their labels."""
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), index=as_index(list(values)))
    column, _, index = read_vector([values] if _is_single(values) else values, argument)
    return _numbers(column, argument), index


def _matrix(given: Any, argument: str) -> tuple[Array, pd.Index | None, pd.Index | None]:
    """The numbers, and the labels of their rows and of their columns."""
    container = container_of(given)
    if container == "xarray" and getattr(given, "ndim", 0) == 2:
        rows, columns = (given.indexes.get(dim) for dim in given.dims)
        return _numbers(given.to_numpy(), argument), rows, columns
    if container in ("numpy", "list") and not isinstance(given, Mapping):
        return _numbers(given, argument), None, None
    table = read_table(given, argument=argument)
    unnamed = container == "sparse" or all(re.fullmatch(r"column_\d+", str(n)) for n in table.names)
    return _numbers(table.data, argument), table.index, None if unnamed else as_index(table.names)


def order(index: pd.Index | None, labels: pd.Index | None, argument: str) -> Indices | slice:
    """What puts values with this index in the order of the estimates."""
    if index is None or labels is None or index.equals(labels):
        return slice(None)
    if is_default(index) and not pd.api.types.is_integer_dtype(labels):
        return slice(None)
    if pd.api.types.is_integer_dtype(labels) and index.inferred_type == "string":
        labels = labels.astype(str)  # a column of polars or Arrow has no other name
    found = index.get_indexer(labels) if index.is_unique else np.full(len(labels), -1)
    if np.any(found < 0):
        raise ValueError(
            f"The labels of {argument} differ from those of estimates: it needs one entry each for "
            f"{quoted(labels[found < 0][:100].tolist(), 5)}. Give both the same index, or pass an "
            "array to match them by position."
        )
    return found


def axis_labels(values: Any) -> list[pd.Index | None]:
    """For each axis its labels, if the container has any; otherwise empty."""
    container = container_of(values)
    if container == "xarray" and hasattr(values, "dims"):
        return [values.indexes.get(dim) for dim in values.dims]
    if container in ("polars", "pyarrow") and hasattr(values, "columns"):
        return [None, as_index(read_table(values).names)]
    return list(getattr(values, "axes", ())) if container == "pandas" else []


def refuse_other_order(index: pd.Index | None, wanted: pd.Index | None, what: str) -> None:
    """For values that are paired by position."""
    if index is None or wanted is None or index.equals(wanted):
        return
    if len(index) == len(wanted) and set(index) == set(wanted):
        raise ValueError(
            f"The labels of {what} are in another order than {quoted(wanted[:5].tolist())}..., "
            "and would be paired by position. Put them in that order, as with .loc, or pass an "
            "array if the positions are right."
        )


def _std_errors(given: Any, size: int, labels: pd.Index | None) -> Array:
    values, index = vector(given, "std_errors")
    if _is_single(given):
        return np.full(size, values[0])
    if len(values) != size:
        raise ValueError(
            f"std_errors has {len(values)} values for {size} estimates. Give one for each, or a "
            "single number for all."
        )
    return values[order(index, labels, "std_errors")]


def _cov(given: Any, size: int, labels: pd.Index | None) -> Array:
    cov, rows, columns = _matrix(given, "cov")
    if cov.shape != (size, size):
        raise ValueError(
            f"cov must have shape ({size}, {size}) for {size} estimates, got {cov.shape}. For "
            "independent estimates pass std_errors."
        )
    # The labels of one side stand for both.
    named = [each for each in (rows, columns) if each is not None and not is_default(each)]
    if len(named) == 1:
        rows = columns = named[0]
    if labels is None and len(named) == 2 and set(named[0]) == set(named[1]):
        labels = rows
    return cov[order(rows, labels, "cov")][:, order(columns, labels, "cov")]


def _replicates(given: Any, size: int, labels: pd.Index | None) -> Array:
    replicates, rows, columns = _matrix(given, "bootstrap")
    if container_of(given) == "xarray" and replicates.ndim == 2 and replicates.shape[1] != size:
        replicates, columns = replicates.T, rows  # its dimensions have no order
    if replicates.ndim != 2 or replicates.shape[1] != size:
        raise ValueError(
            f"bootstrap must have one replicate a row, and a column for each of the {size} "
            f"estimates; got shape {replicates.shape}."
        )
    return replicates[:, order(columns, labels, "bootstrap")]


READERS = {"std_errors": _std_errors, "cov": _cov, "bootstrap": _replicates}
