"""A box inside a triangular polyhedron, such that conditioning on it is exact.

The polyhedron is ``g[l] ≥ max(offsets[l] + slopes[l] @ g[l + 1:])`` for each l. It is cut into
boxes by a rule that looks at the polyhedron alone: the observed point only says on which side of
each cut to go on. So every point of the box that is found leads to that same box, the boxes
partition the polyhedron, and "the point lies in this box" is an event like any other.
"""

from collections.abc import Iterable

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Bounded

# In units of the scale: how far a bound may vary over the first box tried, and the first cut of a
# coordinate that has no upper end. Each further try allows this share of the last one's variation.
_COARSEST, _FIRST_CUT, _REFINEMENT = 16.0, 8.0, 0.25
# A point this close to a face stays in the box whose bound varies by no more than rounding.
_FINEST = 1e-9


def cell_around(point: Array, floors: Iterable[tuple[Array, Array]], scale: float) -> Bounded:
    """The box that holds the point. ``floors`` are ``(offsets, slopes)``, last coordinate first."""
    lower, upper = np.full(len(point), -np.inf), np.full(len(point), np.inf)
    for index, (offsets, slopes) in zip(reversed(range(len(point))), floors, strict=True):
        later = slice(index + 1, None)
        allowed = _COARSEST * scale
        while True:
            least, most = _extremes(slopes, lower[later], upper[later])
            least, most = offsets + least, offsets + most
            worst = np.argmax(most)
            variation = most[worst] - least.max()
            if variation > allowed:
                _halve(point[later], lower[later], upper[later], slopes[worst], scale)
                live = most >= least.max()
                offsets, slopes = offsets[live], slopes[live]
            elif point[index] >= most[worst] or allowed < _FINEST * scale:
                lower[index] = min(most[worst], point[index])
                break
            else:
                upper[index] = min(upper[index], most[worst])
                allowed *= _REFINEMENT
    return Bounded(point, lower, upper)


def _extremes(slopes: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each row of ``slopes @ g`` over a box."""
    endless = np.isinf(upper)
    base, widths = slopes @ lower, np.where(endless, 0.0, upper - lower)
    least, most = base + np.minimum(slopes, 0.0) @ widths, base + np.maximum(slopes, 0.0) @ widths
    least[np.any(slopes[:, endless] < 0, axis=1)] = -np.inf
    most[np.any(slopes[:, endless] > 0, axis=1)] = np.inf
    return least, most


def _halve(point: Array, lower: Array, upper: Array, slope: Array, scale: float) -> None:
    """Cut the coordinate along which this bound varies most, and keep the point's side."""
    index = np.argmax(np.abs(slope) * np.where(slope != 0, upper - lower, 0.0))
    cut = (lower[index] + upper[index]) / 2
    if np.isinf(cut):
        cut = lower[index] + max(abs(lower[index]), _FIRST_CUT * scale)
    (lower if point[index] >= cut else upper)[index] = cut
