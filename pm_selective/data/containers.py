"""Each library's container, read as a NumPy array or a pandas object. Nothing is judged here."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.errors import quoted
from pm_selective.numerics.memory import require_memory

BY_APPEARANCE = "levels in the order of appearance"
"""The name of a categorical's levels whose order nobody chose."""

_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray")
# How pandas and Dask store an index without a name.
_STORED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


def _from_dictionary(values: Any, declared: bool) -> pd.Series:
    """Read an Arrow dictionary as categories, and mark their order if nobody declared it.

    It still sets a feature's baseline, on which selections depend, but never the success class.
    """
    listed = [level for chunk in values.chunks for level in chunk.dictionary.to_pylist()]
    name = None if declared or values.type.ordered else BY_APPEARANCE
    levels = pd.Index(pd.Series(listed, dtype=object).dropna().unique(), name=name)
    column = pd.Series(values.to_pylist(), dtype=object)
    return column.astype(pd.CategoricalDtype(levels, values.type.ordered))


def without_arrow(column: pd.Series) -> pd.Series:
    """Convert Arrow's dictionaries and views, with which pandas can do little."""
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
    """Restore the index that pandas noted in Arrow's metadata, as named columns or a range."""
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
    """Read a table or a column that narwhals knows, and its row labels if it marks any."""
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


@dataclass(frozen=True, eq=False)
class Table:
    """The columns as given: a real matrix if all are plain numbers, or else a DataFrame.

    ``frame`` is what such a matrix was made from. ``realigned`` says that the columns came in
    different orders and were matched by their labels, so that positions mean nothing.
    """

    data: Any
    names: tuple[Hashable, ...]
    container: str
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    realigned: bool = False
    labelled_by: str = "X"

    def typed_column(self, position: int) -> pd.Series:
        """Return one column in its own type, as floats lose Booleans and long integers."""
        if self.frame is None:
            return pd.Series(self.column(position))
        return self.frame.iloc[:, self.frame.columns.tolist().index(self.names[position])]

    def column(self, position: int) -> Any:
        """One column, as an array or a Series."""
        if not isinstance(self.data, pd.DataFrame):
            return self.data[:, position]
        return self.data.iloc[:, position]

    def position(self, name: Any) -> int | None:
        """Return the position of the column of this name, or None if it is no column's name."""
        if self.container in ("numpy", "sparse", "list") and isinstance(self.names[0], int):
            return None
        if not (isinstance(name, tuple) or pd.api.types.is_scalar(name)):
            return None
        if isinstance(name, tuple) and not all(map(pd.api.types.is_scalar, name)):
            return None
        return self.names.index(name) if name in self.names else None

    def without(self, position: int) -> "Table":
        """Return the table without the column at this position."""
        others = np.delete(np.arange(len(self.names)), position)
        names = self.names[:position] + self.names[position + 1 :]
        plain = isinstance(self.data, np.ndarray)
        data = self.data[:, others] if plain else self.data.iloc[:, others]
        return replace(self, data=data, names=names)


