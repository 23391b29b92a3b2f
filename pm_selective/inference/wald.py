"""Ordinary intervals, for estimates whose selection needs no adjustment."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.controls import PlainEvent
from pm_selective.events.event import Event
from pm_selective.inference.result import Method, Request, Result, wald


def check(event: Event) -> None:
    """Require estimates that the selection has left as they were."""
    if not isinstance(event, PlainEvent):
        raise UnsupportedError("it is for treatment_effect, which alone needs no adjustment")


def infer(event: Event, request: Request) -> Result:
    """Return normal intervals, or Student's where the variance is from clusters."""
    return wald(event.estimate, event.std_error, request, event.degrees_of_freedom)


def _joint(event: Event, rows: list[int], request: Request) -> tuple[Array, Array]:
    return event.estimate[rows], event.cov[np.ix_(rows, rows)]


METHOD = Method(
    "wald",
    check,
    infer,
    ("std_error",),
    likelihood=_joint,
    title="ordinary intervals, which double selection leaves valid",
)
