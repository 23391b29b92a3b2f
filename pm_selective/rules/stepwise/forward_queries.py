"""The event of a forward path, in three forms. For least squares each is exact."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.box_partition import cell_around
from pm_selective.rules._core.queries import inequalities, positive, require_room
from pm_selective.rules.stepwise.forward import ForwardPath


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
        """Of the first steps; by default of all, and of the stop."""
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
    """With fresh noise at each step: one query each, which holds the rivals' noisy scores."""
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
    """With noise on the rows: a box of the polyhedron, in each step's lead over the next entrant.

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
