"""The group lasso on the data that it saw, solved again whenever those change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.events.groups import Arc
from pm_selective.events.line_search import LineSearch
from pm_selective.numerics.solvers import group_lasso
from pm_selective.numerics.solvers.glm import NoMinimum
from pm_selective.rules._core.grouped import GroupedData

# With more columns, their cross-products take more than 32 MB, and working sets do better.
_MOST_IN_GRAM = 2000


@dataclass(frozen=True, eq=False)
class GroupProblem:
    """``penalties`` are on the scale of sums, for the orthonormal bases.

    ``follows_residuals`` says that they are in proportion to the residuals on all columns.
    """

    data: GroupedData
    penalties: Array
    follows_residuals: bool = False

    @cached_property
    def _gram(self) -> Array:
        return self.data.blocks.basis.T @ self.data.blocks.basis

    def solve(self, change: Array | float = 0.0, factor: float = 1.0) -> tuple[Array, float]:
        """The coefficients of the bases and the intercept, at a multiple of the penalties.

        Every run starts from 0, so that where solutions tie, the data alone choose one.
        """
        data, blocks, penalties = self.data, self.data.blocks, factor * self.penalties
        if data.likelihood.is_linear and blocks.starts[-1] <= _MOST_IN_GRAM:
            score, likelihood = (data.y + change) @ blocks.basis, data.likelihood
            shift = np.sum(likelihood.unit * (data.noise + change)) / likelihood.total_weight
            point = group_lasso.solve(
                self._gram, score, np.zeros(len(score)), blocks.starts, penalties
            )
            return point, likelihood.null_intercept + likelihood.intercept * float(shift)
        return group_lasso.solve_glm(data.seen(change).loss, blocks, penalties)

    def active(self, coefficients: Array) -> Indices:
        """The groups that are selected."""
        blocks = self.data.blocks
        forced = (self.penalties == 0) & (blocks.ranks > 0)
        return np.flatnonzero((blocks.sums(np.abs(coefficients)) > 0) | forced)

    @cached_property
    def solution(self) -> tuple[Array, float]:
        """On the observed data."""
        return self.solve()

    @cached_property
    def selected(self) -> Indices:
        """The groups in the `solution`."""
        return self.active(self.solution[0])

    def _repeats(self, change: Array, factor: float = 1.0) -> bool:
        try:
            return np.array_equal(self.active(self.solve(change, factor)[0]), self.selected)
        except NoMinimum:  # far along a line, the scores are beyond those of any response
            return False

    def search(self) -> LineSearch:
        """See `GroupRule`."""
        return LineSearch(self._repeats, True)

    def on_arc(self, arc: Arc) -> Array:
        """See `GroupRule`."""
        return arc.intervals(
            lambda change, share: self._repeats(change, share if self.follows_residuals else 1.0)
        )
