"""The event of a target under a list of queries."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError, warn
from pm_selective.events.density import SelectiveDensity
from pm_selective.events.event import BoxForm, Event, HeldOutEstimates
from pm_selective.events.query import Query, require_few_constraints
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import Block, Constraints, TruncatedGaussian, block_of
from pm_selective.events.univariate import (
    Standardization,
    TruncationLimits,
    UnivariateLaws,
    soft_truncated,
)
from pm_selective.numerics import linear


def require_normal_noise(queries: tuple[Query, ...]) -> None:
    """Refuse if any query's noise has another distribution."""
    for query in queries:
        if query.noise is not None and query.noise.distribution != "normal":
            raise UnsupportedError(
                f"it needs normal noise, and the noise was {query.noise.distribution}"
            )


class QueryEvent(Event):
    """See `Event`. ``on_unseen_rows`` fits the target on rows that no query saw."""

    def __init__(
        self,
        target: Target,
        queries: tuple[Query, ...],
        on_unseen_rows: Callable[[], Target] | None = None,
    ) -> None:
        super().__init__(target.names, target.estimate, np.sqrt(target.cov.diagonal()))
        self._target, self._queries, self._on_unseen_rows = target, queries, on_unseen_rows
        self._variance, self.is_determined = target.cov.diagonal(), target.is_determined
        self._block_cache: dict[tuple[int, bool], Block | None] = {}

    @property
    def cov(self) -> Array:
        return self._target.cov

    def base(self) -> tuple[Event, Array | None]:
        base = self._target.base
        return self if base is None else QueryEvent(base, self._queries), self._target.contrasts

    def density(self) -> SelectiveDensity:
        self._require_known_outcome()
        if all(query.noise is None for query in self._queries):
            self._require_noise()
        return SelectiveDensity(self._target, self._queries, self._block)

    def _block(self, index: int, loose: bool = False) -> Block | None:
        query = self._queries[index]
        if (key := (index, loose and query.has_loose_slack)) not in self._block_cache:
            self._block_cache[key] = block_of(query, self._target, key[1])
        return self._block_cache[key]

    def _require_known_outcome(self) -> None:
        if all(query.is_opaque for query in self._queries):
            raise UnsupportedError(
                "it needs the selection event, and that of an arbitrary selector is not known"
            )

    def _require_noise(self) -> None:
        if any(query.noise is None for query in self._queries):
            raise UnsupportedError("it needs a randomized selection, and this one was not")

    def box(self, *, limited: bool = False) -> BoxForm:
        if limited:
            require_few_constraints(self._queries)
        require_normal_noise(self._queries)
        self._require_known_outcome()
        self._require_noise()
        blocks = self._blocks(loose=True)
        return BoxForm(blocks, self._axes(blocks))

    def _blocks(self, *, loose: bool) -> list[Block]:
        if any(query.frees_slack for query in self._queries):
            require_few_constraints(self._queries)  # before a matrix of that size is built
        blocks = [self._block(index, loose) for index in range(len(self._queries))]
        if any(block is None for block in blocks):
            raise UnsupportedError(
                "it needs an event in the form of a box, and this one is not: the noise cannot "
                "move each constraint on its own, as with ResponseNoise or Split on dependent "
                "columns (GradientNoise can), or more constraints than dimensions"
            )
        return [block for block in blocks if block is not None]

    def _axes(self, blocks: list[Block]) -> Standardization:
        zeros = np.zeros(len(self._variance))
        rest = sum((block.rest.diagonal() for block in blocks), zeros)
        pull = sum((block.pull for block in blocks), zeros)
        return Standardization.given(
            self.estimate, self._variance, rest / self._variance**2, pull / self._variance
        )

    def univariate_laws(self) -> UnivariateLaws:
        return self._soft_truncated

    @cached_property
    def _soft_truncated(self) -> UnivariateLaws:
        require_normal_noise(self._queries)
        self._require_known_outcome()
        variance = self._variance
        blocks, hard, soft = [], [], []
        precision, pull = np.zeros(len(variance)), np.zeros(len(variance))
        for index, query in enumerate(self._queries):
            block = None if query.noise is None or query.frees_slack else self._block(index)
            if block is not None:
                # The variables move along the one direction in which the estimate moves their mean.
                slope = block.slope / variance
                weighted = block.precision @ slope
                precision += np.einsum("ij,ij->j", slope, weighted)
                pull += (block.box.value - block.centre) @ weighted
                soft.append(TruncationLimits.within(block.box, slope))
                blocks.append(block)
                continue
            # The score moves with the estimate, and every constraint has to hold.
            room = TruncationLimits.within(query.constraints, query.slopes(self._target) / variance)
            if query.noise is None:
                hard.append(room)
            else:
                whitened = query.whitened_covariance(self._target) / variance
                precision += linear.column_norms(whitened) ** 2
                pull += query.noise.draw @ whitened
                soft.append(room)
        size = len(variance)
        return soft_truncated(
            self._axes(blocks),
            TruncationLimits.common(hard, size),
            TruncationLimits.common(soft, size),
            precision,
            pull,
        )

    def loose_gaussian(self, most: float = np.inf) -> TruncatedGaussian:
        count = sum(len(query.room()[0]) for query in self._queries if query.has_loose_slack)
        if count > most:
            warn(
                f"This method integrates out the scores of at most {most} columns that a screen "
                f"passed over, and there are {count}. It holds them fixed, which is valid, but on "
                'correlated columns makes the intervals long. Use "sov" or "approx_mle"; or, in a '
                "new analysis of Gaussian data, randomization=pms.ResponseNoise(0.8)."
            )
        return self._gaussian(loose=True) if 0 < count <= most else self.truncated_gaussian()

    def truncated_gaussian(self) -> TruncatedGaussian:
        return self._gaussian(loose=False)

    def _gaussian(self, *, loose: bool) -> TruncatedGaussian:
        require_normal_noise(self._queries)
        if linear.cholesky(self._target.cov) is None:
            raise UnsupportedError("it needs estimates that are not linearly dependent")
        size = len(self._variance)
        if all(query.noise is None for query in self._queries):
            return TruncatedGaussian.of(
                self._target, self._hard_truncation(), np.zeros((size, size)), np.zeros(size)
            )
        if any(query.noise is None for query in self._queries):
            raise UnsupportedError("it needs all stages randomized or none, and these are mixed")
        blocks = self._blocks(loose=loose)
        rest, pull = (
            np.sum([b.rest for b in blocks], axis=0),
            np.sum([b.pull for b in blocks], axis=0),
        )
        return TruncatedGaussian.of(self._target, Constraints.stacked(blocks), rest, pull)

    def _hard_truncation(self) -> Constraints:
        """Return the constraints that the target moves without noise, if they are independent."""
        value, lower, upper = map(
            np.concatenate, zip(*(q.constraints for q in self._queries), strict=True)
        )
        slope = np.vstack([query.slopes(self._target) for query in self._queries])
        keep = np.any(slope != 0, axis=1) & (np.isfinite(lower) | np.isfinite(upper))
        slope = slope[keep]
        cov = (
            slope @ linear.inverse(self._target.cov) @ slope.T
            if len(slope) <= slope.shape[1]
            else None
        )
        if cov is None or linear.cholesky(cov) is None:
            raise UnsupportedError(
                f"without randomization it needs the event to be a box, and here {len(slope)} "
                f"dependent constraints bear on {slope.shape[1]} estimates. A plain lasso has "
                "a box for the selected target and no ridge"
            )
        scale = np.sqrt(cov.diagonal())
        value, lower, upper = (values[keep] / scale for values in (value, lower, upper))
        return Constraints(value, slope / scale[:, None], None, lower, upper, (len(value),))

    def held_out(self) -> HeldOutEstimates:
        if self._on_unseen_rows is not None:
            target = self._on_unseen_rows()
            std_error, rows = np.full(len(target.names), np.inf), target.supported
            if target.is_determined:
                std_error[rows] = np.sqrt(target.cov.diagonal()[rows])
            own = target.degrees_of_freedom  # finite if these rows estimate their own scale
            freedom = own if own < np.inf else self.degrees_of_freedom
            return HeldOutEstimates(target.estimate, std_error, freedom)
        require_normal_noise(self._queries)
        estimate, variance = self.estimate.copy(), self._variance.copy()
        for query in self._queries:
            if query.noise is None:
                return super().held_out()
            # Taking this multiple of the noise away leaves the estimate uncorrelated with S + w.
            whitened = query.whitened_covariance(self._target)
            estimate -= query.noise.draw @ whitened
            variance += linear.column_norms(whitened) ** 2
        return HeldOutEstimates(estimate, np.sqrt(variance), self.degrees_of_freedom)
