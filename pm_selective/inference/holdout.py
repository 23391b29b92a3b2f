"""Inference from only what the selection did not see (Rasines and Young 2023)."""

from pm_selective.events.event import SelectionEvent
from pm_selective.inference.result import Request, Result, wald


def check(event: SelectionEvent) -> None:
    """Needs unseen rows, or normal noise."""
    event._held_out()


def infer(event: SelectionEvent, request: Request) -> Result:
    """Classical intervals around estimates that are independent of the selection."""
    estimate, std_error, degrees_of_freedom = event._held_out()
    return wald(estimate, std_error, request, degrees_of_freedom)
