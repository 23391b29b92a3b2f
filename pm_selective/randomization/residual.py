"""Noise that follows the variance of each row or cluster."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pm_selective._keywords import explains_fields
from pm_selective.data.design import Design
from pm_selective.fitting.quadratic import DesignQuadratic
from pm_selective.randomization.base import AddedNoise, Seen
from pm_selective.seeds import Streams


@explains_fields
@dataclass(frozen=True, eq=False, repr=False)
class ResidualNoise(AddedNoise):
    """Select on ``y + γ·e·z``, for residuals e and one standard normal z a row, or a cluster.

    The noise then has the shape of the sandwich covariance, which it implies. So however unequal
    the variances are, an interval is at most about ``1 / sqrt(1 - fraction)`` times the naive
    one. It supports every family, and the guarantee is asymptotic.

    The residuals come from the fit on all columns, with each row or cluster left out in turn.
    Where the columns are more than half the rows or clusters, they come from the fit on what a
    pilot lasso selects. With clusters, each row also gets a little noise of its own, so that the
    score's noise has full rank.

    Parameters
    ----------
    fraction
        The share of the information spent on selecting: ``γ² = (1 - fraction) / fraction``.
    draw
        Standard normal values, one a row, to replay a given draw. They must not depend on the data.
    """

    fraction: float = 0.8
    draw: ArrayLike | None = None

    _on_response = True
    _needs_sandwich = True

    def __repr__(self) -> str:
        return f"ResidualNoise({self.fraction:g}{'' if self.draw is None else ', draw=...'})"

    def _refusal(self, design: Design) -> str | None:
        if design.has_rows:
            return None
        return f"ResidualNoise needs the rows of the data, and these are {design.stands_for}."

    def _apply(self, problem: DesignQuadratic, streams: Streams) -> Seen:
        design, residuals = problem.design, problem.residuals
        # The rows' own share grows as the clusters become too few to span the columns' scores.
        size = len(design.names)
        share = 1e-4 if design.clusters is None else size / (size + design.n_units) / 2
        variances = design.likelihood.information(design.likelihood.null_fitted).diagonal
        variances = np.maximum(variances / variances.mean(), 1e-4)
        floor = np.sqrt(share * np.mean(residuals**2) * variances)
        noise = self._noise(design.n, 1.0, streams, self._by_row(design))
        noise = replace(noise.shaped_like(residuals, design.clusters, floor), residuals=residuals)
        return noise.added_to(problem), noise
