"""The closed-form pivot of Panigrahi, Fry and Taylor (2024); without noise, of Lee et al. (2016).

For one coefficient it holds the other estimates fixed, and the optimization variables too except
along one direction. What is left is a soft-truncated normal, whose distribution function at the
observed estimate is uniform at the true parameter.
"""

import numpy as np

from pm_selective._typing import Array
from pm_selective._work import in_threads, track
from pm_selective.events.event import SelectionEvent
from pm_selective.inference.result import Request, Result
from pm_selective.numerics.normal import pivot

_CHUNK = 2000


def check(event: SelectionEvent) -> None:
    """Needs normal noise or none."""
    event._lines()


def infer(event: SelectionEvent, request: Request) -> Result:
    """Invert the pivot."""
    axes, laws = event._lines()
    odds, at_null = request.odds, axes.means(request.null)

    def solve(chunk: int) -> Array:
        part = slice(chunk * _CHUNK, (chunk + 1) * _CHUNK)
        roots = pivot.means_at_odds(odds, laws[part])
        return np.column_stack([roots, pivot.log_odds(at_null[part], laws[part])])

    count = max(1, -(-len(laws) // _CHUNK))
    solved = np.vstack(
        list(track(in_threads(solve, count), count, "Intervals", request.progressbar))
    )
    estimate, lower, upper = axes.parameters(solved[:, :3].T)
    return Result(estimate, lower, upper, solved[:, 3])


def log_odds(event: SelectionEvent, index: int, parameters: Array, request: Request) -> Array:
    """The pivot's log odds for one estimate at several parameters."""
    axes, laws = event._lines()
    return pivot.log_odds(axes.means(parameters, index), np.tile(laws[index], (len(parameters), 1)))
