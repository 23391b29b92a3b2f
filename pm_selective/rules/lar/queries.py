"""The event of a least angle path. It is linear in the score, and exact."""

from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Query, Slack
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.box_partition import cell_around
from pm_selective.rules._core.queries import inequalities, positive, require_room
from pm_selective.rules.lar.path import ROUNDING, AnglePath


@dataclass(frozen=True, eq=False)
class AngleEvent:
    """A path among the columns of ``span``; ``scale`` is a score's standard deviation."""

    path: AnglePath
    span: Span
    noise: Noise | None
    scale: float

    def queries(self, steps: int) -> list[Query]:
        """Of the first steps."""
        path = self.path.first(steps)
        return [_polyhedron(path, self.span) if self.noise is None else self._box(path)]

    def _box(self, path: AnglePath) -> Query:
        """The variables are the gaps between the knots; the other columns' last scores are held.

        That leaves an orthant, but for the columns whose scores move faster than the level. Where
        there are such, inference conditions on a cell of what is left.
        """
        X, rest = self.span.matrix, path.rests[-1]
        bounds = [_bounds(path, index) for index in reversed(range(len(path.order)))]
        floors, ceilings = [each[0] for each in bounds], [each[1] for each in bounds]
        variables = cell_around(path.gaps, floors, self.scale, ceilings)
        preimage = X[:, path.order] @ path.directions
        others = np.setdiff1d(np.arange(len(rest)), path.order)
        # The cell depends on the held scores, so they have no room to move.
        slack = Slack(others, rest[others], rest[others], rest[others])
        return Query(self.span, X.T @ preimage, variables, self.noise, slack, preimage)


def _bounds(path: AnglePath, index: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The floors and ceilings of one gap, given the later ones: no rival passed its knot."""
    rivals = path.candidates[index].copy()
    rivals[path.order[index]] = False
    rest, rates = path.rests[-1, rivals], path.rates[index + 1 :, rivals].T
    offsets, rates = np.concatenate([rest, -rest]), 1.0 - np.vstack([rates, -rates])
    rates[np.abs(rates) < ROUNDING] = 0.0
    # A rival that keeps within the next knot, and is slower than the level, keeps within this one.
    later = path.candidates[index + 1 : index + 2, rivals].any(axis=0)
    slower, faster = (rates[:, 0] > 0) & ~np.tile(later, 2), rates[:, 0] < 0
    floor, ceiling = (
        np.column_stack([offsets[rows], -rates[rows, 1:]]) / np.abs(rates[rows, :1])
        for rows in (slower, faster)
    )
    floor = np.vstack([np.zeros(floor.shape[1]), floor])
    return (floor[:, 0], floor[:, 1:]), (ceiling[:, 0], ceiling[:, 1:])


def _polyhedron(path: AnglePath, span: Span) -> Query:
    """Without noise, as in Tibshirani, Taylor, Lockhart and Tibshirani (2016).

    After the first step it holds each candidate's sign, which makes its own knot linear.
    """
    left, count = np.array(span.matrix), len(path.order)
    cure = "Use ResponseNoise, or take fewer steps."
    require_room(2 * len(left) * int(path.candidates.sum()), count, left.shape[1], cure)
    columns, values = [np.empty((len(left), 0))], [np.empty(0)]
    for index, best in enumerate(path.order):
        rest, rate, live = path.rests[index], path.rates[index], path.candidates[index]
        knot = left[:, [best]] / (path.signs[index] - rate[best])
        sides = np.where((rest[live] < 0) & (index > 0), -1.0, 1.0)
        signed, sizes, room = left[:, live] * sides, rest[live] * sides, 1.0 - sides * rate[live]
        columns += [knot * room - signed, signed if index else knot + signed]
        values += [path.knots[index] * room - sizes, sizes if index else path.knots[0] + sizes]
        direction = left[:, best] / path.coordinates[index, best]
        left -= np.outer(direction, path.coordinates[index])
    loadings = np.hstack(columns)
    # An entrant's constraint against itself, or against a column that always ties with it, is void.
    keep = column_norms(loadings) > 1e-9 * span.norms.min(initial=np.inf)
    return inequalities(loadings[:, keep], positive(np.concatenate(values)[keep]), None)
