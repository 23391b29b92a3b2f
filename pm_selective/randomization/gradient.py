"""Independent noise on each entry of a score."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pm_selective._keywords import explains_fields
from pm_selective.errors import check_choice
from pm_selective.fitting.quadratic import DesignQuadratic
from pm_selective.randomization.base import AddedNoise, Seen
from pm_selective.randomization.noise import DISTRIBUTIONS
from pm_selective.seeds import Streams


@explains_fields
@dataclass(frozen=True, eq=False, repr=False)
class GradientNoise(AddedNoise):
    """Select with ``w = γσc·z`` added to the score ``X'y``; c² is the mean squared column norm.

    It supports any family and any shape of ``X``. Each column gets the same amount of noise, so it
    suits standardized columns.

    Parameters
    ----------
    fraction
        The share of the information spent on selecting: ``γ² = (1 - fraction) / fraction``.
    distribution
        Of the entries of z, which have variance 1: "normal", "laplace" or "logistic". Only the
        method "mcmc" supports the last two.
    draw
        z, one entry a column, to replay a given draw. It must not depend on the data.
    """

    fraction: float = 0.8
    distribution: str = "normal"
    draw: ArrayLike | None = None

    _on_score = True

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        super().__post_init__()

    def __repr__(self) -> str:
        shape = "" if self.distribution == "normal" else f", {self.distribution!r}"
        return f"GradientNoise({self.fraction:g}{shape}{'' if self.draw is None else ', draw=...'})"

    @property
    def _distribution(self) -> str:
        return self.distribution

    def _apply(self, problem: DesignQuadratic, streams: Streams) -> Seen:
        draw = self._as_given("draw")
        given = None if draw is None else problem.design.per_column(draw, "draw")[problem.columns]
        lengths = problem.span.norms
        length = float(np.sqrt(np.mean(lengths**2))) if len(lengths) else 1.0
        noise = self._noise(len(lengths), problem.spread * length, streams, given)
        return noise.added_to(problem), noise
