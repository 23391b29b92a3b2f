"""The sequential target of a path: each step's entrant in the model so far, given those steps.

Tibshirani, Taylor, Lockhart and Tibshirani (2016).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import linalg

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError
from pm_selective.events.conditioning import conditioning_on
from pm_selective.events.event import Event, HeldOutEstimates
from pm_selective.events.line_search import Search
from pm_selective.events.query import Query
from pm_selective.events.record import Record
from pm_selective.events.reruns import Reruns
from pm_selective.events.targets.refit import identified
from pm_selective.events.univariate import Standardization, UnivariateLaws


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A target of some selected columns' coefficients, in the fit on all the selected."""

    columns: Indices


class Path(Protocol):
    """What a rule keeps of its steps."""

    def queries(self, steps: int) -> list[Query]:
        """What the first steps say of the data."""


@runtime_checkable
class SearchedPath(Protocol):
    """A path whose queries are opaque."""

    def search(self, steps: int) -> Search:
        """Return the search that finds where the first steps repeat."""


@dataclass(frozen=True, eq=False)
class Entries:
    """A path, the design's columns that each step added, and the queries of earlier stages."""

    path: Path
    columns: tuple[Indices, ...]
    earlier: tuple[Query, ...]

    @classmethod
    def of(
        cls, path: Path, columns: Sequence[Indices] | Indices, earlier: Record | None
    ) -> "Entries":
        """Record the path of a rule that followed the selection ``earlier``."""
        return cls(path, tuple(columns), () if earlier is None else earlier.queries)

    def first(self, record: Record, steps: int) -> Record:
        """The record, had the rule stopped after this many steps."""
        kept = np.isin(record.selected, record.data.with_kept(np.concatenate(self.columns[:steps])))
        queries, whole = (*self.earlier, *self.path.queries(steps)), record.conditioning
        conditioning = conditioning_on(queries, record.data.n, whole.carving_problem)
        if isinstance(whole, Reruns) and isinstance(self.path, SearchedPath):
            conditioning = Reruns(queries, search=self.path.search(steps))
        return replace(
            record,
            conditioning=conditioning,
            selected=record.selected[kept],
            signs=record.signs[kept],
            signed=None if record.signed is None else record.signed[kept],
        )


class StackedEvent(Event):
    """Each block of estimates has an event of its own, and a method treats them one by one."""

    def __init__(self, parts: list[Event]) -> None:
        super().__init__(
            tuple(name for part in parts for name in part.names),
            np.concatenate([part.estimate for part in parts]),
            np.concatenate([part.std_error for part in parts]),
        )
        self.parts = parts
        self.promise = parts[0].promise
        self.degrees_of_freedom = parts[0].degrees_of_freedom
        self.caveats = tuple(dict.fromkeys(each for part in parts for each in part.caveats))

    @property
    def cov(self) -> Array:
        """In least squares, what a step adds is orthogonal to all the steps before it."""
        return np.asarray(linalg.block_diag(*(part.cov for part in self.parts)))

    def univariate_laws(self) -> UnivariateLaws:
        laws = [part.univariate_laws() for part in self.parts]
        axes = zip(*(vars(each.axes).values() for each in laws), strict=True)
        pieces: list[Array] = [
            each.pieces_of(row) for each in laws for row in range(len(each.limits))
        ]
        limits = np.vstack([each.limits for each in laws])
        return UnivariateLaws.of(Standardization(*map(np.concatenate, axes)), limits, pieces)

    def held_out(self) -> HeldOutEstimates:
        parts = [part.held_out() for part in self.parts]
        return HeldOutEstimates(
            np.concatenate([each.estimate for each in parts]),
            np.concatenate([each.std_error for each in parts]),
            min(each.degrees_of_freedom for each in parts),
        )


def sequential_event(record: Record, build: Callable[[Record, Coefficients], Event]) -> Event:
    """Stack the events of the steps, each of which ``build`` makes from a shorter record."""
    entries: Entries | None = record.details.get("entries")
    if entries is None:
        raise UnsupportedError(
            'target="sequential" needs the steps of lar or stepwise, as the last stage; files of '
            'release 0.1.0 hold none. Use target="selected", or select again.'
        )
    if not entries.columns:
        return build(record, Coefficients(record.selected))
    parts = []
    for count, added in enumerate(entries.columns, 1):
        shorter = identified(entries.first(record, count), announce=count == len(entries.columns))
        parts.append(build(shorter, Coefficients(np.intersect1d(added, shorter.selected))))
    return StackedEvent(parts)