def is_real(dtype: Any) -> bool:
    """Whether this is one of NumPy's own boolean, integer or floating types."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def container_of(values: Any) -> str:
    """Name the kind of container, without importing any library."""
    for kind in type(values).__mro__:
        if kind.__module__.startswith("scipy.sparse"):
            return "sparse"
        if (library := kind.__module__.partition(".")[0]) in _LIBRARIES:
            return library
    return "list" if isinstance(values, Sequence | Mapping) else "numpy"


def refuse_repeated_names(names: Sequence[Hashable], where: str = "X") -> None:
    """Refuse a name that is used twice, since names identify the rows of every result."""
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(
            f"A name is used twice or more in {where}: {quoted(repeated)}. "
            "Rename or drop the duplicates, so that each name is unique."
        )


def _array(values: Any, argument: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float if is_real(values.dtype) else object), np.nan)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"The rows of {argument} differ in length. Give every row the same number of values."
        ) from error
    if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)  # NumPy would spell the numbers as text
    return array


def _from_columnar(values: Any, argument: str) -> tuple[Any, pd.Index | None]:
    if container_of(values) == "pyarrow":
        import pyarrow as pa

        if isinstance(values, pa.Array):
            values = pa.chunked_array([values])
        elif not isinstance(values, pa.ChunkedArray):
            values = pa.table(values)
            refuse_repeated_names(values.column_names, argument)
    for method in ("collect", "compute"):
        if hasattr(type(values), method):
            raise TypeError(f"{argument} is a lazy frame. Pass {argument}.{method}() instead.")
    return read_columnar(values)


def _from_xarray(values: Any, argument: str) -> tuple[Any, pd.Index | None]:
    dims, is_dataset = list(values.sizes), hasattr(values, "data_vars")
    if not 1 <= len(dims) <= (1 if is_dataset else 2):
        raise ValueError(
            f"{argument} has the dimensions {quoted(dims)}. Stack or select, so that one "
            "dimension runs over the rows, and the variables or a second one over the columns."
        )
    data = values.to_dataframe()[list(values.data_vars)] if is_dataset else values.to_pandas()
    return data, values.indexes.get(dims[0])


def _labels_of(columns: Mapping[Hashable, Any]) -> dict[Hashable, pd.Index]:
    """The row labels of those columns that have any."""
    labels = {}
    for name, column in columns.items():
        if isinstance(column, Mapping):
            labels[name] = pd.Index(list(column))
        elif isinstance(column, pd.Series):
            labels[name] = column.index
        elif container_of(column) == "xarray" and column.ndim == 1 and column.indexes:
            labels[name] = column.indexes[column.dims[0]]
    return labels


def _in_other_orders(labels: Mapping[Hashable, pd.Index]) -> list[Hashable]:
    """Name the first column and one whose row labels differ from it, or none if all agree."""
    names = list(labels)
    odd = [name for name in names[1:] if not labels[name].equals(labels[names[0]])]
    return [names[0], odd[0]] if odd else []


def _from_mapping(
    values: Mapping[Hashable, Any], argument: str
) -> tuple[pd.DataFrame, pd.Index | None]:
    labels = _labels_of(values)
    if (odd := _in_other_orders(labels)) and len(labels) < len(values):
        raise ValueError(
            f"The columns {quoted(odd)} of {argument} differ in their index, so it is unclear in "
            "which order those without one are. Give every column the same index, or pass "
            ".to_numpy() of each if the rows are in one order already."
        )
    columns = {}
    for name, column in values.items():
        if container_of(column) in _LIBRARIES and getattr(column, "ndim", 1) == 1:
            column = _read(column, argument)[0]
            column = column if name in labels else column.array
        columns[name] = column
    try:
        frame = pd.DataFrame(columns)
    except ValueError as error:
        raise ValueError(f"{argument} must hold columns of one length: {error}.") from error
    return frame, frame.index if labels else None


def _from_pandas(values: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    if isinstance(values, pd.Series):
        return without_arrow(values)
    if any(isinstance(dtype, pd.ArrowDtype) for dtype in set(values.dtypes.tolist())):
        values = values.copy(deep=False)
        for j in range(values.shape[1]):
            values.isetitem(j, without_arrow(values.iloc[:, j]).array)
    return values


def _read(values: Any, argument: str) -> tuple[Any, pd.Index | None]:
    """Return an array, a Series or a DataFrame, and the row labels if the container has any."""
    if isinstance(values, pd.DataFrame | pd.Series):
        return _from_pandas(values), values.index
    container = container_of(values)
    if container == "pandas":  # an index, or an array
        flat = values.to_flat_index() if isinstance(values, pd.MultiIndex) else values
        return _from_pandas(pd.Series(flat)), None
    if container == "sparse":
        size = " by ".join(f"{length:,}" for length in values.shape)
        cure = "Pass fewer rows or columns at a time, or use lasso or screen, which keep X sparse."
        require_memory(np.prod(values.shape, dtype=float), f"A dense {argument} of {size}", cure)
        return values.toarray(), None
    if container == "xarray":
        return _from_xarray(values, argument)
    if container in ("polars", "pyarrow") or hasattr(type(values), "columns"):
        return _from_columnar(values, argument)
    if isinstance(values, Mapping):
        return _from_mapping(values, argument)
    if getattr(getattr(values, "dtype", None), "names", None):
        return _from_mapping({name: values[name] for name in values.dtype.names}, argument)
    if isinstance(values, list) and values and all(isinstance(row, Mapping) for row in values):
        return pd.DataFrame(values), None
    rows = isinstance(values, list | tuple) and values and isinstance(values[0], pd.Series)
    if rows and (odd := _in_other_orders(_labels_of(dict(enumerate(values))))):
        raise ValueError(
            f"The rows {quoted(odd)} of {argument} differ in their labels. Pass "
            f"pandas.DataFrame({argument}), which matches them."
        )
    return _array(values, argument), None


def read_table(X: Any, y: Any = None, argument: str = "X") -> Table:
    """Read the features. ``y`` only tells which dimension of an xarray runs over the rows."""
    container = container_of(X)
    if container == "xarray" == container_of(y) and getattr(X, "ndim", 0) == 2:
        X = X.transpose() if tuple(y.dims) == X.dims[1:] else X
    data, index = _read(X, argument)
    if data.ndim not in (1, 2):
        got = f"an array of shape {data.shape}" if data.ndim else f"a {type(X).__name__}"
        raise ValueError(
            f"{argument} must be a matrix or a data frame in memory, one row per observation and "
            f"one column per feature, got {got}. Load or reshape it to (rows, columns)."
        )
    if data.ndim == 1:
        data = data.to_frame() if isinstance(data, pd.Series) else data[:, None]
    if data.shape[1] == 0:
        raise ValueError(f"{argument} has no columns. Give at least one.")
    if isinstance(data, np.ndarray):
        names = tuple(range(data.shape[1]))
        return Table(data if is_real(data.dtype) else pd.DataFrame(data), names, container)
    refuse_repeated_names(names := tuple(data.columns.tolist()), argument)
    stored = [name for name in names if isinstance(name, str) and _STORED_INDEX.fullmatch(name)]
    if 0 < len(stored) < len(names):
        data = data.set_index(stored)
        names, index = tuple(data.columns.tolist()), data.index if index is None else index
    realigned = isinstance(X, Mapping) and bool(_in_other_orders(_labels_of(X)))
    dtypes, frame = set(data.dtypes.tolist()), None
    if all(map(is_real, dtypes)):
        frame, data = data, data.to_numpy(dtype=None if len(dtypes) == 1 else float)
    return Table(data, names, container, index, frame, realigned)


def read_vector(
    values: Any, argument: str, cure: str = ""
) -> tuple[Any, Hashable, pd.Index | None]:
    """Read one column as an array or a Series, and return it with its name and its row labels."""
    data, index = _read(values, argument)
    if data.ndim == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data[:, 0]
    elif data.ndim == 2 and data.shape[0] == 1 and container_of(values) == "sparse":
        data = data[0]
    if data.ndim != 1:
        raise ValueError(
            f"{argument} must be one column of values, of shape (n,) or (n, 1), got shape "
            f"{data.shape}. Pass a single column. {cure}".strip()
        )
    return data, plain(getattr(data, "name", None)), index


def familiar(values: Any, argument: str) -> Any:
    """Convert a vector of xarray, polars or Arrow to a Series if labelled, or else to an array."""
    foreign = container_of(values) in ("xarray", "polars", "pyarrow")
    if not foreign or len(getattr(values, "shape", (0,))) != 1:
        return values
    column, _, index = read_vector(values, argument)
    return np.asarray(column) if index is None else column


def plain(value: Any) -> Any:
    """Convert a NumPy scalar to its Python counterpart, and leave anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def as_index(names: Any) -> pd.Index:
    """Make an index in which a tuple is one name, and not the levels of a MultiIndex."""
    return pd.Index(names, tupleize_cols=False)


