"""The steps of least angle regression (Efron, Hastie, Johnstone and Tibshirani 2004).

After step i, at the level λ, the columns' scores are ``rests[i + 1] + λ·rates[i + 1]``: ``±λ`` for
those that entered, and less for the others. At the next knot one more gets there.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.numerics.linear import column_norms

# A column with less than this share of its length left lies in the span of those that entered.
_SPENT = 1e-6
# Knots that differ by less than this share are tied, and one below it of the first is 0.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class AnglePath:
    """k steps among p columns.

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
        """From each knot to the next, and from the last to 0."""
        return self.knots - np.append(self.knots[1:], 0.0)[: len(self.knots)]

    @property
    def directions(self) -> Array:
        """(k, k): in column i, how the entrants' coefficients grow after step i as λ falls."""
        factor = self.coordinates[:, self.order]
        along = np.linalg.solve(factor.T, self.signs)
        return np.linalg.solve(factor, np.triu(np.tile(along[:, None], len(along))))

    @property
    def coefficients(self) -> Array:
        """Of least squares on the columns that entered, and 0 for the others."""
        coefficients = np.zeros(self.rests.shape[1])
        coefficients[self.order] = self.directions @ self.gaps
        return coefficients


def walk(X: Array, score: Array, most: int) -> AnglePath:
    """Up to ``most`` steps, from the score ``X'y`` with any noise."""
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
