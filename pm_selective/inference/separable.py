"""The methods "sov", "mle" and "approx_mle" for independent estimates: one problem for each.

Each works in standard errors from the observed estimate, on the file-drawer likelihood of
Panigrahi and Taylor (2022, section 2).
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.estimates import NEEDS_NOISE, SeparableEvent
from pm_selective.events.event import Event
from pm_selective.inference import exact
from pm_selective.inference.result import Method, Request, Result, roots, wald
from pm_selective.inference.sov import without_error
from pm_selective.numerics.normal.univariate import truncated_moments_of

_root = partial(roots, xatol=1e-14)


def _check(event: Event) -> None:
    if not (isinstance(event, SeparableEvent) and event.is_randomized):
        raise UnsupportedError(NEEDS_NOISE)


def _truncated_moments(lower: Array, upper: Array, outside: bool) -> tuple[Array, Array]:
    """The mean and variance of a standard normal variable within, or outside, the bounds."""
    if not outside:
        _, mean, variance = truncated_moments_of(lower, upper)
        return mean, variance
    infinity = np.full(len(lower), np.inf)
    below, above = truncated_moments_of(-infinity, lower), truncated_moments_of(upper, infinity)
    shares = special.softmax(np.stack([below[0], above[0]]), axis=0)
    mean, within = shares[0] * below[1:] + shares[1] * above[1:]
    return mean, within + shares[0] * shares[1] * (above[1] - below[1]) ** 2


def _mle(event: SeparableEvent, request: Request) -> Result:
    """Solve ``E[t | selection] = t``; the information is ``Var(t | selection)``."""
    regions, estimate, unit = event.regions, event.estimate, event.std_error
    noise = regions.noise_scale / unit
    law = (regions.lower - estimate) / unit, (regions.upper - estimate) / unit, np.hypot(1.0, noise)

    def moments(mean: Array, lower: Array, upper: Array, spread: Array) -> tuple[Array, Array]:
        shift, share = _truncated_moments(
            (lower - mean) / spread, (upper - mean) / spread, regions.outside
        )
        return mean + shift / spread, share

    # The expectation rises at least as fast as the variance that the noisy copy leaves.
    least = (noise / law[2]) ** 2
    reach = 1.0 + 2.0 * np.abs(moments(np.zeros(len(unit)), *law)[0]) / least
    mean = _root(lambda *point: moments(*point)[0], -reach, reach, *law)
    information = least + moments(mean, *law)[1] / law[2] ** 2
    return wald(
        estimate + unit * mean, unit / np.sqrt(information), request, mc_error=np.zeros(len(unit))
    )


def _approx_mle(event: SeparableEvent, request: Request) -> Result:
    """Maximize the approximate likelihood, given the signs too, as a barrier needs an interval."""
    estimate, unit, noise = event.estimate, event.std_error, event.regions.noise_scale
    lower, upper = event.signed_bounds()
    # How far the estimate is inside its one bound, in standard deviations of the noise.
    margin = np.minimum(estimate - lower, upper - estimate) / noise
    bounded = np.isfinite(margin)
    margin = np.where(bounded, margin, 0.0)
    gap = _root(
        lambda gap, margin: gap - margin - 1.0 / (gap * (gap + 1.0)),
        0.5 / (np.abs(margin) + 2.0),
        2.0 * np.abs(margin) + 1.0,
        margin,
    )
    push = bounded / (gap * (gap + 1.0))
    curvature, slope = (2.0 * gap + 1.0) * push**2, unit / noise
    variance = 1.0 + slope**2 * curvature / (1.0 + curvature)
    return wald(estimate - unit * event.signs * slope * push, unit * np.sqrt(variance), request)


def _sov(event: SeparableEvent, request: Request) -> Result:
    """Use "exact", which conditions on nothing more when each estimate has one variable."""
    return without_error(exact.infer(event, request))


def _method(name: str, infer: Callable[[SeparableEvent, Request], Result], *columns: str) -> Method:
    def on_event(event: Event, request: Request) -> Result:
        assert isinstance(event, SeparableEvent)
        return infer(event, request)

    def in_rows(event: Event, rows: list[int], request: Request) -> tuple[Array, Array]:
        result = on_event(event, request)
        return result.estimate[rows], np.diag(result.columns["std_error"][rows] ** 2)

    if "std_error" in columns:
        return Method(name, _check, on_event, columns, likelihood=in_rows)
    return Method(name, _check, on_event, columns, exact.log_odds)


METHODS = {
    "sov": _method("sov", _sov, "mc_error"),
    "mle": _method("mle", _mle, "std_error", "mc_error"),
    "approx_mle": _method("approx_mle", _approx_mle, "std_error"),
}
