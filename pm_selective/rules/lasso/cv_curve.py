"""The cross-validation curve of the lasso: its grid, its scores, and their derivatives."""

import numbers
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import check_count
from pm_selective.families.likelihood import Likelihood
from pm_selective.numerics import linear
from pm_selective.numerics.clusters import cluster_sums
from pm_selective.numerics.solvers.path import LassoPath
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.lasso_problem import LassoProblem
from pm_selective.rules.lasso.folds import Folds

GRID_SIZE = 30


def make_grid(context: Context, grid: Any, weights: Array) -> Array:
    """Decreasing penalties. A grid that is not given depends on the response through σ alone."""
    if grid is not None and not isinstance(grid, numbers.Number):
        try:
            values = np.array(grid, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not np.all((values > 0) & (values < np.inf)) or len({*values}) < 2:
            raise ValueError(
                "grid must be a number of penalties, or at least two different positive ones; "
                f"got {grid!r:.60}. For a single one, pass it as penalty."
            )
        return np.unique(values)[::-1]
    size = GRID_SIZE if grid is None else check_count("grid", grid, 2)
    n, p = context.design.n, len(weights)
    # The penalty that holds back one standard error of a column's score.
    units = context.score_errors[weights > 0] / weights[weights > 0] / context.design.total_weight
    # Past the largest score of pure noise, and past where shrinkage costs a standard error.
    top = max(np.sqrt(2 * np.log(2 * p)) + 2, 1.2 * (2 * n) ** 0.25)
    return np.geomspace(top * units.max(), (0.05 if 2 * p < n else 0.2) * units.min(), size)


class Curve:
    """The test deviance at each penalty: the mean over the folds of the mean over their rows."""

    def __init__(self, context: Context, folds: Folds, grid: Array, unit: LassoProblem) -> None:
        design, X = context.design, context.span.matrix
        self._X, self._folds, self._likelihood = X, folds, design.likelihood
        self._fits: list[tuple[LassoPath, Likelihood, Array]] = []
        self._shares, losses = np.zeros(design.n), np.zeros((design.n, len(grid)))
        self.direct = np.zeros(losses.shape)
        """The curve's derivatives in each response as a test row, but for a common term."""
        for train, test in folds:
            trained, tested = self._likelihood.on(train), self._likelihood.on(test)
            total = trained.total_weight
            penalty = total * np.outer(grid, unit.l1), total * unit.l2, unit.positive
            path = LassoPath(trained, X[train], *penalty)
            if path.length == 0:
                raise ValueError(
                    "A fold of cv has no fit even at the largest penalty of the grid: its "
                    "unpenalized columns are collinear or separate the response. Penalize them, "
                    "or pass a small positive ridge."
                )
            fitted = path.fitted(X[test], tested.unit)
            share = 1.0 / (len(folds) * tested.total_weight)
            self._fits.append((path, tested, fitted))
            self._shares[test] += share
            losses[test] += share * tested.deviance(fitted)
            self.direct[test] -= 2 * share * fitted
        self.score = losses.sum(axis=0)
        self._centred = losses - np.outer(self._shares * self._likelihood.unit**2, self.score)
        self.std_error = linear.column_norms(cluster_sums(self._centred, design.clusters))

    def linearized(self, chosen: Indices) -> tuple[Array, Array]:
        """The derivatives in the response and the rows' influence, less their means over these."""
        training, residual = np.zeros((2, len(self._X), len(chosen)))
        for (train, test), (path, tested, fitted) in zip(self._folds, self._fits, strict=True):
            errors = tested.score(fitted[:, chosen]) / (len(self._folds) * tested.total_weight)
            training[train] -= 2 * path.derivatives(self._X[test], tested.unit, errors, chosen)
            residual[test] += errors / self._shares[test, None]
        loadings = self.direct[:, chosen] + training
        influence = self._centred[:, chosen] + training * residual
        # Only differences along the curve bear on the choice.
        loadings -= loadings.mean(axis=1)[:, None]
        return loadings, influence - influence.mean(axis=1)[:, None]
