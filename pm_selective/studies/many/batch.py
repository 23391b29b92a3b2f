"""The lasso and its table for a few responses on a prepared design."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import (
    container_of,
    read_table,
    read_vector,
    refuse_repeated_names,
)
from pm_selective.data.design import Design
from pm_selective.data.rows import check_index
from pm_selective.events.build import build_event
from pm_selective.inference.table import make_request, run, table_columns
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection
from pm_selective.studies.engine import attempt

_BLOCK_ENTRIES = 2**20  # one read covers several chunks, as a Dask array's reads are slow

COLUMNS = (
    "estimate",
    "lower",
    "upper",
    "p_value",
    "naive_estimate",
    "naive_std_error",
    "std_error",
    "mc_error",
)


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
        """Copy each column, so that its layout in memory does not depend on the source."""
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
        """Yield these spans in chunks of up to ``size`` columns, each with its first position."""
        width = size * max(1, _BLOCK_ENTRIES // (self.source.shape[0] * size))
        for span in spans:
            for start in span[::width]:
                block = self._read(start, min(start + width, span.stop))
                for offset in range(0, len(block), size):
                    yield start + offset, block[offset : offset + size]


class Batch(NamedTuple):
    """The results for consecutive responses, from position ``start`` on, as plain values.

    ``sizes`` counts each response's rows of ``features`` (positions among `Analysis.labels`) and
    ``values`` (over `COLUMNS`). ``failures`` and ``warnings`` pair a position with a message.
    """

    start: int
    sizes: Indices
    features: Indices
    values: Array
    failures: list[tuple[int, str]]
    warnings: list[tuple[int, str]]

    @property
    def span(self) -> range:
        """The positions of its responses."""
        return range(self.start, self.start + len(self.sizes))


def tabulate(
    selection: Selection, method: str, target: Any, summary: Mapping[str, Any]
) -> tuple[str, list[Hashable], dict[str, Array]]:
    """Return the method, names and columns of `Selection.summary`, without a costly DataFrame."""
    event = build_event(selection._record, target)
    request = make_request(event, **summary)
    method, result = run(event, method, request)
    return method, list(event.names), table_columns(event, result, request)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The analysis of a chunk of responses, with all that a worker needs to run it.

    Attributes
    ----------
    X
        The features as given, for responses with missing values of their own; None if those are
        not to be dropped.
    usual_method
        What ``method`` stands for, unless a response needs another.
    labels
        Every name that a row of a table can have.
    """

    design: Design
    X: Any
    arguments: dict[str, Any]
    method: str
    usual_method: str
    target: Any
    summary: dict[str, Any]
    labels: tuple[Hashable, ...]
    seed: int

    @cached_property
    def _codes(self) -> dict[Hashable, int]:
        return {label: code for code, label in enumerate(self.labels)}

    def _one(self, position: int, y: Any) -> tuple[str, list[int], Array]:
        y = y if isinstance(y, np.ndarray) else pd.Series(y, index=self.design._index)
        gaps = self.design._in_use(np.asarray(pd.isna(read_vector(y, "y")[0])))
        if gaps.any() and self.X is None:
            raise ValueError(
                f"The response has missing values (NaN): {gaps.sum()} of {len(gaps)}. Pass "
                'missing="drop" to leave out those rows for this response alone.'
            )
        seed = np.random.SeedSequence(self.seed, spawn_key=(position,))
        features = self.X if gaps.any() else self.design
        selection = lasso(features, y, **self.arguments, random_seed=seed)
        method, names, columns = tabulate(selection, self.method, self.target, self.summary)
        values = np.full((len(names), len(COLUMNS)), np.nan)
        for name, column in columns.items():
            values[:, COLUMNS.index(name)] = column
        return method, [self._codes[name] for name in names], values

    def __call__(self, chunk: tuple[int, list[Any]]) -> Batch:
        start, responses = chunk
        sizes, features = np.zeros(len(responses), dtype=np.intp), []
        values, failures, warnings = [np.empty((0, len(COLUMNS)))], [], []
        for position, y in enumerate(responses, start):
            result, failure, messages = attempt(self._one, position, y)
            warnings += [(position, message) for message in messages]
            if result is None:
                failures.append((position, str(failure)))
                continue
            method, codes, rows = result
            if codes and method != self.usual_method:
                warnings.append((position, f'"auto" used the method {method!r}.'))
            sizes[position - start] = len(codes)
            features += codes
            values.append(rows)
        return Batch(
            start, sizes, np.array(features, dtype=np.intp), np.vstack(values), failures, warnings
        )
