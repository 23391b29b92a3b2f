"""Intervals that ignore the selection. They do not cover, and are here for comparison."""

from pm_selective.events.event import SelectionEvent
from pm_selective.inference.result import Request, Result, wald


def check(event: SelectionEvent) -> None:
    """Serves every event."""


def infer(event: SelectionEvent, request: Request) -> Result:
    """Normal intervals around the unadjusted estimates."""
    return wald(event.estimate, event.std_error, request)
