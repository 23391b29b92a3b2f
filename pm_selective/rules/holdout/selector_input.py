"""The data as a user's selector gets them: copies, in the user's own container and units."""

from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import read_table
from pm_selective.data.design import Design
from pm_selective.data.row_arguments import ROW_ARGUMENTS
from pm_selective.data.scaling import ROUNDING


def _values(design: Design, rows: Indices, columns: Indices, given: tuple[Any, Any]) -> Array:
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


def hand_over(
    design: Design, rows: Indices, columns: Indices, response: Array, given: tuple[Any, Any]
) -> tuple[Any, Any]:
    """These rows and columns, and their response. ``given`` is the ``X`` and ``y`` passed."""
    if response.ndim == 2:
        X = hand_over(design, rows, columns, response[:, 0], given)[0]
        times = np.empty(len(rows), dtype=[("event", bool), ("time", float)])
        times["time"], times["event"] = response.T
        return X, times
    values, container = _values(design, rows, columns, given), design.container
    names, y_name = [design.names[j] for j in columns], design.response_name
    if not design.family.is_linear and not np.any(response % 1):
        response = response.astype(np.int64)
    if container == "pandas":
        index = design.frame(columns[:0]).index[rows]
        X = pd.DataFrame(values, index=index, columns=pd.Index(names, tupleize_cols=False))
        return X, pd.Series(response, index=index, name=y_name)
    if container == "polars":
        import polars as pl

        X = pl.DataFrame(values, schema=list(map(str, names)), orient="row")
        return X, pl.Series("" if y_name is None else str(y_name), response)
    if container == "pyarrow":
        import pyarrow as pa

        return pa.table(list(values.T.copy()), names=list(map(str, names))), pa.array(response)
    if container == "xarray":
        import xarray as xr

        coords = {"feature": pd.Index(names, tupleize_cols=False)}
        return xr.DataArray(values, coords, ("row", "feature")), xr.DataArray(response, dims="row")
    if container == "sparse":
        from scipy import sparse

        return sparse.csr_array(values), response
    return values, response


def row_arguments(design: Design, rows: Indices) -> dict[str, np.ndarray]:
    """Copies for these rows, under the names of the rules' arguments."""
    weights = design.weights
    if weights is not None and design.trials is not None:
        weights = weights / design.trials
    offset = None if design.family.is_linear else design.offset
    every = zip(ROW_ARGUMENTS, (weights, offset, design.trials, design.clusters), strict=True)
    return {name: values[rows] for name, values in every if values is not None}
