"""Counts, with the log link."""

from collections.abc import Hashable
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.families.base import SANDWICH_CURE, Likelihood
from pm_selective.families.exponential import ExponentialFamily


class Poisson(ExponentialFamily):
    """The variance equals the mean."""

    name = "poisson"
    pymc = ("Poisson", "NegativeBinomial")
    ratio_of = "rate"
    separated = "zero counts from the others"
    _needs_whole_numbers: ClassVar[bool] = True

    def encode(self, column: Array | pd.Categorical) -> tuple[Array, Hashable]:
        if not isinstance(column, pd.Categorical):
            fractional = (column % 1 != 0) & self._needs_whole_numbers
            for kind, bad in (("negative", column < 0), ("fractional", fractional)):
                if bad.any():
                    raise ValueError(
                        f"y has {kind} values ({bad.sum()}, such as {column[bad][0]}), and "
                        f'family="{self}" needs counts: whole numbers from 0 on. Give the counts, '
                        "with offset=np.log(exposure) if y holds rates; or choose another family."
                    )
        return super().encode(column)

    def encode_means(self, column: Array | pd.Categorical, counts: Array) -> tuple[Array, Hashable]:
        """A rate, weighted by its exposure, has the likelihood of the count with that offset."""
        if not isinstance(column, pd.Categorical) and column.min() >= 0:
            totals = column * counts
            if np.allclose(totals, np.round(totals), 1e-6, 1e-6):
                return super().encode(column)
        return self.encode(column)

    def offset_doubt(self, likelihood: Likelihood) -> str | None:
        """Notice an exposure whose logarithm was not taken: the logarithm then fits far better."""
        offset = likelihood.offset
        if offset is None or offset.min() <= 0 or not likelihood.intercept:
            return None
        with np.errstate(over="ignore"):
            given, logged = (
                each.deviance(each.null_fitted).sum()
                for each in (likelihood, replace(likelihood, offset=np.log(offset)))
            )
        if not given > 2 * logged:
            return None
        return (
            f"offset runs from {offset.min():.3g} to {offset.max():.3g}, and its logarithm fits y "
            "far better. It is added to the log of the mean: if it holds exposures, pass "
            "np.log of them."
        )

    def overdispersion_cure(self, trials: Array | None) -> str | None:
        return f'{SANDWICH_CURE}; or family="quasipoisson" or "negative_binomial"'

    def link(self, mean: float) -> float:
        return float(np.log(mean)) if mean > 0 else -np.inf

    def mean(self, eta: Array) -> Array:
        """The mean is capped, so that a wild trial step has a huge loss and does not overflow."""
        return np.exp(np.minimum(eta, 300.0))

    def score(self, y: Array, eta: Array) -> Array:
        return y - self.mean(eta)

    def information(self, eta: Array) -> Array:
        return self.mean(eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        return 2 * (special.xlogy(y, y) - y * eta - y + self.mean(eta))

    def edge(self, y: Array) -> Array:
        return -(y == 0).astype(float)

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        from scipy import stats

        return stats.poisson.ppf(shares, counts * mean) / counts

    def check_mean(self, mean: Array) -> None:
        if not (mean.min() >= 0 and mean.mean() > 0):
            raise ValueError(
                f"For the {self} family, mean must hold positive rates: it is the mean of the "
                "response, and not the linear predictor."
            )

    def fold_problem(self, response: Array, train: Indices, test: Indices | None) -> str | None:
        if response[train].any():
            return None
        return "trains on counts that are all zero. Use other folds, or a fixed penalty."
