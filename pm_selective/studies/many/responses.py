"""Many responses, read a few columns at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pm_selective.data.containers import container_of, read_table, refuse_repeated_names
from pm_selective.data.rows import check_index

_BLOCK_ENTRIES = 2**20  # one read covers several chunks, as a Dask array's reads are slow


@dataclass(frozen=True, eq=False)
class Responses:
    """A matrix that can be sliced, in memory or not, with one name for each column."""

    source: Any
    names: pd.Index
    row_labels: pd.Index | None

    @classmethod
    def of(cls, Y: Any, n_rows: int, index: pd.Index | None) -> "Responses":
        """Check ``Y`` against the rows of ``X``, without reading its values."""
        container, names, labels = container_of(Y), None, None
        if container == "xarray" and getattr(Y, "ndim", 0) == 2:
            labels, names = (Y.indexes.get(dim) for dim in Y.dims)
            Y = Y.variable
        elif isinstance(Y, pd.DataFrame):
            labels, names = Y.index, Y.columns
        elif container == "sparse":
            Y = Y.tocsc()
        elif container != "pandas" and (container != "numpy" or hasattr(type(Y), "columns")):
            table = read_table(Y, argument="Y")
            Y, names, labels = table.data, table.names, table.index
        shape: Any = getattr(Y, "shape", ())
        if len(shape) != 2 or shape[0] != n_rows or not shape[1] > 0:
            raise ValueError(
                f"Y must have the {n_rows} rows of X and one column for each response, got shape "
                f"{shape}. Transpose it if its rows are the responses; for one response, use lasso."
            )
        check_index(labels, index, "Y")
        names = list(range(shape[1]) if names is None else names)
        refuse_repeated_names(names, "Y")
        return cls(Y, pd.Index(names, tupleize_cols=False), labels)

    def __len__(self) -> int:
        return len(self.names)

    def _read(self, start: int, stop: int) -> list[Any]:
        """Each column as a copy of its own, so that its layout does not depend on the source."""
        if isinstance(self.source, pd.DataFrame):
            columns = (self.source.iloc[:, j] for j in range(start, stop))
            return [
                each.to_numpy(copy=True) if isinstance(each.dtype, np.dtype) else each.array.copy()
                for each in columns
            ]
        block = self.source[:, start:stop]
        block = block.toarray() if container_of(block) == "sparse" else block
        block = block.compute() if hasattr(block, "compute") else block
        block = block if isinstance(block, np.ma.MaskedArray) else np.asarray(block)
        return [column.copy() for column in block.T]

    def chunks(self, spans: Iterable[range], size: int) -> Iterator[tuple[int, list[Any]]]:
        """The position of the first, and up to ``size`` columns, over these spans of positions."""
        width = size * max(1, _BLOCK_ENTRIES // (self.source.shape[0] * size))
        for span in spans:
            for start in span[::width]:
                block = self._read(start, min(start + width, span.stop))
                for offset in range(0, len(block), size):
                    yield start + offset, block[offset : offset + size]
