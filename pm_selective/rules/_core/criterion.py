"""AIC and BIC at a given noise level: ``RSS / σ²`` plus a penalty per parameter."""

import math
from typing import NamedTuple

import numpy as np

from pm_selective.data.design import Design
from pm_selective.rules._core.randomized_data import RandomizedData

CRITERIA = ("aic", "bic")


class Criterion(NamedTuple):
    """The variance that divides the residual sum of squares, and the penalty per parameter."""

    variance: float
    price: float

    @classmethod
    def of(cls, name: str, sigma: float, design: Design) -> "Criterion":
        """Return the criterion for all the rows, with this noise level."""
        return cls(sigma**2, design.price(name, design.n))

    @classmethod
    def seen(cls, name: str, randomized: RandomizedData, fraction: float) -> "Criterion":
        """Return the criterion for what a rule sees: a split, or this share of the information."""
        design = randomized.context.design
        n = design.n
        if randomized.rows is not None:
            n, fraction = len(randomized.rows), len(randomized.rows) / n
        sigma = randomized.context.sigma / math.sqrt(fraction / randomized.context.weight_unit)
        return cls(sigma**2, design.price(name, n))

    def score(self, residual_squares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The criterion of models with these residual sums of squares and numbers of columns."""
        return residual_squares / self.variance + self.price * sizes

    @property
    def threshold(self) -> float:
        """A unit-length column outweighs its penalty if its score is further from 0 than this."""
        return math.sqrt(self.price * self.variance)
