"""Checking a user's selector, and reading what it picked."""

import numbers
from collections.abc import Iterable, Mapping
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from pm_selective.data.containers import container_of, plain
from pm_selective.errors import quoted
from pm_selective.rules._core.context import Context
from pm_selective.rules.holdout.encoding import WithColumns
from pm_selective.rules.holdout.estimators import fresh_clone, is_estimator, require_unfitted
from pm_selective.selectors.base import Selector

_RESULT = "The selector's result"
_CURE = "Return the names of columns, their positions, or a mask of True and False."


def checked_selector(selector: Any, rule: str) -> Any:
    """The selector; for a scikit-learn object, a clone that the user cannot change later."""
    if isinstance(selector, type):
        raise TypeError(f"selector is a class. Pass an instance, such as {selector.__name__}().")
    if isinstance(selector, WithColumns):
        return selector
    if is_estimator(selector):
        return fresh_clone(selector)
    if not callable(selector):
        raise TypeError(
            "selector must be a callable (X, y) -> columns, or a scikit-learn selector or "
            f"estimator; got {type(selector).__name__}. It comes first: {rule}(selector, X, y)."
        )
    require_unfitted(selector if isinstance(selector, MethodType) else None)
    return selector


def selector_name(selector: Any) -> str:
    """A short description, the same in every process."""
    if isinstance(selector, Selector):
        return repr(selector)
    selector = selector.estimator if isinstance(selector, WithColumns) else selector
    return str(getattr(selector, "__name__", type(selector).__name__))


def _entries(result: Any, names: list[Any]) -> list[Any]:
    """The result as a flat list of plain values."""
    if isinstance(result, tuple) and len(result) == 1 and isinstance(result[0], np.ndarray):
        result = result[0]  # from numpy.nonzero
    if result is None or isinstance(result, Mapping) or len(getattr(result, "shape", ())) > 1:
        shape = f" of shape {result.shape}" if hasattr(result, "shape") else ""
        what = "None" if result is None else f"a {type(result).__name__}{shape}"
        raise TypeError(f"The selector returned {what}. {_CURE}")
    if container_of(result) == "xarray" and result.ndim == 1 and result.dtype.kind == "b":
        result = result.to_series()
    if isinstance(result, pd.Series) and result.dtype.kind == "b":
        if len(result) == len(names) and set(result.index) == set(names):
            result = result.loc[names]
        elif len(result) == len(names) and not result.index.equals(pd.RangeIndex(len(names))):
            raise ValueError(
                f"The selector returned a mask whose labels, {quoted(result.index, 4)}, are not "
                "the columns that it was given. Label it by those, or return a plain array."
            )
    elif container_of(result) in ("xarray", "pyarrow") or isinstance(result, np.ndarray):
        result = np.asarray(result).tolist()
    is_one = isinstance(result, str) or not isinstance(result, Iterable)
    is_name = (
        isinstance(result, tuple) and pd.api.types.is_hashable(result) and result in set(names)
    )
    return [plain(entry) for entry in ([result] if is_one or is_name else result)]


def read_positions(result: Any, context: Context) -> Any:
    """Among the context's columns, from the names, positions or mask that a function returned."""
    names, size = [context.design.names[j] for j in context.columns], len(context.columns)
    entries = _entries(result, names)
    if not entries:
        return []
    flags = [isinstance(entry, bool) for entry in entries]
    if all(flags):
        if len(entries) != size:
            raise ValueError(
                f"The selector returned a mask of length {len(entries)} for the {size} columns "
                "that it was given. Return one True or False for each."
            )
        return np.flatnonzero(entries)
    if any(flags) or not all(map(pd.api.types.is_hashable, entries)):
        raise TypeError(f"The selector returned {entries!r:.60}. {_CURE}")
    if all(isinstance(entry, numbers.Integral) for entry in entries):
        labelled = context.design.container in ("pandas", "xarray")
        return _from_integers(entries, names, labelled, isinstance(result, pd.Index))
    if any(isinstance(entry, float) for entry in entries) and float not in map(type, names):
        raise TypeError(f"The selector returned floating-point numbers, {entries!r:.60}. {_CURE}")
    chosen = context.design.positions(list(dict.fromkeys(entries)), _RESULT)
    if len(others := np.setdiff1d(chosen, context.columns)):
        listed = quoted([context.design.names[j] for j in others])
        raise ValueError(f"{_RESULT} names columns that after= had left out: {listed}.")
    return np.searchsorted(context.columns, chosen)


def _from_integers(entries: list[int], names: list[Any], labelled: bool, is_index: bool) -> Any:
    """Positions among the columns handed over, unless those had these integers as labels."""
    size = len(names)
    if len(entries) == size and set(entries) <= {0, 1} and len(set(entries)) < size:
        raise ValueError(
            "The selector returned a 0 or a 1 for each column, which would be read as positions. "
            "For a mask, return True and False."
        )
    outside = [entry for entry in entries if not 0 <= entry < size]
    places = {name: position for position, name in enumerate(names)} if labelled else {}
    if all(entry in places for entry in entries):
        by_name = [places[entry] for entry in entries]
        if not (is_index or outside or set(by_name) == set(entries)):
            raise ValueError(
                f"The selector returned {quoted(entries)}, and these are other columns as names "
                "than as positions. Return a mask, or an index such as X.columns[positions]."
            )
        return by_name
    if outside:
        raise ValueError(
            f"The selector returned positions out of range: {quoted(outside)}. It was given "
            f"{size} columns, so positions run from 0 to {size - 1}."
        )
    return entries
