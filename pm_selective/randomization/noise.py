"""Noise as it was drawn: what a query records of its randomization."""

import math
from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Array, Indices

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


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one query, ``scale * draw``; the draw's entries are independent, of variance 1.

    Attributes
    ----------
    on_rows
        Whether it was added to the response, and so reaches the score through the loadings.
        Otherwise it was added to the score.
    seen_rows
        For a split, the rows that selection saw. The noise then comes from the data, and its
        scale follows the noise level.
    source
        Names the stream of random numbers, so that two stages can be told to share it.
    """

    draw: Array
    scale: float | Array
    on_rows: bool
    distribution: str = "normal"
    seen_rows: Indices | None = None
    source: str = ""

    def standardize(self, values: Array) -> Array:
        """Columns of changes to the noise, as changes to the draw."""
        return values / np.reshape(self.scale, (-1, 1))
