"""The lasso and its table for a few responses on a prepared design."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import read_vector
from pm_selective.data.design import Design
from pm_selective.events.build import build_event
from pm_selective.inference.table import make_request, run, table_columns
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection
from pm_selective.studies.engine import attempt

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
    """What `Selection.summary` holds, without the cost of a DataFrame."""
    event = build_event(selection._record, target)
    request = make_request(event, **summary)
    method, result = run(event, method, request)
    return method, list(event.names), table_columns(event, result, request)


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a worker needs.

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
