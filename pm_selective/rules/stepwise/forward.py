"""The steps of forward selection, by Gram-Schmidt."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.box_partition import cell_around
from pm_selective.rules._core.queries import inequalities, positive, require_room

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
        """The absolute score of the step's entrant."""
        return float(abs(self.scores[self.best]))

    @property
    def others(self) -> Indices:
        """The indices in ``columns`` of its rivals."""
        return np.delete(np.arange(len(self.columns)), self.best)


@dataclass(frozen=True, eq=False)
class ForwardPath:
    """A path holds the k steps that were taken, and any that the criterion refused.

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
        """The coefficients of least squares on the columns that entered, and 0 for the others."""
        coefficients = np.zeros(self.coordinates.shape[1])
        coefficients[self.order] = np.linalg.solve(self.coordinates[:, self.order], self.sizes)
        return coefficients

    def basis(self, X: Array) -> Array:
        """Return ``U``; after a split, the same combinations of the columns on all rows."""
        order = self.order
        return np.linalg.solve(self.coordinates[:, order].T, X[:, order].T).T

    def loadings(self, X: Array) -> Iterator[Array]:
        """Return for each of the `stages` the derivatives of its scores in the response."""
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
    """Choose among what is ``left`` of the columns, given its products with the response.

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


@dataclass(frozen=True, eq=False)
class ForwardEvent:
    """A path among the columns of ``span``, with what its queries need.

    Attributes
    ----------
    noise
        On the rows; or, yet to be drawn, that on each step's scores.
    score
        ``X'y`` as the steps saw it.
    """

    path: ForwardPath
    span: Span
    threshold: float
    noise: Noise | None
    score: Array
    sigma: float

    def queries(self, steps: int | None = None) -> list[Query]:
        """Return the queries of the first steps; by default those of all, and of the stop."""
        path, noise = self.path if steps is None else self.path.first(steps), self.noise
        if noise is not None and not noise.on_rows:
            if path.stages:
                return step_by_step(path, self.span.matrix, self.threshold, noise)
            noise = None
        if noise is None or path.gradients is not None:
            return [polyhedron(path, self.span.matrix, self.threshold, noise)]
        return [box(replace(self, path=path))]


def _require_room(path: ForwardPath, X: Array, copies: int) -> None:
    entries = copies * len(X) * sum(len(step.columns) for step in path.stages)
    cure = "Use ResponseNoise or Split, or take" if path.gradients is None else "Take"
    cure += ' fewer steps with steps= or criterion="bic".'
    require_room(entries, len(path.steps), X.shape[1], cure)


def polyhedron(path: ForwardPath, X: Array, threshold: float, noise: Noise | None) -> Query:
    """Each entering score beat its rivals and the threshold; no later one did."""
    _require_room(path, X, 2)
    columns, values = [np.empty((len(X), 0))], [np.empty(0)]
    for step, loadings in zip(path.stages, path.loadings(X), strict=True):
        if step is path.refused:
            columns += [loadings, -loadings]
            values += [threshold + step.scores, threshold - step.scores]
            continue
        best = step.sign * loadings[:, [step.best]]
        rivals, scores = loadings[:, step.others], step.scores[step.others]
        columns += [best, best + rivals, best - rivals]
        values += [np.array([step.size - threshold]), step.size + scores, step.size - scores]
    return inequalities(np.hstack(columns), positive(np.concatenate(values)), noise)


def step_by_step(path: ForwardPath, X: Array, threshold: float, noise: Noise) -> list[Query]:
    """Return one query a step, each with fresh noise, which holds the rivals' noisy scores."""
    _require_room(path, X, 1)
    queries = []
    for step, loadings in zip(path.stages, path.loadings(X), strict=True):
        count = len(step.columns)
        if step is path.refused:
            held, bound = np.arange(count), threshold
            directions, variables = np.empty((count, 0)), no_variables()
        else:
            held = step.others
            bound = np.abs(step.scores[held]).max(initial=threshold)
            directions = step.sign * np.eye(count, 1, -step.best)
            variables = Bounded(*np.array([[step.size], [bound], [np.inf]]))
        limit = np.full(len(held), bound)
        slack = Slack(held, step.scores[held], -limit, limit)
        drawn = replace(noise, draw=step.noise / noise.scale)
        queries.append(Query(Span(loadings), directions, variables, drawn, slack))
    return queries


def box(event: ForwardEvent) -> Query:
    """Return a box of the polyhedron, in each step's lead over the next, for noise on the rows.

    As for the lasso, the other columns' scores at the final fit are held. What is left of the
    polyhedron is an orthant in the leads if the columns are orthogonal; in general inference
    conditions on a cell of it.
    """
    path, span = event.path, event.span
    order, count, sizes = path.order, len(path.steps), path.sizes
    rest = event.score - sizes @ path.coordinates
    rest[order] = 0.0
    to_leads = np.eye(count)
    for index, following in enumerate(path.steps[1:]):
        along = following.sign * path.coordinates[index : index + 2, following.column]
        to_leads[index, index : index + 2] -= along / np.hypot(*along)
    from_leads = np.linalg.inv(to_leads)
    floors = _floors(path, from_leads, rest, event.threshold)
    variables = cell_around(to_leads @ sizes, floors, event.sigma)

    preimage = path.basis(span.matrix) @ from_leads
    others = np.setdiff1d(np.arange(len(rest)), order)
    # The cell depends on the held scores, so they have no room to move.
    slack = Slack(others, rest[others], rest[others], rest[others])
    return Query(span, span.matrix.T @ preimage, variables, event.noise, slack, preimage)


def _floors(
    path: ForwardPath, from_leads: Array, rest: Array, threshold: float
) -> Iterator[tuple[Array, Array]]:
    """Each step's inequalities as lower bounds on its lead, given the later ones; last first."""
    for index, step in reversed(list(enumerate(path.steps))):
        rivals, norms = step.columns[step.others], step.norms[step.others]
        sizes = from_leads[index:, index:]
        rates = (path.coordinates[index:, rivals] / norms).T @ sizes
        rates = sizes[0] - np.vstack([np.zeros(len(sizes)), rates, -rates])
        rates[:, 1:][np.abs(rates[:, 1:]) < 1e-11 * np.abs(sizes[:, 1:]).max(axis=0)] = 0.0
        offsets = np.concatenate([[threshold], rest[rivals] / norms, -rest[rivals] / norms])
        yield offsets / rates[:, 0], -rates[:, 1:] / rates[:, :1]
