"""Least angle regression (Efron, Hastie, Johnstone and Tibshirani 2004).

After step i, at the level λ, the columns' scores are ``rests[i + 1] + λ·rates[i + 1]``: ``±λ`` for
those that entered, and less for the others. At the next knot one more gets there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.errors import check_count
from pm_selective.events.query import Query, Slack
from pm_selective.events.sequential import Entries
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.choice import RandomizationArgument
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.box_partition import cell_around
from pm_selective.rules._core.context import Context, begin
from pm_selective.rules._core.queries import inequalities, positive, require_room, require_steps
from pm_selective.rules._core.randomized_data import randomize
from pm_selective.selection import Selection

# A column with less than this share of its length left lies in the span of those that entered.
_SPENT = 1e-6
# Knots that differ by less than this share are tied, and one below it of the first is 0.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class AnglePath:
    """A path of k steps among p columns.

    Attributes
    ----------
    order, signs, knots
        Each step's column, the sign of its score, and that score's size.
    candidates
        (k, p): the columns that could enter at each step.
    rests, rates
        (k + 1, p): before each step and after the last, the scores at the least squares fit on
        the columns that entered, and their slopes in the level.
    coordinates
        (k, p): ``U'X``, for an orthonormal ``U`` whose first columns span the first entrants.
    """

    order: Indices
    signs: Array
    knots: Array
    candidates: NDArray[np.bool_]
    rests: Array
    rates: Array
    coordinates: Array

    def first(self, count: int) -> "AnglePath":
        """The path, had it stopped after this many steps."""
        steps = (part[:count] for part in (self.order, self.signs, self.knots, self.candidates))
        after = self.rests[: count + 1], self.rates[: count + 1]
        return AnglePath(*steps, *after, self.coordinates[:count])  # type: ignore[call-arg, arg-type]

    @property
    def gaps(self) -> Array:
        """The distances from each knot to the next, and from the last to 0."""
        return self.knots - np.append(self.knots[1:], 0.0)[: len(self.knots)]

    @property
    def directions(self) -> Array:
        """Column i of this (k, k) matrix says how the coefficients grow after step i as λ falls."""
        factor = self.coordinates[:, self.order]
        along = np.linalg.solve(factor.T, self.signs)
        return np.linalg.solve(factor, np.triu(np.tile(along[:, None], len(along))))

    @property
    def coefficients(self) -> Array:
        """The coefficients of least squares on the columns that entered, and 0 for the others."""
        coefficients = np.zeros(self.rests.shape[1])
        coefficients[self.order] = self.directions @ self.gaps
        return coefficients


def walk(X: Array, score: Array, most: int) -> AnglePath:
    """Take up to ``most`` steps, from the score ``X'y`` with any noise."""
    left, least, size = np.array(X), _SPENT * column_norms(X), X.shape[1]
    rests, rates = [score], [np.zeros(size)]
    order, signs, knots, candidates, coordinates = [], [], list[float](), [], []
    while len(knots) < most:
        norms, rest, rate = column_norms(left), rests[-1], rates[-1]
        room = 1.0 - np.sign(rest) * rate
        live = (norms > least) & (room > 0)
        levels = np.divide(np.abs(rest), room, out=np.zeros(size), where=live)
        if not levels.max(initial=0.0) > ROUNDING * max(knots, default=0.0):
            break
        best = int(np.argmax(levels >= (1 - ROUNDING) * levels.max()))
        order.append(best)
        signs.append(np.sign(rest[best]))
        knots.append(min([levels[best], *knots[-1:]]))
        candidates.append(norms > least)
        direction = left[:, best] / norms[best]
        coordinates.append(direction @ left)
        left -= np.outer(direction, coordinates[-1])
        left[:, best] = 0.0
        along = coordinates[-1] / norms[best]
        rests.append(rest - rest[best] * along)
        rates.append(rate + (signs[-1] - rate[best]) * along)
    return AnglePath(
        np.array(order, dtype=np.intp),
        np.array(signs),
        np.array(knots),
        np.array(candidates, dtype=bool).reshape(len(knots), size),
        np.array(rests),
        np.array(rates),
        np.reshape(coordinates, (len(knots), size)),
    )


