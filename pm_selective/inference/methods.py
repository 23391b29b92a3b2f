"""Which methods there are, and which of them support an event."""

from functools import partial

from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.event import Event
from pm_selective.events.sequential import StackedEvent
from pm_selective.inference import (
    approx_mle,
    exact,
    holdout,
    hybrid,
    mcmc,
    mle,
    naive,
    separable,
    sov,
)
from pm_selective.inference.result import Method
from pm_selective.inference.stacked import stacked

METHODS = {
    module.METHOD.name: module.METHOD
    for module in (sov, exact, hybrid, mle, approx_mle, mcmc, holdout, naive)
}
_PREFERENCE = ("sov", "exact", "mcmc", "holdout")


def _method(name: str, event: Event) -> Method:
    """Independent estimates have simpler forms of some methods."""
    if isinstance(event, StackedEvent):
        return stacked(event, partial(_method, name))
    simpler = separable.METHODS if isinstance(event, SeparableEvent) else {}
    return simpler.get(name, METHODS[name])


def _refusal(method: str, event: Event) -> str | None:
    try:
        _method(method, event).check(event)
    except UnsupportedError as reason:
        return str(reason)
    return None


def serving(event: Event) -> list[str]:
    """The methods that support this event."""
    names = []
    for method in METHODS:
        try:
            if _refusal(method, event) is None:
                names.append(method)
        except ValueError:  # as when the held-out rows cannot fit the target
            continue
    return names


def require(method: str, event: Event, call: str, cure: str) -> Method:
    """The method, for a call that cannot take the others that apply to the event."""
    if (reason := _refusal(method, event)) is not None:
        raise UnsupportedError(f"{call} does not support this selection: {reason}. {cure}")
    return _method(method, event)


def choose(method: str, event: Event) -> Method:
    """The method, or an error that says why not and names those that apply."""
    if check_choice("method", method, ("auto", *METHODS)) == "auto":
        method = next((name for name in _PREFERENCE if _refusal(name, event) is None), "exact")
    reason = _refusal(method, event)
    if reason is not None:
        raise UnsupportedError(
            f"Method {method!r} does not support this selection: {reason}. "
            f"These do: {quoted(serving(event))}."
        )
    return _method(method, event)
