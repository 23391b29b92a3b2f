"""Columns of polars and Arrow, also inside pandas, as plain pandas columns."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

BY_APPEARANCE = "levels in the order of appearance"
"""The name of a categorical's levels whose order nobody chose."""


def _from_dictionary(values: Any, declared: bool) -> pd.Series:
    """Unless it was declared, a dictionary's order is that in which the rows happened to come.

    It still sets a feature's baseline, on which selections depend, but never the success class.
    """
    listed = [level for chunk in values.chunks for level in chunk.dictionary.to_pylist()]
    name = None if declared or values.type.ordered else BY_APPEARANCE
    levels = pd.Index(pd.Series(listed, dtype=object).dropna().unique(), name=name)
    column = pd.Series(values.to_pylist(), dtype=object)
    return column.astype(pd.CategoricalDtype(levels, values.type.ordered))


def without_arrow(column: pd.Series) -> pd.Series:
    """pandas can do little with Arrow's dictionaries and views."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in "biufmM":
        return column
    values = column.array.__arrow_array__()
    if hasattr(values.type, "ordered"):
        read = _from_dictionary(values, declared=False)
    else:
        read = pd.Series(values.to_pylist(), dtype=object)
    return read.set_axis(column.index).rename(column.name)


def _column(series: Any, declared: bool = False) -> pd.Series:
    # Not ``to_pandas``, which needs pyarrow even for a polars column.
    import narwhals as nw

    dtype, name = series.dtype, series.name or None
    if dtype.is_float() or dtype.is_decimal():
        exact = not (dtype.is_decimal() or series.null_count())
        return pd.Series((series if exact else series.cast(nw.Float64)).to_numpy(), name=name)
    whole = dtype.is_integer() or dtype == nw.Boolean
    if whole and not series.null_count() and "128" not in str(dtype):
        return pd.Series(series.to_numpy(), name=name)
    if hasattr(getattr(series.to_native(), "type", None), "ordered"):
        return _from_dictionary(series.to_native(), declared).rename(name)
    column = pd.Series(series.to_list(), dtype=object, name=name)
    if dtype == nw.Enum:
        return column.astype(pd.CategoricalDtype(dtype.categories, ordered=True))
    if whole and "128" not in str(dtype):
        return column.astype("boolean" if dtype == nw.Boolean else str(dtype))
    return column.astype("category") if dtype == nw.Categorical else column


def _marked_index(frame: pd.DataFrame, marks: list[Any]) -> tuple[pd.DataFrame, pd.Index | None]:
    """What pandas wrote down as its index: columns by name, or a range."""
    named = [mark for mark in marks if isinstance(mark, str) and mark in frame.columns]
    if named and len(named) < frame.shape[1]:
        frame = frame.set_index(named)
        return frame, frame.index
    for mark in marks:
        if isinstance(mark, dict) and mark.get("kind") == "range":
            index = pd.RangeIndex(mark["start"], mark["stop"], mark["step"], name=mark["name"])
            if len(index) == len(frame):
                return frame.set_axis(index), index
    return frame, None


def read_columnar(values: Any) -> tuple[pd.DataFrame | pd.Series, pd.Index | None]:
    """A table or a column that narwhals knows, and its row labels if it marks any."""
    import narwhals as nw

    wrapped = nw.from_native(values, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return _column(wrapped), None
    notes = getattr(getattr(values, "schema", None), "pandas_metadata", None) or {}
    declared: set[Hashable] = {
        column.get("field_name")
        for column in notes.get("columns", ())
        if column.get("pandas_type") == "categorical"
    }
    columns = {name: _column(wrapped[name], name in declared) for name in wrapped.columns}
    return _marked_index(pd.DataFrame(columns), notes.get("index_columns", []))
