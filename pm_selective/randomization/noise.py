"""Noise as it was drawn: what a query records of its randomization."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.fitting.quadratic import Quadratic
from pm_selective.numerics.clusters import SharedWithinClusters
from pm_selective.numerics.solvers.information import DiagonalInformation, Information

DISTRIBUTIONS = ("normal", "laplace", "logistic")


def noise_ratio(fraction: float) -> float:
    """Return γ: the noise that spends this share of the information, in units of the data's own."""
    return math.sqrt((1.0 - fraction) / fraction)


def standard_draw(distribution: str, size: int, rng: np.random.Generator) -> Array:
    """Draw independent entries of mean 0 and variance 1."""
    if distribution == "laplace":
        return rng.laplace(scale=math.sqrt(0.5), size=size)
    if distribution == "logistic":
        return rng.logistic(scale=math.sqrt(3.0) / math.pi, size=size)
    return rng.standard_normal(size)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one query, from a ``draw`` of independent entries of variance 1.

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
    correlation
        For rows that depend on each other: it colours the draw, before ``scale`` is applied.
    residuals
        Those that shaped the noise. The sandwich must then use the same.
    """

    draw: Array
    scale: float | Array
    on_rows: bool
    distribution: str = "normal"
    seen_rows: Indices | None = None
    source: str = ""
    correlation: Information | None = None
    residuals: Array | None = None

    @property
    def is_isotropic(self) -> bool:
        """Whether its entries are independent, and have one scale."""
        return self.correlation is None and np.ndim(self.scale) == 0

    @property
    def values(self) -> Array:
        """What was added."""
        draw = self.draw if self.correlation is None else self.correlation.colour(self.draw)
        return self.scale * draw

    def added_to(self, problem: Quadratic) -> Quadratic:
        """Return the problem with this noise on its rows, or on its score."""
        if self.on_rows:
            return Quadratic(problem.span, problem.y + self.values, problem.sigma)
        return Quadratic(problem.span, problem.y, problem.sigma, self.values)

    def standardize(self, values: Array) -> Array:
        """Turn columns of changes to the noise into changes to the draw."""
        values = values / np.reshape(self.scale, (-1, 1))
        return values if self.correlation is None else self.correlation.whiten(values)

    def reach(self, loadings: Array) -> Array:
        """The loadings on the draw, of scores with these loadings on the noise."""
        loadings = loadings * np.reshape(self.scale, (-1, 1))
        return loadings if self.correlation is None else self.correlation.root_times(loadings)

    def with_values(self, values: Array) -> "Noise":
        """Return this noise with the draw that gives these `values`."""
        return replace(self, draw=self.standardize(values[:, None])[:, 0])

    def shaped_by(self, information: Information, dispersion: float) -> "Noise":
        """Give the noise the covariance that the likelihood gives the rows' scores."""
        if isinstance(information, DiagonalInformation):
            return replace(self, scale=self.scale * np.sqrt(dispersion * information.diagonal))
        return replace(self, scale=self.scale * dispersion**0.5, correlation=information)

    def shaped_like(
        self, residuals: Array, clusters: Indices | None, floor: Array | float
    ) -> "Noise":
        """Make it ``residuals`` times one draw a cluster, plus ``floor`` times one a row."""
        if clusters is None:
            return replace(self, scale=self.scale * np.hypot(residuals, floor))
        correlation = SharedWithinClusters(residuals / floor, clusters)
        return replace(self, scale=self.scale * floor, correlation=correlation)
