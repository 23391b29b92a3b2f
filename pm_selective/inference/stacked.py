"""A method on a `StackedEvent`: the method on each of its parts."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.event import Event
from pm_selective.events.sequential import StackedEvent
from pm_selective.inference.result import Method, Request, Result


def stacked(event: StackedEvent, method_of: Callable[[Event], Method]) -> Method:
    """There is no joint likelihood, since each part conditions on something else."""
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
