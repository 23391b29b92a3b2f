"""Where forward selection among groups repeats its steps.

In least squares each comparison of two groups is a quadratic inequality in the response (Loftus and
Taylor 2015), and the sets are exact. In the other families the steps are run again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.events.groups import Arc
from pm_selective.events.line_search import LineSearch, Search
from pm_selective.events.query import Query
from pm_selective.numerics import level_sets
from pm_selective.numerics.linear import column_norms
from pm_selective.rules._core.grouped import GroupedData
from pm_selective.rules.stepwise.group_steps import GroupCriterion, GroupStep, walk


@dataclass(frozen=True, eq=False)
class GroupPath:
    """A number of ``steps``, or None for the criterion to stop them.

    ``is_ordered`` says whether inference conditions on their order, or only on the groups.
    """

    data: GroupedData
    criterion: GroupCriterion
    steps: int | None
    query: Query
    is_ordered: bool = True

    is_exact: ClassVar[bool] = True

    @cached_property
    def stages(self) -> list[GroupStep]:
        """The steps, followed by any that was refused."""
        return list(walk(self.data, self.criterion, self.steps))

    @property
    def order(self) -> Indices:
        """The groups that entered."""
        return np.array([step.best for step in self.stages if step.is_taken], dtype=np.intp)

    def queries(self, steps: int) -> list[Query]:
        """The opaque one, however many steps."""
        return [self.query]

    def search(self, steps: int | None = None) -> Search:
        """For the whole outcome, or for the order of the first steps."""
        path = self if steps is None else replace(self, is_ordered=True)
        if steps is not None:
            vars(path)["stages"] = self.stages[:steps]
        if path.is_ordered and self.data.likelihood.is_linear:
            return path
        return LineSearch(path._repeats, True)

    def _repeats(self, change: Array) -> bool:
        """The rerun ends as soon as it departs from the outcome."""
        order, count = self.order.tolist(), 0
        for step in walk(self.data, self.criterion, self.steps, change):
            if not step.is_taken:
                break
            if step.best not in (order[count : count + 1] if self.is_ordered else order):
                return False
            count += 1
            if count == len(self.stages):
                break
        return count == len(order)

    @cached_property
    def _entered(self) -> tuple[Array, Array]:
        """An orthonormal basis of the model in the order of entry, and its products with all."""
        blocks = self.data.blocks
        parts = [np.empty((len(blocks.basis), 0))]
        for step in self.stages:
            columns = blocks.columns(step.best)
            parts.append(blocks.basis[:, columns] @ step.entering(columns))
        basis = np.linalg.qr(np.hstack(parts))[0]
        return basis, blocks.basis.T @ basis

    def _forms(self, vectors: Array, first: Indices, second: Indices) -> tuple[Array, Array]:
        """Each inequality as ``F(y, y) + constant ≥ 0``: F at these pairs of vectors, one a column.

        The first vector is about the response.
        """
        blocks, (basis, products) = self.data.blocks, self._entered
        scores, along = blocks.basis.T @ vectors, basis.T @ vectors
        outside, lengths = vectors - basis @ along, column_norms(vectors)
        last = np.einsum("ij,ij->j", outside[:, first], outside[:, second])
        forms, constants, rank = [np.empty((0, len(first)))], [np.empty(0)], 0
        for step in self.stages:
            total = last + np.sum(along[rank:, first] * along[rank:, second], axis=0)
            whitened = step.whitening.T @ (scores - products[:, :rank] @ along[:rank])
            gains = blocks.sums(whitened[:, first] * whitened[:, second])
            # To stop is one more candidate, which adds nothing.
            ranks, gains = np.append(step.ranks, 0), np.vstack([gains, np.zeros(len(first))])
            factors, costs = self.criterion.factors(ranks), self.criterion.costs(ranks)
            rivals = np.append(step.ranks > 0, self.steps is None)
            best = step.best if step.is_taken else -1
            rises = np.outer(factors - 1.0, total) - factors[:, None] * gains
            form = rises[rivals] - rises[best]
            # Groups that bring the same model tie whatever the response is, up to rounding.
            lengths[0] = np.hypot(np.linalg.norm(outside[:, 0]), np.linalg.norm(along[rank:, 0]))
            form[np.abs(form) < 1e-11 * lengths[first] * lengths[second]] = 0.0
            forms.append(form)
            constants.append(costs[rivals] - costs[best])
            rank += step.rank
        return np.vstack(forms), np.concatenate(constants)

    def intervals(self, directions: Array, steps: Array) -> list[Array]:
        """As `LineSearch.intervals`, but exact: the grid of steps is not needed."""
        own = np.arange(1, directions.shape[1] + 1)
        pairs = np.concatenate([[0], 0 * own, own]), np.concatenate([[0], own, own])
        forms, constants = self._forms(np.column_stack([self.data.y, directions]), *pairs)
        # Data can tie too. The observed response then counts as just inside.
        room = np.maximum(forms[:, 0] + constants, 1e-13 * np.abs(forms[:, 0]).max(initial=0.0))
        return [level_sets.on_line(room, forms[:, j], forms[:, j + len(own)]) for j in own]

    def repeats(self, directions: Array, steps: Sequence[Array]) -> list[NDArray[np.bool_]]:
        """As `LineSearch.repeats`."""
        found = zip(self.intervals(directions, np.empty(0)), steps, strict=True)
        return [(np.searchsorted(ends.ravel(), own) % 2 == 1) | (own == 0) for ends, own in found]

    def on_arc(self, arc: Arc) -> Array:
        """See `GroupRule`."""
        if not self.is_ordered:
            return arc.intervals(lambda change, _: self._repeats(change))
        vectors = arc.axes + np.outer(self.data.y, [1.0, 0.0, 0.0])
        # The response itself goes first, for the scale of rounding errors.
        pairs = np.indices((3, 3)).reshape(2, -1) + 1
        forms, constants = self._forms(np.column_stack([self.data.y, vectors]), *pairs)
        forms[:, 0] += constants
        return level_sets.on_arc(forms.reshape(-1, 3, 3))
