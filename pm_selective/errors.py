"""The package's own exception and warning, and checks on scalar arguments."""

import math
import numbers
import os
import re
import sys
import threading
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_HELD: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


FROM_A_FIT = (
    "Or fit the model with all its candidates, in statsmodels or lifelines, and give the rule "
    "pms.Estimates.from_fit(fit) in place of X and y."
)
"""The cure for a model or a covariance that the rules do not fit themselves."""
ANY_MODEL = f'{FROM_A_FIT} Or write it in PyMC, and use pms.lasso(model, "beta").'


class UnsupportedError(ValueError):
    """A method, target or distribution does not support this selection."""


class SelectiveWarning(UserWarning):
    """The analysis went on, but something about it deserves attention."""


def users_level() -> int:
    """Count the frames from the caller of this function to the user's own line, both included."""
    level, frame = 0, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    return level


def warn(message: str) -> None:
    """Issue a `SelectiveWarning` that points at the user's own line, unless it is `held_back`."""
    if (held := _HELD.get()) is not None:
        held.append(message)
    else:
        warnings.warn(message, SelectiveWarning, stacklevel=users_level())


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect the package's own warnings in a list, and do not issue them.

    Only the calling thread is affected. ``warnings.catch_warnings`` would replace the filters of
    the whole process, and in threads it can leave them replaced.
    """
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


@dataclass(eq=False)
class _InThread:
    """The pattern of a warning filter, which matches every warning of one thread and no other."""

    thread: int | None
    seen: list[str]

    def match(self, text: str) -> bool:
        if inside := threading.get_ident() == self.thread:
            self.seen.append(text)
        return inside

    @property
    def pattern(self) -> str:
        """A regular expression with the same effect here, which scikit-learn gives its workers."""
        return "" if threading.get_ident() == self.thread else "(?!)"

    def __reduce__(self) -> tuple[Any, ...]:
        return re.compile, (self.pattern,)


@contextmanager
def thread_filter(
    action: str, category: type[Warning] = Warning, seen: list[str] | None = None
) -> Iterator[None]:
    """Apply "ignore" or "error" to another library's warnings, in the calling thread alone.

    Only a filter can stop such a warning, and all threads share the filters. This one matches
    nothing in other threads or after the block. The texts that reach it are added to ``seen``.
    """
    pattern = _InThread(threading.get_ident(), [] if seen is None else seen)
    filters: Any = warnings.filters
    filters.insert(0, entry := (action, pattern, category, None, 0))
    try:
        yield
    finally:
        pattern.thread = None
        with suppress(ValueError):  # the code in the block may have reset the filters
            filters.remove(entry)


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_share(name: str, value: Any, example: float) -> float:
    """Return the value if it is a number strictly between 0 and 1, and refuse it otherwise."""
    if not (_is_number(value) and 0 < value < 1):
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, got {value!r}. "
            f"Pass a share such as {name}={example}."
        )
    return float(value)


def check_positive(name: str, value: Any, *, zero: bool = False, cure: str = "") -> float:
    """Return the value if it is finite and above 0, or with ``zero=True`` from 0 on."""
    if not (_is_number(value) and math.isfinite(value) and (value >= 0 if zero else value > 0)):
        kind = "a finite number, 0 or more" if zero else "a finite positive number"
        raise ValueError(f"{name} must be {kind}, got {value!r}. {cure}".strip())
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return the value if it is a whole number from ``least`` on, and refuse it otherwise."""
    if not (_is_number(value) and isinstance(value, numbers.Integral)) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


def check_jobs(n_jobs: Any) -> None:
    """Refuse what joblib would not take for a number of processes."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ValueError(
            f"n_jobs must be a number of processes, or -1 for one on each core; got {n_jobs!r}."
        )


def check_choice(name: str, value: Any, choices: Collection[str], cure: str = "") -> str:
    """Return the value if it is one of these words, and refuse it otherwise."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(
            f"Unknown {name} {value!r}. Choose one of {quoted(choices)}. {cure}".strip()
        )
    return value


def quoted(names: Collection[Any], most: int = 12) -> str:
    """Write names for a message, abridged when there are many."""
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
