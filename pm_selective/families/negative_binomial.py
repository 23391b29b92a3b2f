"""Counts whose variance grows with the square of their mean."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from pm_selective._typing import Array
from pm_selective.families.base import Likelihood
from pm_selective.families.poisson import Poisson

# Of the log of alpha times the mean count. At the lower end the counts are Poisson's.
_RANGE = (-9.0, 16.0)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """The log link, with the variance ``mean + alpha·mean²``. PyMC's ``alpha`` is the inverse."""

    alpha: float = 1.0

    name = "negative_binomial"

    @property
    def description(self) -> str:
        return f"{self.name} with the variance mean + {self.alpha:.3g}·mean²"

    def score(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        return (y - mean) / (1.0 + self.alpha * mean)

    def information(self, eta: Array) -> Array:
        mean = self.mean(eta)
        return mean / (1.0 + self.alpha * mean)

    def curvature(self, y: Array, eta: Array) -> Array:
        return self.information(eta) * (1.0 + self.alpha * y) / (1.0 + self.alpha * self.mean(eta))

    def bread(self, y: Array, eta: Array) -> Array:
        """This is a likelihood, so the curvature's mean is known, and is the steadier."""
        return self.information(eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        size = 1.0 / self.alpha
        gap = np.logaddexp(0.0, eta + np.log(self.alpha)) - np.log1p(self.alpha * y)
        return 2 * (special.xlogy(y, y) - y * eta + (y + size) * gap)

    def encode_means(self, column: Array | pd.Categorical, counts: Array) -> tuple[Array, Hashable]:
        """A weight is no exposure here, since the variance is not in proportion to the mean."""
        return self.encode(column)

    def unfitted(self) -> Self:
        return type(self)()

    def overdispersion_cure(self, trials: Array | None) -> None:
        return None

    def estimated(self, likelihood: Likelihood, X: Array, fitted: Array) -> Self:
        """Maximise the likelihood at these means, with Cox and Reid's (1987) term for their fit."""
        y, weights, eta = likelihood.response, likelihood.unit**2, likelihood.predictor(fitted)
        columns = np.column_stack([X, likelihood.unit]) if likelihood.intercept else X
        # That term is of the order of one row, so it grows with the weights as the others do.
        mean_weight, level = weights.mean(), float(np.average(y, weights=weights))

        def loss(log_excess: float) -> float:
            trial = replace(self, alpha=float(np.exp(log_excess)) / level)
            size, odds = 1.0 / trial.alpha, eta + np.log(trial.alpha)
            ways = -special.betaln(size, y + 1) - np.log(size + y)
            each = ways + y * odds - (y + size) * np.logaddexp(0.0, odds)
            volume = np.linalg.slogdet(columns.T * trial.information(eta) @ columns)[1]
            return float(mean_weight * volume / 2 - weights @ each)

        best = optimize.minimize_scalar(loss, bounds=_RANGE, options={"xatol": 1e-7}).x
        return replace(self, alpha=float(np.exp(best)) / level)

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        from scipy import stats

        return stats.nbinom.ppf(shares, counts / self.alpha, 1 / (1 + self.alpha * mean)) / counts
