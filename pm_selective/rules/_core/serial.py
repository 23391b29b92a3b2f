"""Whether neighbouring rows depend on each other enough to make an interval too short.

If a column and the errors have the autocorrelations ``a(k)`` and ``b(k)``, its coefficient has
``1 + 2 Σ a(k) b(k)`` times the variance that it would have with independent rows. So both must be
autocorrelated. Sorting independent rows by the response makes them so too, and does no harm.
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design

_LAGS = 10
# In standard errors. Independent errors pass it in about one sample of 400.
CLEAR = 2.8
# A column that changes at no more than this share of the rows may mark groups of them.
_FEW_CHANGES = 0.2


def neighbourliness(residual: Array) -> float:
    """Return the first autocorrelation in standard errors, which allow for unequal variances."""
    products = residual[1:] * residual[:-1] / max(np.mean(residual**2), 1e-300)
    return float(products.sum() / max(np.linalg.norm(products), 1e-300))


def autocorrelations(columns: Array) -> Array:
    """Return those of centred columns, with one row a lag, from 1 on."""
    lags = range(min(_LAGS, len(columns) // 4) + 1)
    sums = np.array([np.einsum("i...,i...", columns[k:], columns[: -k or None]) for k in lags])
    return sums[1:] / np.maximum(sums[0], 1e-300)


def inflation(weights: Array, residual: Array, scores: Array) -> Array:
    """Return the factor on the variance of each estimate, which has these ``weights`` on the rows.

    What a column shares with the response's ``scores`` is left out: a rough sorting explains it.
    """
    own = weights - np.outer(scores, scores @ weights / (scores @ scores))
    return 1.0 + 2.0 * autocorrelations(residual) @ autocorrelations(own)


def is_sorted(design: Design, selected: Indices) -> bool:
    """Tell whether the response only rises or only falls, within any groups that columns mark."""
    within = np.ones(design.n - 1, dtype=bool)
    for j in range(len(design.names)) if len(design.names) <= 200 else selected:
        column = design._own_units([j])[0][:, 0]
        changes = np.abs(np.diff(column)) > 1e-9 * np.ptp(column)
        if changes.mean() <= _FEW_CHANGES:
            within &= ~changes
    for labels in design.absorbed.labels[:1] if design.absorbed else ():
        within &= np.diff(labels) == 0
    # Survival data may be in the order of the time, or of the event.
    steps = np.diff(design.response.reshape(design.n, -1), axis=0)
    steps = steps[within] if within.mean() > 0.5 else steps
    one_way = np.all(steps >= 0, axis=0) | np.all(steps <= 0, axis=0)
    return bool(np.any(one_way & (np.ptp(design.response, axis=0) > 0)))
