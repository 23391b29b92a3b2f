"""Simulated responses around a true mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import check_choice
from pm_selective.families.base import Family

ERRORS = ("normal", "heavy_tailed", "skewed", "residuals")


def checked_errors(errors: Any, residuals: Callable[[], Array] | None = None) -> Any:
    """A word, a callable, or a pool to resample, with mean 0 and variance 1."""
    if callable(errors):
        return errors
    if isinstance(errors, str):
        if check_choice("errors", errors, ERRORS) != "residuals":
            return errors
        if residuals is None:
            raise ValueError(
                'errors="residuals" needs a selection made from rows of data. Pass such a '
                "selection, or the residuals themselves as errors."
            )
        errors = residuals()
    try:
        pool = np.array(errors, dtype=float)
    except (TypeError, ValueError):
        pool = np.empty(0)
    if pool.ndim != 1 or len(pool) < 2 or not np.isfinite(pool).all() or np.ptp(pool) == 0:
        raise ValueError(
            f"errors must be one of {ERRORS}, a callable (rng, size), or a vector of finite "
            "values to resample, not all the same."
        )
    return (pool - pool.mean()) / pool.std()


def standard_errors(errors: Any, size: int, rng: np.random.Generator) -> Array:
    """A draw from what `checked_errors` returned."""
    if isinstance(errors, np.ndarray):
        return rng.choice(errors, size)
    if callable(errors):
        draw = np.asarray(errors(rng, size), dtype=float)
        if draw.shape != (size,):
            raise ValueError(f"errors(rng, {size}) must return {size} values, got {draw.shape}.")
        return draw
    if errors == "heavy_tailed":
        return rng.standard_t(5, size) * np.sqrt(3 / 5)
    return rng.standard_exponential(size) - 1.0 if errors == "skewed" else rng.standard_normal(size)


def describe_errors(errors: Any) -> str:
    """What `checked_errors` returned, in words."""
    if isinstance(errors, str):
        return f"{errors.replace('_', '-')} errors"
    return "custom errors" if callable(errors) else "resampled errors"


@dataclass(frozen=True, eq=False)
class Sampler:
    """Independent responses of a family. ``sigma`` and ``errors`` are for the Gaussian one."""

    mean: Array
    family: Family
    sigma: float | None
    errors: Any

    def __post_init__(self) -> None:
        if self.family.is_linear:
            return
        if self.sigma is not None or not (isinstance(self.errors, str) and self.errors == "normal"):
            raise ValueError(
                f"sigma and errors have no meaning for the {self.family} family. Leave them out."
            )
        self.family.check_mean(self.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        """One response."""
        if not self.family.is_linear:
            return self.family.draw(self.mean, rng)
        assert self.sigma is not None
        return self.mean + self.sigma * standard_errors(self.errors, len(self.mean), rng)

    def __str__(self) -> str:
        if not self.family.is_linear:
            return f"{self.family} responses"
        return f"{describe_errors(self.errors)} with sigma = {self.sigma:.4g}"
