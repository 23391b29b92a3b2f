"""Each library's container, read as a NumPy array or a pandas object. Nothing is judged here."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pm_selective.errors import quoted

_LIBRARIES = ("pandas", "polars", "pyarrow", "xarray")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns as given: a real matrix where all are plain numbers, or else a DataFrame."""

    data: Any
    names: tuple[Hashable, ...]
    container: str
    index: pd.Index | None = None

    def column(self, position: int) -> Any:
        """One column, as an array or a Series."""
        if isinstance(self.data, np.ndarray):
            return self.data[:, position]
        return self.data.iloc[:, position]

    def position(self, name: Any) -> int | None:
        """Where the column of this name is. Anything but a name of a column gives None."""
        if self.container in ("numpy", "sparse", "list") and isinstance(self.names[0], int):
            return None
        if not (isinstance(name, tuple) or pd.api.types.is_scalar(name)):
            return None
        if isinstance(name, tuple) and not all(map(pd.api.types.is_scalar, name)):
            return None
        return self.names.index(name) if name in self.names else None

    def without(self, position: int) -> "Table":
        """The other columns."""
        others = np.delete(np.arange(len(self.names)), position)
        names = self.names[:position] + self.names[position + 1 :]
        plain = isinstance(self.data, np.ndarray)
        data = self.data[:, others] if plain else self.data.iloc[:, others]
        return Table(data, names, self.container, self.index)


def is_real(dtype: Any) -> bool:
    """Whether this is one of NumPy's own boolean, integer or floating types."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def container_of(values: Any) -> str:
    """The kind of container, found without importing any library."""
    for kind in type(values).__mro__:
        if kind.__module__.startswith("scipy.sparse"):
            return "sparse"
        if (library := kind.__module__.partition(".")[0]) in _LIBRARIES:
            return library
    return "list" if isinstance(values, Sequence | Mapping) else "numpy"


def refuse_repeated_names(names: Sequence[Hashable], where: str = "X") -> None:
    """Names identify the rows of every result, so each must be used once."""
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


def _from_narwhals(series: Any) -> pd.Series:
    # Not ``to_pandas``, which needs pyarrow even for a polars column.
    import narwhals as nw

    dtype, name = series.dtype, series.name or None
    if dtype.is_numeric() or dtype == nw.Boolean:
        exact = not (dtype.is_decimal() or series.null_count())
        return pd.Series((series if exact else series.cast(nw.Float64)).to_numpy(), name=name)
    column = pd.Series(series.to_list(), dtype=object, name=name)
    if dtype == nw.Enum:
        return column.astype(pd.CategoricalDtype(dtype.categories))
    if dtype == nw.Categorical and getattr(series.to_native(), "type", None) is not None:
        return series.to_native().to_pandas().rename(name)  # Arrow keeps the levels' order
    return column.astype("category") if dtype == nw.Categorical else column


def _from_columnar(values: Any, argument: str) -> pd.DataFrame | pd.Series:
    import narwhals as nw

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
    wrapped = nw.from_native(values, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return _from_narwhals(wrapped)
    return pd.DataFrame({name: _from_narwhals(wrapped[name]) for name in wrapped.columns})


def _from_xarray(values: Any, argument: str) -> tuple[Any, pd.Index | None]:
    dims, is_dataset = list(values.sizes), hasattr(values, "data_vars")
    if not 1 <= len(dims) <= (1 if is_dataset else 2):
        raise ValueError(
            f"{argument} has the dimensions {quoted(dims)}. Stack or select, so that one "
            "dimension runs over the rows, and the variables or a second one over the columns."
        )
    data = values.to_dataframe()[list(values.data_vars)] if is_dataset else values.to_pandas()
    return data, values.indexes.get(dims[0])


def _read(values: Any, argument: str) -> tuple[Any, pd.Index | None]:
    """An array, a Series or a DataFrame, and the row labels if the container has any."""
    if isinstance(values, pd.DataFrame | pd.Series):
        return values, values.index
    container = container_of(values)
    if container == "pandas":
        return pd.Series(values), None
    if container == "sparse":
        return values.toarray(), None
    if container == "xarray":
        return _from_xarray(values, argument)
    if container in ("polars", "pyarrow") or hasattr(type(values), "columns"):
        return _from_columnar(values, argument), None
    if isinstance(values, Mapping) or getattr(getattr(values, "dtype", None), "names", None):
        try:
            frame = pd.DataFrame(values)
        except ValueError as error:
            raise ValueError(f"{argument} must hold columns of one length: {error}.") from error
        labelled = isinstance(values, Mapping) and any(
            isinstance(column, pd.Series) for column in values.values()
        )
        return frame, frame.index if labelled else None
    return _array(values, argument), None


def read_table(X: Any, y: Any = None, argument: str = "X") -> Table:
    """The features. ``y`` only tells which dimension of an xarray runs over the rows."""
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
    names = tuple(data.columns.tolist())
    refuse_repeated_names(names, argument)
    dtypes = set(data.dtypes.tolist())
    if all(map(is_real, dtypes)):
        data = data.to_numpy(dtype=None if len(dtypes) == 1 else float)
    return Table(data, names, container, index)


def read_vector(values: Any, argument: str) -> tuple[Any, Hashable, pd.Index | None]:
    """One column as an array or a Series, its name, and its row labels."""
    data, index = _read(values, argument)
    if data.ndim == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data[:, 0]
    elif data.ndim == 2 and data.shape[0] == 1 and container_of(values) == "sparse":
        data = data[0]
    if data.ndim != 1:
        raise ValueError(
            f"{argument} must be one column of values, of shape (n,) or (n, 1), got shape "
            f"{data.shape}. Pass a single column."
        )
    return data, plain(getattr(data, "name", None)), index


def plain(value: Any) -> Any:
    """A NumPy scalar as its Python counterpart, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value