def is_default(index: pd.Index) -> bool:
    """Whether the labels are the positions."""
    return bool(index.equals(pd.RangeIndex(len(index))))


def axis_labels(values: Any) -> list[pd.Index | None]:
    """Return the labels of each axis, or an empty list if the container has none."""
    container = container_of(values)
    if container == "xarray" and hasattr(values, "dims"):
        return [values.indexes.get(dim) for dim in values.dims]
    if container in ("polars", "pyarrow") and hasattr(values, "columns"):
        return [None, as_index(read_table(values).names)]
    return list(getattr(values, "axes", ())) if container == "pandas" else []


def refuse_other_order(index: pd.Index | None, wanted: pd.Index | None, what: str) -> None:
    """Refuse the same labels in another order, where values are paired by position."""
    if index is None or wanted is None or index.equals(wanted):
        return
    if len(index) == len(wanted) and set(index) == set(wanted):
        raise ValueError(
            f"The labels of {what} are in another order than {quoted(wanted[:5].tolist())}..., "
            "and would be paired by position. Put them in that order, as with .loc, or pass an "
            "array if the positions are right."
        )


def read_only(array: np.ndarray) -> np.ndarray:
    """Forbid writing to this array, and return it."""
    array.flags.writeable = False
    return array


def as_floats(values: Any) -> Array:
    """Return a copy as floats, or a single NaN, which callers refuse, if these are no numbers."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
