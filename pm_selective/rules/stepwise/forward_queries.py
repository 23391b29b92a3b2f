"""The event of a forward path, in three forms. Each is linear in the response, and exact."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.queries import inequalities, positive
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.rules.stepwise.box_partition import cell_around
from pm_selective.rules.stepwise.forward import ForwardPath

# A gigabyte of loadings.
_MOST_ENTRIES = 2**27


def _require_room(path: ForwardPath, X: Array, copies: int) -> None:
    entries = copies * len(X) * sum(len(step.columns) for step in path.stages)
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"The event of {len(path.steps)} steps among {X.shape[1]} columns would take "
            f"{entries / 2**27:.1f} GB with this randomization. Use ResponseNoise or Split, or "
            'take fewer steps with steps= or criterion="bic".'
        )


def polyhedron(path: ForwardPath, X: Array, threshold: float) -> Query:
    """Without noise: each entering score beat its rivals and the threshold; no later one did."""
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
    return inequalities(np.hstack(columns), positive(np.concatenate(values)), None)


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


def box(path: ForwardPath, randomized: RandomizedData, threshold: float) -> Query:
    """With noise on the rows: a box of the polyhedron, in each step's lead over the next entrant.

    As for the lasso, the other columns' scores at the final fit are held. What is left of the
    polyhedron is an orthant in the leads if the columns are orthogonal; in general inference
    conditions on a cell of it.
    """
    span, order, count = randomized.context.span, path.order, len(path.steps)
    sizes = np.array([step.size for step in path.steps])
    rest = randomized.score - sizes @ path.coordinates
    rest[order] = 0.0
    to_leads = np.eye(count)
    for index, following in enumerate(path.steps[1:]):
        along = following.sign * path.coordinates[index : index + 2, following.column]
        to_leads[index, index : index + 2] -= along / np.hypot(*along)
    from_leads = np.linalg.inv(to_leads)
    floors = _floors(path, from_leads, rest, threshold)
    variables = cell_around(to_leads @ sizes, floors, randomized.context.sigma)

    coefficients = np.zeros(len(rest))
    coefficients[order] = np.linalg.solve(path.coordinates[:, order], sizes)
    preimage = path.basis(span.matrix) @ from_leads
    others = np.setdiff1d(np.arange(len(rest)), order)
    # The cell depends on the held scores, so they have no room to move.
    slack = Slack(others, rest[others], rest[others], rest[others])
    noise = randomized.noise(coefficients)
    return Query(span, span.matrix.T @ preimage, variables, noise, slack, preimage)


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
