"""Normal noise on the response."""

from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from pm_selective._keywords import explains_fields
from pm_selective.data.design import Design
from pm_selective.fitting.quadratic import DesignQuadratic
from pm_selective.randomization.base import AddedNoise, Seen
from pm_selective.seeds import Streams


@explains_fields
@dataclass(frozen=True, eq=False, repr=False)
class ResponseNoise(AddedNoise):
    """Select on ``y + γσz``, for standard normal z and ``γ² = (1 - fraction) / fraction``.

    For Gaussian data with known σ, inference after it is exact in finite samples. `Estimates` get
    noise with γ² times their own covariance.

    Parameters
    ----------
    fraction
        The share of the information spent on selecting, strictly between 0 and 1.
    draw
        z, one entry a row, to replay a given draw. It must not depend on the data.
    """

    fraction: float = 0.8
    draw: ArrayLike | None = None

    _on_response = True

    def __repr__(self) -> str:
        return f"ResponseNoise({self.fraction:g}{'' if self.draw is None else ', draw=...'})"

    def _refusal(self, design: Design) -> str | None:
        if design.likelihood.is_quadratic:
            return None
        return (
            f"ResponseNoise adds normal noise to y, which a {design.family} response cannot take."
        )

    def _apply(self, problem: DesignQuadratic, streams: Streams) -> Seen:
        shape = problem.design.likelihood.noise_shape
        spread = problem.spread if shape is None else problem.sigma
        noise = self._noise(len(problem.y), spread, streams, self._by_row(problem.design))
        noise = replace(noise, correlation=shape)
        return noise.added_to(problem), noise
