"""Intervals that ignore the selection. They do not cover, and are here for comparison."""

from pm_selective.events.event import Event
from pm_selective.inference.result import Method, Request, Result, wald


def check(event: Event) -> None:
    """Accept every event."""


def infer(event: Event, request: Request) -> Result:
    """Return normal intervals around the unadjusted estimates."""
    return wald(event.estimate, event.std_error, request)


METHOD = Method(
    "naive", check, infer, ("std_error",), title="as if nothing had been selected", adjusts=False
)
