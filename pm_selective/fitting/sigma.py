"""The noise level of Gaussian data, when it is not given."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.families import GAUSSIAN
from pm_selective.families.base import Sigma
from pm_selective.fitting.baseline import Baseline
from pm_selective.numerics.linear import NotConverged, Span, column_norms, subset
from pm_selective.numerics.solvers.lasso import solve_lasso
from pm_selective.numerics.solvers.path import LassoPath

# The classical estimate is unbiased and independent of the score, so it is used down to this many
# residual degrees of freedom, or a third of the rows.
_ENOUGH = 20
# Exact fits on more sparse columns would take long. Stopping early errs on the large side.
_MOST_SPARSE = 2000
# Shares of the penalty at which the first column enters.
_GRID = 0.82 ** np.arange(60)
# Too small to shrink columns of length 1, but it gives repeated columns a unique fit.
_RIDGE = 1e-7
_EXACT_FIT = (
    "sigma cannot be estimated: the features fit the response exactly. Remove the columns that "
    "the response was computed from, or pass sigma."
)


def _spare(design: Design) -> int:
    """The residual degrees of freedom of least squares on all columns; 0 if they are too few."""
    # With many more columns than rows, do not factorize only to find that nothing is left.
    if len(design.names) > 2 * design.n:
        return 0
    spare = design.room - design.span.rank
    return spare if spare >= min(_ENOUGH, (design.room + design.intercept) / 3) else 0


def estimate_sigma(design: Design) -> Sigma:
    """Estimate sigma from least squares on all columns, or from a lasso where they are too many."""
    y, spare, fit = design.y, _spare(design), "full"
    try:
        residual = y - design.span.project(y) if spare else y
    except NotConverged:
        spare = 0
    if not spare:
        (residual, spare), fit = _cross_validated_residual(design), "lasso"
    if not residual @ residual > 1e-20 * (y @ y):
        raise ValueError(_EXACT_FIT)
    return Sigma(float(np.sqrt(residual @ residual / spare)), fit, float(spare))


def _lasso_fits(X: Array, y: Array, most: float) -> tuple[Array, Array, Array]:
    """Return falling penalties, with each fit's residual and size, up to the size ``most``."""
    score = X.T @ y
    penalties, residuals, sizes = np.abs(score).max() * _GRID, [y], [0]
    point = np.zeros(len(score))
    for penalty in penalties[1:]:
        l1 = np.full(len(score), penalty)
        point = solve_lasso(X, score, l1, _RIDGE, start=point).coefficients
        active = Span(subset(X, np.flatnonzero(point)))
        if active.rank > most:
            break
        residuals.append(y - active.matrix @ point[point != 0])
        sizes.append(active.rank)
    return penalties[: len(sizes)], np.array(residuals), np.array(sizes)


def _cross_validated_residual(design: Design) -> tuple[Array, int]:
    """Return a lasso's residual and its degrees of freedom (Reid, Tibshirani and Friedman 2016).

    They take the penalty with the least error. In some samples that one fits noise, and it is the
    low estimate of those samples that makes a rule select. So this takes the largest penalty whose
    error is not significantly above the least, and errs on the large side.
    """
    n, baseline = design.n, Baseline.of(design)
    room = design.room - len(baseline.columns)
    if not design.has_rows or room + design.intercept < 10:
        raise ValueError(
            f"sigma cannot be estimated from {n} rows and {len(design.names)} columns"
            f"{'' if design.has_rows else ' given as sufficient statistics'}. Pass sigma."
        )
    # On unit scales and with fixed folds, the estimate follows the units of y, and only those.
    X = baseline.candidates(design, np.arange(len(design.names)))[1]
    X, y, unit = X / column_norms(X), baseline.score, design.likelihood.unit
    # A fit that nearly interpolates says nothing about the noise.
    half = (room + design.intercept) / 2
    penalties, residuals, sizes = _lasso_fits(
        X, y, half if isinstance(X, np.ndarray) else min(half, _MOST_SPARSE)
    )
    folds = np.random.default_rng(0).permutation(n) % (10 if n < 200 else 5)
    if design.absorbed is not None and design.absorbed.sizes[0] >= 10:
        folds = design.absorbed.labels[0] % 10  # a level's rows give one another away
    errors, either_sign = np.empty((n, len(sizes))), np.zeros(X.shape[1], dtype=bool)
    for fold in range(folds.max() + 1):
        train = folds != fold
        l1 = np.outer(penalties * train.mean(), np.ones(X.shape[1]))
        loss = GAUSSIAN.bind(y[train] / unit[train], design.intercept, unit[train] ** 2)
        path = LassoPath(loss, X[train], l1, _RIDGE, either_sign)
        errors[~train] = (y[~train, None] - path.fitted(X[~train], unit[~train])) ** 2
    least = errors[:, errors.mean(axis=0).argmin()]
    excess = errors - least[:, None]
    # A gain in a few rows is never significant, however large: hence the second limit.
    allowed = np.minimum(2 * excess.std(axis=0) / np.sqrt(n), 0.3 * least.mean())
    chosen = np.argmax(excess.mean(axis=0) <= allowed)
    if chosen == len(_GRID) - 1:
        raise ValueError(_EXACT_FIT)
    return residuals[chosen], int(room - sizes[chosen])
