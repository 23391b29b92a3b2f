"""The steps of forward selection among groups of columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pm_selective._typing import Array, Indices
from pm_selective.numerics.linear import column_norms
from pm_selective.rules._core.grouped import GroupedData
from pm_selective.rules.stepwise.score_steps import Fit

# Groups whose criteria differ by less than this share of the largest gain are tied.
_TIED = 1e-10


@dataclass(frozen=True)
class GroupCriterion:
    """``RSS + price·variance·df``; without a variance, ``RSS·exp(price·df / n)``."""

    price: float
    variance: float | None
    n: int

    def factors(self, ranks: Indices) -> Array:
        """What multiplies the RSS."""
        return np.ones(len(ranks)) if self.variance else np.exp(self.price * ranks / self.n)

    def costs(self, ranks: Indices) -> Array:
        """What is added to it."""
        return self.price * (self.variance or 0.0) * ranks.astype(float)

    def score(self, squares: Array, ranks: Indices) -> Array:
        """On the scale of a deviance."""
        fits = squares / self.variance if self.variance else self.n * np.log(squares / self.n)
        return fits + self.price * ranks


class GroupStep(NamedTuple):
    """The groups beside those that entered.

    Attributes
    ----------
    whitening, ranks
        As in `Blocks.whitening`.
    gain, best
        The fall in the RSS, or the score statistic, of the group that the criterion prefers.
    is_taken
        False if the criterion stopped the steps here.
    """

    whitening: sparse.csr_array
    ranks: Indices
    gain: float
    best: int
    is_taken: bool

    @property
    def rank(self) -> int:
        """What the best group adds."""
        return int(self.ranks[self.best])

    def entering(self, columns: slice) -> Array:
        """What turns the best group's columns into the orthonormal directions that it adds."""
        block = self.whitening[columns, columns].toarray()
        return block[:, block.any(axis=0)]


def walk(
    data: GroupedData,
    criterion: GroupCriterion,
    steps: int | None,
    change: Array | float = 0.0,
    order: Sequence[int] | None = None,
) -> Iterator[GroupStep]:
    """Up to this many steps; for None, until one does not pay. ``order`` dictates the groups."""
    blocks, linear, taken = data.blocks, data.likelihood.is_linear, 0
    size = blocks.basis.shape[1]
    left, residual, squares = blocks.basis, data.y + change, np.ones(size)
    model, start = np.empty((len(left), 0)), None
    while steps is None or taken < steps:
        if linear:
            products, total = residual @ left, float(residual @ residual)
        else:
            fit = Fit(data.likelihood, data.seen(change), blocks.basis, model, start)
            left, products, total, squares = fit.left, fit.products, 0.0, fit.lengths**2
            start = fit.solution
        whitening, ranks = blocks.whitening(left, squares)
        if not ranks.any():
            return
        gains, factors = blocks.sums((products @ whitening) ** 2), criterion.factors(ranks)
        rises = (factors - 1.0) * total - factors * gains + criterion.costs(ranks)
        rises[ranks == 0] = np.inf
        best = (
            np.argmax(rises <= rises.min() + _TIED * gains.max()) if order is None else order[taken]
        )
        is_taken = steps is not None or rises[best] < 0
        yield (step := GroupStep(whitening, ranks, float(gains[best]), int(best), bool(is_taken)))
        if not is_taken:
            return
        columns, taken = blocks.columns(step.best), taken + 1
        if linear:
            directions = left[:, columns] @ step.entering(columns)
            left = left - directions @ (directions.T @ left)
            residual = residual - directions @ (residual @ directions)
        else:
            added = blocks.basis[:, columns] @ step.entering(columns)
            model = np.hstack([model, added / column_norms(added)])
