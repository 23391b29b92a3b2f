"""Which methods there are, and which of them support an event."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.events.controls import PlainEvent
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.event import Event
from pm_selective.events.partial import PartialEvent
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
    wald,
)
from pm_selective.inference.result import Method, Request, Result, RowNote, unbounded

METHODS = {
    module.METHOD.name: module.METHOD
    for module in (sov, exact, hybrid, mle, approx_mle, mcmc, holdout, wald, naive)
}
_PREFERENCE = ("sov", "exact", "mcmc", "holdout")


def stacked(event: StackedEvent, method_of: Callable[[Event], Method]) -> Method:
    """Make a method that treats each part alone, since each conditions on something else."""
    parts = [(part, method_of(part)) for part in event.parts]
    ends = np.cumsum([0, *(len(part.names) for part in event.parts)])

    def own(request: Request, index: int) -> Request:
        return replace(request, null=request.null[ends[index] : ends[index + 1]])

    def check(_: Event) -> None:
        for part, method in parts:
            method.check(part)

    def infer(_: Event, request: Request) -> Result:
        found = [method.infer(part, own(request, i)) for i, (part, method) in enumerate(parts)]
        notes = [note for each in found for note in each.attrs.get("notes", ())]
        return replace(
            found[-1],
            attrs=found[-1].attrs | ({"notes": notes} if notes else {}),
            estimate=np.concatenate([each.estimate for each in found]),
            lower=np.concatenate([each.lower for each in found]),
            upper=np.concatenate([each.upper for each in found]),
            log_odds=np.concatenate([each.log_odds for each in found]),
            columns={
                name: np.concatenate([each.columns[name] for each in found])
                for name in found[-1].columns
            },
        )

    def log_odds(_: Event, row: int, parameters: Array, request: Request) -> Array:
        index = int(np.searchsorted(ends, row, side="right")) - 1
        part, method = parts[index]
        assert method.log_odds is not None
        return method.log_odds(part, row - ends[index], parameters, own(request, index))

    def joint(*_: object) -> NoReturn:
        raise UnsupportedError(
            "Each of these estimates is conditional on other steps, so they have no joint "
            'likelihood. Use target="selected".'
        )

    last = parts[-1][1]
    pivot = log_odds if last.log_odds else None
    return replace(last, check=check, infer=infer, log_odds=pivot, likelihood=joint)


def in_part(event: PartialEvent, method: Method) -> Method:
    """Make a method that gives the whole line to the estimates that have no standard error."""
    part, rows = event.part, event.rows

    def own(request: Request) -> Request:
        return replace(request, null=request.null[rows])

    def places(asked: list[int]) -> list[int]:
        if not np.isin(asked, rows).all():
            raise UnsupportedError(f"There is no test: {event.reason}. Name only other rows.")
        return list(np.searchsorted(rows, asked))

    def infer(_: Event, request: Request) -> Result:
        whole = found = unbounded(event.estimate, method)
        if len(rows):
            found = method.infer(part, own(request))
            for values, given in zip(whole.arrays, found.arrays, strict=True):
                values[rows] = given
        note = f"No interval: {event.reason}. The other rows are not affected.{event.cure}"
        notes = RowNote.on([name for j, name in enumerate(event.names) if j not in rows], note)
        attrs = found.attrs | {"notes": [*found.attrs.get("notes", ()), *notes]}
        return replace(whole, attrs=attrs, degrees_of_freedom=found.degrees_of_freedom)

    def log_odds(_: Event, row: int, parameters: Array, request: Request) -> Array:
        assert method.log_odds is not None
        return method.log_odds(part, places([row])[0], parameters, own(request))

    def joint(_: Event, asked: list[int], request: Request) -> tuple[Array, Array]:
        assert method.likelihood is not None
        return method.likelihood(part, places(asked), own(request))

    return replace(
        method,
        check=lambda _: method.check(part),
        infer=infer,
        log_odds=log_odds if method.log_odds else None,
        likelihood=joint,
    )


def _method(name: str, event: Event) -> Method:
    """Return the form of this method that suits the event, as some have simpler ones."""
    if isinstance(event, StackedEvent):
        return stacked(event, partial(_method, name))
    if isinstance(event, PartialEvent):
        return in_part(event, _method(name, event.part))
    if isinstance(event, PlainEvent) and METHODS[name].adjusts:
        return wald.METHOD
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
    """Return this method, or raise an error that ends in ``cure`` if it does not apply."""
    if (reason := _refusal(method, event)) is not None:
        raise UnsupportedError(f"{call} does not support this selection: {reason}. {cure}")
    return _method(method, event)


def choose(method: str, event: Event) -> Method:
    """Return the method, or raise an error that says why not and names those that apply."""
    if check_choice("method", method, ("auto", *METHODS)) == "auto":
        method = next((name for name in _PREFERENCE if _refusal(name, event) is None), "exact")
    reason = _refusal(method, event)
    if reason is not None:
        raise UnsupportedError(
            f"Method {method!r} does not support this selection: {reason}. "
            f"These do: {quoted(serving(event))}."
        )
    return _method(method, event)
