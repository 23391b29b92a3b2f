"""The hybrid intervals of Andrews, Kitagawa and McCloskey (2024), whose length is bounded.

But for a chance b, every estimate that could have been reported is within K standard errors of its
parameter. So at each parameter the distribution of "exact" is truncated to that window too, and
inverted with what is left of the error rate. No end point is more than K from the estimate.
Coverage holds on average over selections, and not given the one that was made.
"""

from functools import partial

import numpy as np
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, warn
from pm_selective.events.estimates import WithoutLosers
from pm_selective.events.event import Candidates, Event
from pm_selective.inference.result import Method, Request, Result, roots

_SHARE = 0.1  # b, over the error rate
_LEAST_LOG_P = -700.0
_root = partial(roots, xatol=1e-10, xrtol=1e-10)


def _candidates(event: Event) -> Candidates:
    if isinstance(event.candidates, str):
        raise UnsupportedError(event.candidates)
    return event.candidates


def check(event: Event) -> None:
    """Require what "exact" does, and knowledge of what else could have been reported."""
    _candidates(event)
    event.require_univariate_laws()


class _Pivot:
    """An event's hybrid pivot. Its ``shifts`` are parameters, in standard errors from estimates."""

    def __init__(self, event: Event, request: Request) -> None:
        self._event, self._laws, self._tails = event, event.univariate_laws(), request.tails
        self._miss = sum(request.tails)

    def _reach(self, misses: Array) -> Array:
        return _candidates(self._event).reach(_SHARE * misses, self._event.degrees_of_freedom)

    def _windowed(self, shifts: Array, rows: Indices, reach: Array) -> Array:
        """The log odds of a larger estimate, given that it is within reach of the parameter."""
        found, inside = np.where(shifts > 0, np.inf, -np.inf), np.abs(shifts) < reach
        shifts, reach, rows = shifts[inside], reach[inside], rows[inside].astype(np.intp)
        event, std_error = self._event, self._event.std_error[rows]
        laws = self._laws.within(rows, (shifts - reach) * std_error, (shifts + reach) * std_error)
        means = laws.axes.origin + shifts * std_error / laws.axes.gain
        found[inside] = laws.log_odds(means, np.arange(len(rows)), event.degrees_of_freedom)
        return found

    def shifts(self, rows: Indices) -> Array:
        """Return the shifts of the median-unbiased estimate and of the end points, as (3, rows)."""
        reach = self._reach(np.array(self._miss))
        below, above = np.array(self._tails) * (1 - _SHARE) / (1 - _SHARE * self._miss)

        def excess(shifts: Array, rows: Indices, chance: Array) -> Array:
            return special.expit(self._windowed(shifts, rows, np.full(len(rows), reach))) - chance

        chances = np.array([[0.5], [below], [1 - above]])
        found, finite = np.zeros((3, len(rows))), np.array([True, below > 0, above > 0])
        found[1:] = [[-np.inf], [np.inf]]
        arguments = np.broadcast_arrays(-reach, reach, rows, chances[finite])
        found[finite] = _root(excess, *map(np.ravel, arguments)).reshape(-1, len(rows))
        return found

    def log_odds(self, shifts: Array, rows: Indices) -> Array:
        """Return the log odds of the p-value, the error rate whose interval ends at the shift."""
        below, above = self._tails

        def excess(log_miss: Array, shifts: Array, rows: Indices) -> Array:
            odds = self._windowed(shifts, rows, self._reach(np.exp(log_miss)))
            odds = -np.abs(odds) if below and above else odds if below else -odds
            log_tail = special.log_expit(odds) + np.log(2.0) * bool(below and above)
            log_rest = np.log1p(-_SHARE * np.exp(log_miss)) - np.log1p(-_SHARE)
            return np.tanh(log_tail + log_rest - log_miss)

        # Searching on one side of the table's own error rate keeps test and interval in step.
        own, least = np.full(len(rows), np.log(self._miss)), np.full(len(rows), _LEAST_LOG_P)
        rejects = excess(own, shifts, rows) < 0
        other = np.where(rejects, least, -1e-12)
        log_p = np.where(rejects, -np.inf, -1e-12)
        crosses = (excess(other, shifts, rows) < 0) != rejects
        if crosses.any():
            ends = np.sort([own[crosses], other[crosses]], axis=0)
            log_p[crosses] = _root(excess, ends[0], ends[1], shifts[crosses], rows[crosses])
        log_tail = log_p - np.log(2.0) * bool(below and above)
        size = np.log(-np.expm1(log_tail)) - log_tail
        if not (below and above):
            return -size if below else size
        reach = self._reach(np.exp(np.maximum(log_p, least)))
        return np.where(self._windowed(shifts, rows, reach) > 0, size, -size)


def infer(event: Event, request: Request) -> Result:
    """Invert the pivot."""
    if isinstance(event.candidates, WithoutLosers):
        warn(
            'No candidate lost. If these are only the hits of a larger scan, "hybrid" does not '
            "cover, as its bound counts the candidates. Pass them all, losers included; or use "
            "the default method, which after a threshold needs only the hits."
        )
    pivot = _Pivot(event, request)
    at_null = (request.null - event.estimate) / event.std_error

    def solve(rows: Indices) -> Array:
        return np.vstack([pivot.shifts(rows), pivot.log_odds(at_null[rows], rows)])

    solved = np.hstack(request.map_rows(solve))
    estimate, lower, upper = event.estimate + event.std_error * solved[:3]
    return Result(estimate, lower, upper, solved[3])


def log_odds(event: Event, index: int, parameters: Array, request: Request) -> Array:
    """Return the log odds behind one estimate's p-value, at several parameters."""
    shifts = (parameters - event.estimate[index]) / event.std_error[index]
    return _Pivot(event, request).log_odds(shifts, np.full(len(shifts), index))


METHOD = Method(
    "hybrid",
    check,
    infer,
    log_odds=log_odds,
    title="the closed-form pivot within a simultaneous bound",
    scope="coverage is on average over selections among all the candidates, not given this one",
)
