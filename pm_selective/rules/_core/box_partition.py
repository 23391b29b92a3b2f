"""A box inside a triangular polyhedron, such that conditioning on it is exact.

The polyhedron is ``g[l] ≥ max(offsets[l] + slopes[l] @ g[l + 1:])`` for each l. It is divided into
boxes by a rule that looks at the polyhedron alone: the observed point only says on which side of
each split to go on. So every point of the box that is found leads to that same box, the boxes
partition the polyhedron, and "the point lies in this box" is an event like any other.
"""

from collections.abc import Iterable

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Bounded

# In units of the scale: how far a bound may vary over the first box tried, and the first split of a
# coordinate that has no upper end. Each further try allows this share of the last one's variation.
_COARSEST, _FIRST_CUT, _REFINEMENT = 16.0, 8.0, 0.25
# A point this close to a face stays in the box whose bound varies by no more than rounding.
_FINEST = 1e-9


def cell_around(
    point: Array,
    floors: Iterable[tuple[Array, Array]],
    scale: float,
    ceilings: Iterable[tuple[Array, Array]] | None = None,
) -> Bounded:
    """The box that holds the point. ``floors`` are ``(offsets, slopes)``, last coordinate first.

    So are ``ceilings``, which bound ``-g[l]`` from below in the same way, and may be empty.
    """
    lower, upper = np.full(len(point), -np.inf), np.full(len(point), np.inf)
    above = iter(ceilings or ())
    for index, floor in zip(reversed(range(len(point))), floors, strict=True):
        later = point[index + 1 :], lower[index + 1 :], upper[index + 1 :]
        low, high = _interval(point[index], *floor, later, scale)
        if (ceiling := next(above, None)) is not None and len(ceiling[0]):
            least, most = _interval(-point[index], *ceiling, later, scale)
            low, high = max(low, -most), min(high, -least)
        lower[index], upper[index] = low, high
    return Bounded(point, lower, upper)


def _interval(
    value: float, offsets: Array, slopes: Array, later: tuple[Array, Array, Array], scale: float
) -> tuple[float, float]:
    """The limits of one coordinate above its floors. The ``later`` box is narrowed in place."""
    allowed, high = _COARSEST * scale, np.inf
    while True:
        least, most = _extremes(slopes, *later[1:])
        least, most = offsets + least, offsets + most
        worst = np.argmax(most)
        variation = most[worst] - least.max()
        if variation > allowed:
            _halve(*later, slopes[worst], scale)
            live = most >= least.max()
            offsets, slopes = offsets[live], slopes[live]
        elif value >= most[worst] or allowed < _FINEST * scale:
            return min(most[worst], value), high
        else:
            high = min(high, most[worst])
            allowed *= _REFINEMENT


def _extremes(slopes: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each row of ``slopes @ g`` over a box."""
    endless = np.isinf(upper)
    base, widths = slopes @ lower, np.where(endless, 0.0, upper - lower)
    least, most = base + np.minimum(slopes, 0.0) @ widths, base + np.maximum(slopes, 0.0) @ widths
    least[np.any(slopes[:, endless] < 0, axis=1)] = -np.inf
    most[np.any(slopes[:, endless] > 0, axis=1)] = np.inf
    return least, most


def _halve(point: Array, lower: Array, upper: Array, slope: Array, scale: float) -> None:
    """Split the coordinate along which this bound varies most, and keep the point's side."""
    index = np.argmax(np.abs(slope) * np.where(slope != 0, upper - lower, 0.0))
    cut = (lower[index] + upper[index]) / 2
    if np.isinf(cut):
        cut = lower[index] + max(abs(lower[index]), _FIRST_CUT * scale)
    (lower if point[index] >= cut else upper)[index] = cut
