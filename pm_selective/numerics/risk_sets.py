"""Sums over the nested risk sets of a survival study, each in time linear in the rows.

From the last time to the first, the rows fall into blocks: those censored since an event time, then
those with an event at it. A risk set is then all blocks up to one. Each event is one term of the
partial likelihood; with ties, Efron's terms count a falling share of the event's own block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.numerics.clusters import Labels, cluster_sums
from pm_selective.numerics.compile import kernel, plain
from pm_selective.numerics.solvers.information import Information, by_row


def _before(sums: Array) -> Array:
    """Return, for each block, the total over the earlier ones."""
    totals = np.zeros(sums.shape)
    np.cumsum(sums[:-1], axis=0, out=totals[1:])
    return totals


def _after(sums: Array) -> Array:
    return _before(sums[::-1])[::-1]


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


@kernel
def _rooted(columns: Array, blocks: Labels, by_rows: Array, inverses: Array, out: Array) -> None:
    """Each row's deviation from its block's mean, plus its share of the block's contrast."""
    means, contrasts = np.empty(inverses.shape[1]), np.empty(inverses.shape[1])
    for j in range(len(columns)):
        for block in range(len(means)):
            means[block] = 0.0
        for i in range(len(blocks)):
            means[blocks[i]] += by_rows[0, i] * columns[j, i]
        before = 0.0
        for block in range(len(means)):
            total = means[block]
            means[block] = total * inverses[0, block]
            contrasts[block] = means[block] - before * inverses[1, block]
            before += total
        for i in range(len(blocks)):
            inside = by_rows[1, i] * columns[j, i] - by_rows[2, i] * means[blocks[i]]
            out[j, i] = inside + by_rows[3, i] * contrasts[blocks[i]]


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The risk sets, held as each row's block, and each term's row and share of its own block."""

    blocks: Labels
    events: Labels
    shares: Array

    @classmethod
    def of(cls, time: Array, event: NDArray[np.bool_], efron: bool) -> Self:
        """Build the risk sets. A row that is censored at an event's time is at risk then."""
        times = np.unique(time[event])
        later = len(times) - np.searchsorted(times, time, side="right")
        blocks = np.unique(2 * later + event, return_inverse=True)[1]
        events = np.flatnonzero(event)[np.argsort(blocks[event], kind="stable")]
        own = blocks[events]
        rank = np.arange(len(own)) - np.searchsorted(own, own)
        return cls(blocks, events, 1.0 - efron * rank / np.bincount(own)[own])

    @cached_property
    def _own(self) -> Labels:
        return self.blocks[self.events]

    def per_block(self, terms: Array) -> Array:
        """Each block's total over its own terms."""
        sums = np.zeros((self.blocks.max() + 1, *terms.shape[1:]))
        if len(terms):
            sums[: self._own[-1] + 1] = cluster_sums(terms, self._own)
        return sums

    def among_ties(self, terms: Array) -> Array:
        """Return, for each term, the mean over the terms of its block."""
        ties = np.bincount(self._own)[self._own].astype(float)
        return self.per_block(terms)[self._own] / by_row(ties, terms)

    def totals(self, values: Array) -> Array:
        """Return, for each term, the sum of the rows' values over its risk set."""
        sums = cluster_sums(values, self.blocks)
        return _before(sums)[self._own] + by_row(self.shares, values) * sums[self._own]

    def accumulated(self, terms: Array) -> Array:
        """Sum for each row the terms in which it is at risk. This transposes `totals`."""
        own = self.per_block(by_row(self.shares, terms) * terms)
        return (_after(self.per_block(terms)) + own)[self.blocks]

    def information(self, risk: Array, weights: Array, unit: Array) -> "RiskSetInformation":
        """The sum over the terms of ``weights`` times the covariance in their risk sets."""
        sums, totals = cluster_sums(risk, self.blocks), self.totals(risk)
        before, hazards = _before(sums), weights / totals
        later = _after(self.per_block(hazards))
        within = later + self.per_block(hazards * self.shares)
        across = later / (before + sums) + self.per_block(hazards * self.shares / totals)
        return RiskSetInformation(self.blocks, risk, within, across * before * sums, unit)


@dataclass(frozen=True, eq=False)
class RiskSetInformation(Information):
    """The information of a partial likelihood, with a square root that is as cheap to apply.

    A risk set's sum of squares is that within its blocks, plus one contrast for each block: its
    mean less that of all earlier ones. ``within`` and ``between`` weigh these, over all terms.
    """

    blocks: Labels
    risk: Array
    within: Array
    between: Array
    unit: Array
    constant: Array | None = None

    @cached_property
    def diagonal(self) -> Array:  # type: ignore[override]
        return np.maximum(self._inside**2 / self.unit**2, 1e-100)

    @cached_property
    def _sums(self) -> Array:
        return cluster_sums(self.risk, self.blocks)

    @cached_property
    def _inside(self) -> Array:
        return np.sqrt(self.risk * self.within[self.blocks])

    @cached_property
    def _across(self) -> Array:
        return np.sqrt(self.risk * (self.between / self._sums)[self.blocks])

    def _total(self, weights: Array, X: Array) -> Array:
        return cluster_sums(by_row(weights, X) * X, self.blocks)

    def _deal(self, weights: Array, per_block: Array) -> Array:
        return by_row(weights, per_block) * per_block[self.blocks]

    @cached_property
    def _root_parts(self) -> tuple[Array, Array]:
        by_rows = [self.risk / self.unit, self._inside / self.unit, self._inside, self._across]
        return np.array(by_rows), np.array([1 / self._sums, _inverse(_before(self._sums))])

    def root_times(self, X: Array) -> Array:
        columns = plain(np.atleast_2d(np.asarray(X).T))
        rooted = np.empty(columns.shape)
        _rooted(columns, self.blocks.astype(np.uintp), *self._root_parts, rooted)
        return rooted.T.reshape(X.shape)

    def root_solve(self, rooted: Array) -> Array:
        contrasts = self._total(self._across, rooted) * by_row(_inverse(self.between), rooted)
        steps = by_row(self._sums / np.cumsum(self._sums), rooted) * contrasts
        inside = by_row(_inverse(self._inside), rooted) * (
            rooted - self._deal(self._across, contrasts)
        )
        return by_row(self.unit, rooted) * (inside + (_before(steps) + contrasts)[self.blocks])

    def colour(self, draws: Array) -> Array:
        contrasts = self._total(self._across, draws)
        own = (contrasts - self._total(self._inside, draws)) / by_row(self._sums, draws)
        later = _after(contrasts * by_row(_inverse(_before(self._sums)), draws))
        inside = by_row(self._inside / self.unit, draws) * draws
        return inside + self._deal(self.risk / self.unit, own - later)

    def whiten(self, scores: Array) -> Array:
        totals, sums = self._total(self.unit, scores), by_row(self._sums, scores)
        before = by_row(_before(self._sums), scores)
        contrasts = (before * totals - sums * _before(totals)) / (before + sums)
        inside = by_row(self.unit, scores) * scores - self._deal(self.risk, totals / sums)
        across = self._deal(self._across, contrasts * by_row(_inverse(self.between), scores))
        return by_row(_inverse(self._inside), scores) * inside + across
