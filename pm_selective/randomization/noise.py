"""Noise that a rule adds before it looks, which leaves information for inference."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import check_choice, check_share

DISTRIBUTIONS = ("normal", "laplace", "logistic")


def noise_ratio(fraction: float) -> float:
    """γ: the noise that spends this share of the information, in units of the data's own."""
    return math.sqrt((1.0 - fraction) / fraction)


def standard_draw(distribution: str, size: int, rng: np.random.Generator) -> Array:
    """Independent entries of mean 0 and variance 1."""
    if distribution == "laplace":
        return rng.laplace(scale=math.sqrt(0.5), size=size)
    if distribution == "logistic":
        return rng.logistic(scale=math.sqrt(3.0) / math.pi, size=size)
    return rng.standard_normal(size)


def _frozen_draw(draw: Any) -> Array | None:
    if draw is None:
        return None
    try:
        array = np.array(draw, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or not np.all(np.isfinite(array)):
        raise ValueError(
            "draw must be a vector of finite numbers, of mean 0 and variance 1. Leave it out to "
            "have one drawn."
        )
    array.setflags(write=False)
    return array


@dataclass(frozen=True, eq=False, repr=False)
class ResponseNoise:
    """Select on ``y + γσz``, for standard normal z and ``γ² = (1 - fraction) / fraction``.

    For Gaussian data with known σ, inference after it is exact in finite samples.

    Parameters
    ----------
    fraction
        The share of the information spent on selecting, strictly between 0 and 1.
    draw
        z, one entry a row, to replay a given draw. It must not depend on the data.
    """

    fraction: float = 0.8
    draw: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", check_share("fraction", self.fraction, 0.8))
        object.__setattr__(self, "draw", _frozen_draw(self.draw))

    def __repr__(self) -> str:
        return f"ResponseNoise({self.fraction:g}{'' if self.draw is None else ', draw=...'})"


@dataclass(frozen=True, eq=False, repr=False)
class GradientNoise:
    """Select with ``w = γσc·z`` added to the score ``X'y``; c² is the mean squared column norm.

    It serves any family and any shape of ``X``. Each column gets the same amount of noise, so it
    suits standardized columns.

    Parameters
    ----------
    fraction
        The share of the information spent on selecting: ``γ² = (1 - fraction) / fraction``.
    distribution
        Of the entries of z, which have variance 1: "normal", "laplace" or "logistic". Only the
        method "mcmc" serves the last two.
    draw
        z, one entry a column, to replay a given draw. It must not depend on the data.
    """

    fraction: float = 0.8
    distribution: str = "normal"
    draw: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", check_share("fraction", self.fraction, 0.8))
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        object.__setattr__(self, "draw", _frozen_draw(self.draw))

    def __repr__(self) -> str:
        shape = "" if self.distribution == "normal" else f", {self.distribution!r}"
        return f"GradientNoise({self.fraction:g}{shape}{'' if self.draw is None else ', draw=...'})"
