"""The closed-form pivot of Panigrahi, Fry and Taylor (2024); without noise, of Lee et al. (2016).

For one coefficient it holds the other estimates fixed, and the optimization variables too except
along one direction. What is left is a soft-truncated normal, whose distribution function at the
observed estimate is uniform at the true parameter.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.events.event import Event
from pm_selective.events.univariate import UnivariateLaws
from pm_selective.inference.result import Method, Request, Result, RowNote

_LONG = 10


def check(event: Event) -> None:
    """Require normal noise, or none."""
    event.require_univariate_laws()


def infer(event: Event, request: Request) -> Result:
    """Invert the pivot."""
    result = invert(event.univariate_laws(), event, request)
    if isinstance(event.candidates, str):
        return result
    return replace(result, attrs=_advice(event, result, request))


def _advice(event: Event, result: Result, request: Request) -> dict[str, list[RowNote]]:
    """Return a note for the table if "hybrid" would cure a very long interval."""
    lower = result.lower if request.tails[0] else event.estimate
    upper = result.upper if request.tails[1] else event.estimate
    naive = event.std_error * sum(abs(special.ndtri(tail)) for tail in request.tails if tail)
    long = np.flatnonzero(~(upper - lower <= _LONG * naive))
    if not len(long):
        return {}
    template = (
        f'Over {_LONG} times the naive length: {{rows}}. summary("hybrid") has intervals of '
        "bounded length, which cover on average over selections."
    )
    return {"notes": RowNote.on([event.names[row] for row in long], template)}


def invert(laws: UnivariateLaws, event: Event, request: Request) -> Result:
    """Find estimates, intervals and tests from these distributions of the event's estimates."""
    odds, at_null = request.odds, laws.axes.means(request.null)

    def solve(rows: Indices) -> Array:
        freedom = event.degrees_of_freedom
        means = laws.means_at_odds(odds, rows, freedom)
        return np.column_stack([means, laws.log_odds(at_null[rows], rows, freedom)])

    solved = np.vstack(request.map_rows(solve))
    estimate, lower, upper = laws.axes.parameters(solved[:, :3].T)
    return Result(estimate, lower, upper, solved[:, 3])


def log_odds(event: Event, index: int, parameters: Array, request: Request) -> Array:
    """The pivot's log odds for one estimate at several parameters."""
    return evaluate(event.univariate_laws(), event, index, parameters)


def evaluate(laws: UnivariateLaws, event: Event, index: int, parameters: Array) -> Array:
    """Return the pivot's log odds for one estimate at several parameters, under these ``laws``."""
    means, rows = laws.axes.means(parameters, index), np.full(len(parameters), index)
    return laws.log_odds(means, rows, event.degrees_of_freedom)


METHOD = Method(
    "exact", check, infer, log_odds=log_odds, title="pivot given the selection, in closed form"
)
