"""Inference from only what the selection did not see (Rasines and Young 2023)."""

from pm_selective.events.event import Event
from pm_selective.inference.result import Method, Request, Result, wald


def check(event: Event) -> None:
    """Require unseen rows, or normal noise."""
    event.held_out()


def infer(event: Event, request: Request) -> Result:
    """Return classical intervals around estimates that are independent of the selection."""
    estimate, std_error, degrees_of_freedom = event.held_out()
    return wald(estimate, std_error, request, degrees_of_freedom)


METHOD = Method(
    "holdout",
    check,
    infer,
    ("std_error",),
    title="only what the selection did not see",
    is_held_out=True,
)
