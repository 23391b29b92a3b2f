"""The fixed-X knockoff filter (Barber and Candès 2015)."""

from dataclasses import dataclass

import numpy as np

from pm_selective._keywords import explains_fields
from pm_selective._typing import Array
from pm_selective.errors import check_share, warn
from pm_selective.numerics import linear
from pm_selective.selectors.base import Selector

_SWEEPS = 8


@explains_fields
@dataclass(frozen=True, repr=False)
class Knockoffs(Selector):
    """Select with a bound on the false discovery rate, by fixed-X knockoffs.

    Each column gets a copy with the same correlations and no effect of its own. Columns are kept
    that enter the lasso's path well before their copies (the knockoff+ threshold). The bound is
    exact in a linear model with independent normal errors. It needs ``2p + 1`` rows for p columns,
    and selects either nothing or at least ``1 / fdr`` of them.

    Pass it to `holdout`, or call it with ``(X, y)`` for the mask of the selected columns.

    Parameters
    ----------
    fdr
        The bound on the expected share of false picks among all picks.
    random_seed
        For the copies. With None, `holdout` supplies one.
    """

    fdr: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("fdr", self.fdr, 0.3)

    def _select(self, X: Array, y: Array, rng: np.random.Generator) -> np.ndarray:
        if self.fdr * (size := X.shape[1]) < 1:
            larger = f", or an fdr of {np.ceil(100 / size) / 100:g} or more" * (size > 1)
            warn(
                f"Knockoffs(fdr={self.fdr:g}) selects nothing or at least 1 / fdr columns, so "
                f"among {size} it cannot select, whatever the data. Use StabilitySelection{larger}."
            )
        own, copy = np.split(_entry_penalties(np.hstack([X, knockoff_copies(X, rng)]), y), 2)
        lead = np.maximum(own, copy) * np.sign(own - copy)
        for threshold in np.unique(np.abs(lead[lead != 0])):
            if 1 + np.sum(lead <= -threshold) <= self.fdr * np.sum(lead >= threshold):
                return lead >= threshold
        return np.zeros(len(lead), dtype=bool)


def _gaps(precision: Array) -> Array:
    """Choose each ``s``, one less a column's correlation with its copy, by maximum entropy.

    This is coordinate ascent on ``log det(2Σ - S) + Σ log s``. Every iterate is valid, so
    convergence matters only for power. With one ``s`` for all, one close pair would spoil every
    copy.
    """
    gaps, inverse = np.zeros(len(precision)), precision / 2
    # The first sweeps take short steps, so that early columns leave room for later ones.
    for step in np.minimum(0.25 * np.arange(1, _SWEEPS + 1), 1.0):
        for j in range(len(gaps)):
            column = inverse[j].copy()
            change = step * (1 / column[j] - gaps[j]) / 2
            gaps[j] += change
            inverse += np.outer(column, column * (change / (1 - change * column[j])))
    return gaps


def knockoff_copies(X: Array, rng: np.random.Generator) -> Array:
    """Draw a centred ``K`` with ``K'K = X'X`` and ``X'K = X'X - S``, for centred unit columns."""
    n, p = X.shape
    if n <= 2 * p:
        raise ValueError(
            f"Knockoffs need at least {2 * p + 1} rows for {p} columns, and got {n}. Under Split "
            "only the rows that selection sees count. Use StabilitySelection, or fewer columns."
        )
    gram = X.T @ X
    if linear.cholesky(gram, 1e-9) is None:
        raise ValueError(
            f"Knockoffs need linearly independent columns, and in these {n} rows some are "
            "collinear. Remove the redundant ones, or use StabilitySelection."
        )
    precision = linear.inverse(gram)
    gaps = _gaps(precision)
    values, vectors = np.linalg.eigh(np.diag(2 * gaps) - precision * np.outer(gaps, gaps))
    outside = np.linalg.qr(np.column_stack([np.ones(n), X, rng.standard_normal((n, p))]))[0][:, -p:]
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return X - X @ (precision * gaps) + outside @ root


def _entry_penalties(X: Array, y: Array) -> Array:
    """Return the penalty at which each column first enters the lasso, or 0 if it never does."""
    from sklearn.linear_model import lars_path_gram

    penalties, _, path = lars_path_gram(
        X.T @ y, X.T @ X, n_samples=1, method="lasso", max_iter=4 * X.shape[1]
    )
    active = path != 0
    return np.where(active.any(axis=1), penalties[active.argmax(axis=1) - 1], 0.0)
