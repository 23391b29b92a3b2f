"""Which methods there are, and which of them serve an event."""

from importlib import import_module
from types import ModuleType

from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.events.event import SelectionEvent

METHODS = ("sov", "exact", "mle", "approx_mle", "mcmc", "holdout", "naive")
_PREFERENCE = ("sov", "exact", "mcmc", "holdout")

EXTRA_COLUMNS = {
    "sov": ("mc_error",),
    "exact": (),
    "mle": ("std_error", "mc_error"),
    "mcmc": ("mc_error",),
}


def _module(method: str, event: SelectionEvent) -> ModuleType:
    if event._separable and method in ("sov", "mle", "approx_mle"):
        return import_module(f"{__package__}.separable").BY_METHOD[method]
    return import_module(f"{__package__}.{method}")


def _refusal(method: str, event: SelectionEvent) -> str | None:
    try:
        _module(method, event).check(event)
    except UnsupportedError as reason:
        return str(reason)
    return None


def serving(event: SelectionEvent) -> list[str]:
    """The methods that serve this event."""
    names = []
    for method in METHODS:
        try:
            if _refusal(method, event) is None:
                names.append(method)
        except ValueError:  # as when the held-out rows cannot fit the target
            continue
    return names


def choose(method: str, event: SelectionEvent) -> tuple[str, ModuleType]:
    """The method's name and module, or an error that says why not and names those that serve."""
    if check_choice("method", method, ("auto", *METHODS)) == "auto":
        method = next((name for name in _PREFERENCE if _refusal(name, event) is None), "exact")
    reason = _refusal(method, event)
    if reason is not None:
        raise UnsupportedError(
            f"Method {method!r} cannot serve this selection: {reason}. "
            f"These can: {quoted(serving(event))}."
        )
    return method, _module(method, event)