@dataclass(frozen=True, eq=False)
class AngleEvent:
    """A path among the columns of ``span``; ``scale`` is a score's standard deviation."""

    path: AnglePath
    span: Span
    noise: Noise | None
    scale: float

    def queries(self, steps: int) -> list[Query]:
        """Return the queries of the first steps."""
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
    """Return the event without noise (Tibshirani, Taylor, Lockhart and Tibshirani 2016).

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


@explains_keywords
def lar(
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    steps: int,
    family: str | Family = "gaussian",
    sample_weight: RowValues = None,
    offset: RowValues = None,
    trials: RowValues = None,
    clusters: RowValues = None,
    keep: Any = None,
    absorb: Any = None,
    randomization: RandomizationArgument = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select features by least angle regression, so that inference can account for the steps.

    The path is the lasso's, except that no column ever leaves. Inference conditions on the order
    of entry and the signs. With a given ``sigma`` and normal errors the guarantee is exact, except
    after a `Split`. ``summary(target="sequential")`` tests each step given those up to it.

    Parameters
    ----------
    X, y, data
        As in `lasso`. There may be more columns than rows.
    steps
        A number chosen without looking at ``y``.
    family
        Only "gaussian".
    sample_weight, offset, trials, clusters, keep, absorb
        As in `lasso`.
    randomization
        As in `lasso`: one draw for the whole path. With None, inference also conditions on the
        sign of every waiting column's score at each step, as R's ``larInf`` does.
    sigma, covariance, intercept, standardize, missing, after, random_seed
        As in `lasso`.

    Returns
    -------
    Selection
        Its ``curve`` has each step's ``feature``, and as ``noisy_score`` the knot at which it
        entered, on the scale of the lasso's penalty. ``score`` has the knots without the noise.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = lar(X, y, steps=6, random_seed=1).summary(target="sequential")
    """
    X, y = with_data(X, y, data)
    steps = check_count("steps", steps)
    family_of(family).require_least_squares("lar")
    context = begin(
        X,
        y,
        family=family,
        sample_weight=sample_weight,
        offset=offset,
        trials=trials,
        clusters=clusters,
        keep=keep,
        absorb=absorb,
        randomization=randomization,
        sigma=sigma,
        covariance=covariance,
        intercept=intercept,
        standardize=standardize,
        missing=missing,
        after=after,
        random_seed=random_seed,
    )
    span, randomized = context.span, randomize(context)
    path = walk(randomized.seen.X, randomized.seen.score, steps)
    # What an earlier stage kept is not known in advance, so too few columns are no mistake then.
    if after is None:
        kind = "independent columns that add to the fit"
        require_steps(steps, len(path.order), "Pass fewer steps.", kind)
    scale = context.sigma * float(span.norms.max(initial=0.0))
    event = AngleEvent(path, span, randomized.noise(path.coefficients), scale)
    entries = Entries.of(event, context.columns[path.order, None], context.earlier)
    return context.finish(
        "lar",
        {"steps": steps},
        event.queries(steps),
        path.order,
        path.signs,
        signed=True,
        shown=("steps",),
        details={"curve": _curve(context, path, randomized.drawn is not None), "entries": entries},
    )


def _curve(context: Context, path: AnglePath, noisy: bool) -> dict[str, Any]:
    design, X, count = context.design, context.span.matrix, len(path.order)
    plain = walk(X, design.y @ X, count).knots if noisy else path.knots
    steps = np.arange(1, count + 1)
    return {
        "step": steps,
        "score": np.pad(plain, (0, count - len(plain))) / design.total_weight,
        "noisy_score": path.knots / design.total_weight,
        "chosen": steps == count,
        "feature": [str(design.names[position]) for position in context.columns[path.order]],
    }
