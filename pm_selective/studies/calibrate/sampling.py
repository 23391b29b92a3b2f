"""Simulated responses around a true mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from pm_selective._typing import Array, Indices
from pm_selective.errors import check_choice
from pm_selective.families.base import Family, Sigma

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
    """Responses of a family. ``sigma`` and ``errors`` are for the Gaussian one.

    Each is the mean of ``counts`` responses. Within ``clusters`` they are joined by a normal copula
    with this ``correlation``.
    """

    mean: Array
    family: Family
    sigma: float | None
    errors: Any
    counts: Array | None = None
    clusters: Indices | None = None
    correlation: float = 0.0

    def __post_init__(self) -> None:
        if self.family.noise_level(self.sigma, lambda: Sigma(1.0)):
            return
        if not (isinstance(self.errors, str) and self.errors == "normal"):
            raise ValueError(
                f"errors have no meaning for the {self.family} family. Leave them out."
            )
        self.family.check_mean(self.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        """One response."""
        draw = standard_errors(self.errors, len(self.mean), rng)
        if self.clusters is not None:
            shared = standard_errors(self.errors, int(self.clusters.max()) + 1, rng)[self.clusters]
            draw = np.sqrt(1 - self.correlation) * draw + np.sqrt(self.correlation) * shared
        counts = np.ones(len(draw)) if self.counts is None else self.counts
        if self.sigma is None:
            return self.family.quantile(special.ndtr(draw), self.mean, counts)
        return self.mean + self.sigma * draw / np.sqrt(counts)

    def matching(self, residual: Array) -> "Sampler":
        """With the correlation at which its errors agree within clusters as these residuals do."""
        if self.clusters is None:
            return self
        clusters, wanted = self.clusters, _agreement(residual, self.clusters)

        def excess(correlation: float) -> float:
            trial, rng = replace(self, correlation=correlation), np.random.default_rng(0)
            found = [_agreement(trial.draw(rng) - self.mean, clusters) for _ in range(20)]
            return float(np.mean(found)) - wanted

        if wanted <= 0 or excess(0.0) >= 0 or excess(0.999) <= 0:
            return replace(self, correlation=0.999 * (wanted > 0 and excess(0.0) < 0))
        return replace(self, correlation=optimize.brentq(excess, 0.0, 0.999, xtol=1e-2))

    def __str__(self) -> str:
        within = (
            "" if self.clusters is None else f" (correlation {self.correlation:.2f} in clusters)"
        )
        if self.sigma is None:
            spread = self.family.description.removeprefix(self.family.name)
            return f"{self.family} responses{spread}{within}"
        return f"{describe_errors(self.errors)}{within} with sigma = {self.sigma:.4g}"


def _agreement(errors: Array, clusters: Indices) -> float:
    """The mean product of two errors in one cluster, over the mean square."""
    sizes, squares = np.bincount(clusters), errors @ errors
    products = np.sum(np.bincount(clusters, errors) ** 2) - squares
    return float(products / max(int(sizes @ (sizes - 1)), 1) / (squares / len(errors)))
