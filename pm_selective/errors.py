"""The package's own exception and warning, and checks on scalar arguments."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


class UnsupportedError(ValueError):
    """A method, target or distribution does not support this selection."""


class SelectiveWarning(UserWarning):
    """The analysis went on, but something about it deserves attention."""


def callers_frame() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and its ``stacklevel`` for whoever asks."""
    level, frame = 0, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    return frame, level


def warn(message: str) -> None:
    """Issue a `SelectiveWarning` that points at the user's own line."""
    warnings.warn(message, SelectiveWarning, stacklevel=callers_frame()[1])


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_share(name: str, value: Any, example: float) -> float:
    """A number strictly between 0 and 1."""
    if not (_is_number(value) and 0 < value < 1):
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, got {value!r}. "
            f"Pass a share such as {name}={example}."
        )
    return float(value)


def check_positive(name: str, value: Any, *, zero: bool = False, cure: str = "") -> float:
    """A finite number above 0, or from 0 on with ``zero=True``."""
    if not (_is_number(value) and math.isfinite(value) and (value >= 0 if zero else value > 0)):
        kind = "a finite number, 0 or more" if zero else "a finite positive number"
        raise ValueError(f"{name} must be {kind}, got {value!r}. {cure}".strip())
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number from ``least`` on."""
    if not (_is_number(value) and isinstance(value, numbers.Integral)) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of a few words."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {quoted(choices)}.")
    return value


def quoted(names: Collection[Any], most: int = 12) -> str:
    """Names for a message, abridged when there are many."""
    shown = ", ".join(repr(name) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
