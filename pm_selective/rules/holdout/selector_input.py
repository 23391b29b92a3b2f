"""The data as a user's selector gets them: copies, in the user's own container and units."""

from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import read_table
from pm_selective.data.design import Design
from pm_selective.data.row_arguments import ROW_ARGUMENTS
from pm_selective.data.scaling import ROUNDING


def given_values(design: Design, rows: Indices, columns: Indices, given: tuple[Any, Any]) -> Array:
    """Bit for bit as given, where that is at hand: undoing the scaling leaves rounding errors."""
    X, y = given[::-1] if isinstance(given[0], str) else given
    values = np.empty((len(rows), len(columns)))
    derived = np.ones(len(columns), dtype=bool)
    if not isinstance(X, Design):
        table = read_table(X, y)
        data, as_given = table.data, design._in_use(np.arange(design.n_given))[rows]
        is_array = isinstance(data, np.ndarray)
        kinds = [data.dtype.kind] * data.shape[1] if is_array else [d.kind for d in data.dtypes]
        places = {name: j for j, name in enumerate(table.names) if kinds[j] in "biuf"}
        sources = np.array([places.get(design.names[j], -1) for j in columns])
        derived = sources < 0
        block = np.ix_(as_given, sources[~derived])
        values[:, ~derived] = data[block] if is_array else data.iloc[as_given, sources[~derived]]
    rebuilt = design.frame(columns[derived]).to_numpy()[rows]
    is_zero = np.abs(rebuilt) <= 4 * ROUNDING * np.abs(design.center[columns[derived]])
    values[:, derived] = np.where(is_zero, 0.0, rebuilt)
    return values


def features_for(design: Design, rows: Indices, columns: Indices, values: Array) -> Any:
    """The `given_values` of these rows and columns, in the user's container."""
    names, container = [design.names[j] for j in columns], design.container
    if container == "pandas":
        labels = pd.Index(names, tupleize_cols=False)
        return pd.DataFrame(values, index=row_index(design, rows), columns=labels)
    if container == "polars":
        import polars as pl

        return pl.DataFrame(values, schema=list(map(str, names)), orient="row")
    if container == "pyarrow":
        import pyarrow as pa

        return pa.table(list(values.T.copy()), names=list(map(str, names)))
    if container == "xarray":
        import xarray as xr

        coords = {"feature": pd.Index(names, tupleize_cols=False)}
        return xr.DataArray(values, coords, ("row", "feature"))
    if container == "sparse":
        from scipy import sparse

        return sparse.csr_array(values)
    return values


def row_index(design: Design, rows: Indices) -> pd.Index | None:
    """The labels of these rows, if the user's container is pandas."""
    return design.frame(rows[:0]).index[rows] if design.container == "pandas" else None


def response_for(design: Design, response: Array, index: pd.Index | None) -> Any:
    """The response of the rows with this `row_index`, in the user's container."""
    response = design.family.decode(response)
    if response.dtype.names:  # no other container holds a structured array
        return response
    name, container = design.response_name, design.container
    if container == "pandas":
        return pd.Series(response, index=index, name=name)
    if container == "polars":
        import polars as pl

        return pl.Series("" if name is None else str(name), response)
    if container == "pyarrow":
        import pyarrow as pa

        return pa.array(response)
    if container == "xarray":
        import xarray as xr

        return xr.DataArray(response, dims="row")
    return response


def row_arguments(design: Design, rows: Indices) -> dict[str, np.ndarray]:
    """Copies for these rows, under the names of the rules' arguments."""
    weights = design.weights
    if weights is not None and design.trials is not None:
        weights = weights / design.trials
    offset = design.family.without_offset(design.response, design.offset)[1]
    every = zip(ROW_ARGUMENTS, (weights, offset, design.trials, design.clusters), strict=True)
    return {name: values[rows] for name, values in every if values is not None}
