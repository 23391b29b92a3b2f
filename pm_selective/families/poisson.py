"""Counts, with the log link."""

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.families.exponential import ExponentialFamily


class Poisson(ExponentialFamily):
    """The variance equals the mean."""

    name = "poisson"
    separated = "zero counts from the others"
    _needs_whole_numbers: ClassVar[bool] = True

    @property
    def ratio_of(self) -> str:
        return "rate"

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
        return self._numbers(column), None

    def link(self, mean: float) -> float:
        return float(np.log(mean)) if mean > 0 else -np.inf

    def mean(self, eta: Array) -> Array:
        """Capped, so that a wild trial step has a huge loss and does not overflow."""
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
