"""The steps of forward selection, by Gram-Schmidt."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.linear import column_norms

# A column with less than this share of its length left lies in the span of those that entered.
SPENT = 1e-6
# Columns whose cosine is within this of 1 would bring the same model.
_PARALLEL = 1e-10


@dataclass(frozen=True, eq=False)
class Step:
    """One query of the columns that can still enter, each less its fit on those that did.

    Attributes
    ----------
    columns, norms
        Their positions, and the length that is left of each.
    scores
        What the rule saw: the response's coordinate along each, plus the ``noise``. Its square
        is the fall in the residual sum of squares.
    best
        The index in ``columns`` of the largest absolute score.
    """

    columns: Indices
    norms: Array
    scores: Array
    noise: Array
    best: int

    @property
    def column(self) -> int:
        """The position of the best column."""
        return int(self.columns[self.best])

    @property
    def sign(self) -> float:
        """The sign of its score."""
        return -1.0 if self.scores[self.best] < 0 else 1.0

    @property
    def size(self) -> float:
        """Its absolute score."""
        return float(abs(self.scores[self.best]))

    @property
    def others(self) -> Indices:
        """The indices in ``columns`` of its rivals."""
        return np.delete(np.arange(len(self.columns)), self.best)


@dataclass(frozen=True, eq=False)
class ForwardPath:
    """k steps that were taken, and the one that the criterion refused, if any.

    Attributes
    ----------
    coordinates
        (k, p): ``U'X``, for the orthonormal ``U`` whose columns are the directions that entered,
        each signed as its score.
    gradients
        Where the scores are not linear in the response: the `loadings`, in place of those that
        follow from the coordinates.
    """

    steps: list[Step]
    refused: Step | None
    coordinates: Array
    gradients: list[Array] | None = None

    def first(self, count: int) -> "ForwardPath":
        """The path, had it been told to stop after this many steps."""
        return replace(
            self,
            steps=self.steps[:count],
            refused=None,
            coordinates=self.coordinates[:count],
            gradients=self.gradients and self.gradients[:count],
        )

    @property
    def stages(self) -> list[Step]:
        """The steps, followed by the refused one."""
        return self.steps if self.refused is None else [*self.steps, self.refused]

    @property
    def order(self) -> Indices:
        """The positions of the columns, in their order of entry."""
        return np.array([step.column for step in self.steps], dtype=np.intp)

    @property
    def sizes(self) -> Array:
        """The absolute scores with which they entered."""
        return np.array([step.size for step in self.steps])

    @property
    def coefficients(self) -> Array:
        """Of least squares on the columns that entered, and 0 for the others."""
        coefficients = np.zeros(self.coordinates.shape[1])
        coefficients[self.order] = np.linalg.solve(self.coordinates[:, self.order], self.sizes)
        return coefficients

    def basis(self, X: Array) -> Array:
        """``U``; after a split, the same combinations of the columns on all rows."""
        order = self.order
        return np.linalg.solve(self.coordinates[:, order].T, X[:, order].T).T

    def loadings(self, X: Array) -> Iterator[Array]:
        """For each of the `stages`, the derivatives of its scores in the response."""
        if self.gradients is not None:
            yield from self.gradients
            return
        basis, left = self.basis(X), X
        for index, step in enumerate(self.stages):
            if index:
                left = left - np.outer(basis[:, index - 1], self.coordinates[index - 1])
            yield left[:, step.columns] / step.norms


def best_step(
    left: Array, products: Array, least: Array, noise: Callable[[int], Array] | None
) -> Step | None:
    """Among what is ``left`` of the columns, given its products with the response.

    None if no column is longer than its ``least``.
    """
    norms = column_norms(left)
    columns = np.flatnonzero(norms > least)
    if len(columns) == 0:
        return None
    norms = norms[columns]
    added = np.zeros(len(columns)) if noise is None else noise(len(columns))
    scores = products[columns] / norms + added
    best = int(np.argmax(np.abs(scores)))
    if noise is None:
        # Parallel columns tie whatever the response is. The first stands for them all.
        cosines = (left[:, columns[best]] @ left)[columns] / (norms * norms[best])
        ties = np.flatnonzero(np.abs(cosines) > 1 - _PARALLEL)
        keep, best = np.delete(np.arange(len(columns)), ties[1:]), int(ties[0])
        columns, norms, scores, added = columns[keep], norms[keep], scores[keep], added[keep]
    return Step(columns, norms, scores, added, best)


def walk(
    X: Array, y: Array, most: int, threshold: float, noise: Callable[[int], Array] | None = None
) -> ForwardPath:
    """Take up to ``most`` steps, while the best absolute score reaches the threshold.

    ``noise(count)`` is added to the scores of each step.
    """
    left, least = np.array(X), SPENT * column_norms(X)
    steps: list[Step] = []
    coordinates, refused = [], None
    while len(steps) < most:
        if (step := best_step(left, y @ left, least, noise)) is None:
            break
        if step.size < threshold:
            refused = step
            break
        direction = step.sign * left[:, step.column] / step.norms[step.best]
        coordinates.append(direction @ left)
        left -= np.outer(direction, coordinates[-1])
        left[:, step.column] = 0.0
        steps.append(step)
    return ForwardPath(steps, refused, np.reshape(coordinates, (len(steps), X.shape[1])))
