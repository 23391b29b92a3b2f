"""Stability selection with the lasso (Meinshausen and Bühlmann 2010)."""

import math
from dataclasses import dataclass

import numpy as np

from pm_selective._keywords import explains_fields
from pm_selective._typing import Array
from pm_selective.errors import check_count, check_positive, check_share, thread_filter
from pm_selective.selectors.base import Selector, unit_columns

_FEWEST_ROWS = 6


@explains_fields
@dataclass(frozen=True, repr=False)
class StabilitySelection(Selector):
    """Select the columns that the lasso takes early on most halves of the rows.

    On each half the lasso takes q steps, with ``q² ≤ false_picks · (2 cutoff - 1) · p``. That
    bounds the expected number of false picks if the null columns are exchangeable, and the lasso
    is no worse than guessing. It supports any number of columns.

    Pass it to `holdout`, or call it with ``(X, y)`` for the mask of the selected columns.

    Parameters
    ----------
    false_picks
        The bound on the expected number of null columns that are selected.
    cutoff
        The share of the halves in which a column must be taken; above 0.5.
    splits
        How often the rows are halved. Both halves are used.
    random_seed
        For the halves. With None, `holdout` supplies one.
    """

    false_picks: float = 3
    cutoff: float = 0.7
    splits: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("false_picks", self.false_picks)
        check_count("splits", self.splits)
        if check_share("cutoff", self.cutoff, 0.7) <= 0.5:
            raise ValueError(f"cutoff must be above 0.5 for the bound to hold, got {self.cutoff}.")

    def _steps(self, n: int, p: int) -> int:
        if n < _FEWEST_ROWS:
            raise ValueError(f"StabilitySelection needs at least {_FEWEST_ROWS} rows, and got {n}.")
        room = (2 * self.cutoff - 1) * p
        steps = int(math.sqrt(self.false_picks * room) + 1e-9)
        if steps == 0:
            raise ValueError(
                f"With {p} columns and cutoff={self.cutoff}, false_picks={self.false_picks} lets "
                f"the lasso take no column. Raise it above {1 / room:.3g}."
            )
        return min(steps, p, n // 2 - 1)

    def _select(self, X: Array, y: Array, rng: np.random.Generator) -> np.ndarray:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.linear_model import lars_path

        n, p = X.shape
        steps, counts = self._steps(n, p), np.zeros(p)
        # Columns may coincide on a half; the path then passes over the copy.
        with thread_filter("ignore", ConvergenceWarning):
            for _ in range(self.splits):
                for rows in rng.permutation(n)[: n - n % 2].reshape(2, -1):
                    # On this scale the path's absolute tolerances do not depend on n.
                    response = unit_columns(y[rows, None])[:, 0] * len(rows)
                    path = lars_path(
                        unit_columns(X[rows]), response, max_iter=steps, method="lasso"
                    )
                    counts += path[2].any(axis=1)
        return counts >= 2 * self.splits * self.cutoff - 1e-9
