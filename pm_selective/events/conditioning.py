"""What inference conditions on. One object gives the event of a table, and that of the response.

There are five kinds. A plain `Conditioning` holds the outcomes of linear queries. `UnseenRows`
holds all the rows that selection saw. `OwnRegions` holds, for each estimate, only that it was
selected. `reruns.Reruns` holds an outcome that is known only by running the rule again.
`controls.Controls` holds nothing, as double selection needs no conditioning.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, warn
from pm_selective.events.event import Event
from pm_selective.events.query import Query
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.response import USE_EXACT, ResponseEvent, response_event
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import Constraints, TruncatedGaussian
from pm_selective.events.univariate import UnivariateLaws, selected_by_region
from pm_selective.numerics import linear


class Estimand(NamedTuple):
    """What the user asks about. ``fit`` estimates it on some rows, or with None on all.

    ``name`` is the user's word for it, such as "selected"; None for columns or contrasts.
    """

    name: str | None
    fit: Callable[[Indices | None], Target]


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The outcomes of some queries of the data, each with noise of its own.

    Attributes
    ----------
    unseen_rows
        The rows that no query saw, if every query was made on a split.
    carving_problem
        Why a query's split cannot be taken for normal noise; None if it can.
    """

    queries: tuple[Query, ...]
    unseen_rows: Indices | None = None
    carving_problem: str | None = None

    def chosen(self, values: np.ndarray) -> np.ndarray:
        """Return those of the entries, one for each of the model's columns, that a rule chose."""
        return values

    def event(self, estimand: Estimand) -> Event:
        """Return the distribution of the estimates, given what is held."""
        if self.unseen_rows is not None:
            on_unseen_rows = partial(estimand.fit, self.unseen_rows)
            return QueryEvent(estimand.fit(None), self.queries, on_unseen_rows)
        if problem := self.carving_problem:
            warn(
                f"The intervals may be too short: {problem}. Use another split beside other noise."
            )
        return QueryEvent(estimand.fit(None), self.queries)

    def response_event(
        self, design: Design, selected: Indices, follows_sigma: bool
    ) -> ResponseEvent:
        """Return what is held, as a function of the whole response, for a model's likelihood."""
        return response_event(self.queries, design, selected, follows_sigma)

    def modelled_rows(self, what: str, *, can_carve: bool) -> Indices | None:
        """Return the rows to which the likelihood of ``what`` is confined, or None for all.

        A distribution that ``can_carve`` uses the rows that a split showed to selection too.
        """
        if can_carve or self.unseen_rows is None:
            return None
        rows = self._some_unseen_rows()
        warn(
            f"After a Split, the likelihood of {what} is that of the {len(rows)} unseen rows "
            f"given the others, which is exact but leaves out what remains in the seen rows. Noise "
            "in place of the Split would use all rows, for a normal or a count response."
        )
        return rows

    def _some_unseen_rows(self) -> Indices:
        if self.unseen_rows is None or len(self.unseen_rows) == 0:
            raise UnsupportedError("its stages together saw every row, and none is left")
        return self.unseen_rows

    def require_joinable(self, joiner: str) -> None:
        """Refuse if this cannot be a stage beside others, which ``joiner`` would make it."""

    @property
    def limitation(self) -> str | None:
        """What a guarantee has to add about how the event is known."""
        return None

    @property
    def noise_residuals(self) -> Array | None:
        """The residuals that shaped any stage's noise."""
        found = (query.noise.residuals for query in self.queries if query.noise is not None)
        return next((each for each in found if each is not None), None)


def conditioning_on(queries: Sequence[Query], n: int, carving_problem: str | None) -> Conditioning:
    """Condition on these queries of n rows; on the seen rows, if the queries cannot be carved."""
    seen = [query.noise.seen_rows for query in queries if query.noise is not None]
    splits = [rows for rows in seen if rows is not None]
    if not splits or len(splits) < len(queries):
        return Conditioning(tuple(queries), None, carving_problem)
    unseen = np.setdiff1d(np.arange(n), np.concatenate(splits))
    carves = not carving_problem and not all(query.is_opaque for query in queries)
    return (Conditioning if carves else UnseenRows)(tuple(queries), unseen, carving_problem)


class UnseenRows(Conditioning):
    """All the rows that selection saw are held, as after an arbitrary selector on a split."""

    def event(self, estimand: Estimand) -> Event:
        on_unseen_rows = partial(estimand.fit, self.unseen_rows)
        event = _UnseenRowsEvent(estimand.fit(None), self.queries, on_unseen_rows)
        event.carving_problem = self.carving_problem
        return event

    def modelled_rows(self, what: str, *, can_carve: bool) -> Indices:
        return self._some_unseen_rows()


class _UnseenRowsEvent(QueryEvent):
    """After arbitrary selectors or DUPLEX, the likelihood is that of the rows that were not seen.

    The estimates stay those on all rows. Given the seen rows they move with the unseen rows' by
    the ratio of the two covariances, which is their distribution here: no split is taken for normal
    noise.
    """

    carving_problem: str | None = None

    def _require_known_outcome(self) -> None:
        super()._require_known_outcome()
        raise UnsupportedError(self.carving_problem)

    def truncated_gaussian(self) -> TruncatedGaussian:
        assert self._on_unseen_rows is not None
        target, unseen = self._target, self._on_unseen_rows()
        if linear.cholesky(unseen.cov) is None:
            raise UnsupportedError("it needs estimates that are not linearly dependent")
        none = np.empty(0)
        uncut = Constraints(
            none, np.empty((0, len(target.names))), np.empty((0, 0)), none, none, ()
        )
        return TruncatedGaussian.of(
            target, uncut, unseen.cov - target.cov, target.estimate - unseen.estimate
        )


@dataclass(frozen=True, eq=False)
class SelectionRegions:
    """Each selected estimate was kept because it, plus noise, lay within or outside bounds.

    All in the data's own units, one entry per selected feature. ``noise_scale`` is 0 without noise.
    """

    lower: Array
    upper: Array
    outside: bool
    noise_scale: Array | float = 0.0
    noise_draw: Array | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnRegions(Conditioning):
    """Each estimate is given only that it was selected itself, whatever became of the others."""

    regions: SelectionRegions

    def event(self, estimand: Estimand) -> Event:
        if estimand.name != "full":
            raise UnsupportedError(
                "A selection that conditions on each variable alone supports only the full target, "
                'and has no event for the intercept. Leave it out, and pass target="full".'
            )
        return _OwnRegionEvent(estimand.fit(None), self.regions)

    def response_event(self, design: Design, selected: Indices, follows_sigma: bool) -> NoReturn:
        raise UnsupportedError(f"each estimate has an event of its own. {USE_EXACT}")

    def require_joinable(self, joiner: str) -> NoReturn:
        raise ValueError(
            'A selection with condition_on="variable" cannot be followed by another, or joined '
            f"with one, as {joiner} would do. Leave condition_on out."
        )


class _OwnRegionEvent(Event):
    """The estimates are dependent, and each is given only that it was selected itself."""

    def __init__(self, target: Target, regions: SelectionRegions) -> None:
        super().__init__(target.names, target.estimate, np.sqrt(target.cov.diagonal()))
        self._cov, self.regions = target.cov, regions

    @property
    def cov(self) -> Array:
        return self._cov

    def univariate_laws(self) -> UnivariateLaws:
        regions = self.regions
        return selected_by_region(
            self.estimate, self.std_error, regions.lower, regions.upper, regions.outside
        )
