"""The likelihood that a rule gets to see under its randomization."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.families.likelihood import Likelihood
from pm_selective.numerics.solvers import glm
from pm_selective.rules._core.randomized_data import RandomizedData


@dataclass(frozen=True, eq=False)
class Perturbed:
    """A likelihood with noise added to each row's score, as if to its response."""

    likelihood: Likelihood
    noise: Array | float

    def deviance(self, fitted: Array) -> Array:
        return self.likelihood.deviance(fitted) - 2 * self.noise * fitted

    def score(self, fitted: Array) -> Array:
        return self.likelihood.score(fitted) + self.noise

    def __getattr__(self, name: str) -> Any:
        return getattr(self.likelihood, name)


@dataclass(frozen=True, eq=False)
class SeenLoss:
    """The ``likelihood`` of the seen ``rows``, which have this ``share`` of the total weight.

    ``loss`` is that likelihood with any noise on the rows.
    """

    likelihood: Likelihood
    loss: glm.Loss
    rows: Indices | slice = field(default_factory=lambda: slice(None))
    share: float = 1.0

    @classmethod
    def of(cls, randomized: RandomizedData) -> "SeenLoss":
        """Noise on the score is not part of it."""
        rows, noise = randomized.rows, randomized.drawn
        whole = randomized.context.design.likelihood
        if rows is None:
            return cls(whole, Perturbed(whole, noise.values) if noise and noise.on_rows else whole)
        seen = whole.on(rows)
        if not np.ptp(seen.response, axis=0).any():
            raise ValueError(
                f"y has a single value in the {len(rows)} rows that the split gives to selection. "
                "Raise the fraction, or use GradientNoise."
            )
        return cls(seen, seen, rows, seen.total_weight / whole.total_weight)
