"""Counts whose variance is a multiple of their mean."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pm_selective._typing import Array
from pm_selective.families.base import Likelihood
from pm_selective.families.poisson import Poisson


@dataclass(frozen=True)
class QuasiPoisson(Poisson):
    """The Poisson fit, with the variance ``ratio·mean`` (Wedderburn 1974)."""

    ratio: float = 1.0
    freedom: float = np.inf

    name = "quasipoisson"
    _needs_whole_numbers = False

    @property
    def dispersion(self) -> float:
        return self.ratio

    @property
    def dispersion_freedom(self) -> float:
        return self.freedom

    @property
    def description(self) -> str:
        return f"{self.name} with a dispersion of {self.ratio:.3g}"

    def unfitted(self) -> Self:
        return type(self)()

    def counted(self, weights: Array | None) -> None:
        return None

    def overdispersion_cure(self, trials: Array | None) -> None:
        return None

    def estimated(self, likelihood: Likelihood, X: Array, fitted: Array) -> Self:
        """Estimate the dispersion as Pearson's statistic over its degrees of freedom."""
        pearson = likelihood.score(fitted) ** 2 / likelihood.information(fitted).diagonal
        spare = float(len(X) - X.shape[1] - likelihood.intercept)
        return replace(self, ratio=float(pearson.sum() / spare), freedom=spare)

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        """The counts are negative binomial; with less than Poisson's variance, scaled Poisson."""
        from scipy import stats

        if self.ratio <= 1.0:
            return super().quantile(shares, mean, counts / self.ratio)
        size = np.maximum(counts * mean / (self.ratio - 1.0), 1e-300)
        return stats.nbinom.ppf(shares, size, 1.0 / self.ratio) / counts
