"""scikit-learn's ways to tune a lasso, as fast functions of the response for the reruns.

The features, the folds and their Gram matrices are the same in every rerun. Each function returns
the coefficients that the estimator would have, were its solver exact. They only propose where
the selection changes: `LineSearch` has the estimator itself confirm that.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.adapters.sklearn.columns import (
    GivenColumns,
    ignore_response,
    refitted,
    transformed,
)
from pm_selective.adapters.sklearn.estimators import flat_steps
from pm_selective.numerics.compile import plain
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers import homotopy

Tuning = Callable[[Array], Array]

_MOST_COLUMNS = 2000  # each fold keeps a Gram matrix
_SCORES = (
    None,
    "r2",
    "neg_mean_squared_error",
    "neg_root_mean_squared_error",
    "neg_mean_absolute_error",
)


class _Training:
    """The lasso on some rows of ``X``, as a function of the whole response."""

    def __init__(self, model: Any, X: Array, weights: Array, train: Indices, test: Indices) -> None:
        from sklearn.linear_model import Lars

        self.train, self.test, self.positive = train, test, bool(model.positive)
        # LARS stops after max_iter steps, by which users cap the size of the model.
        self.steps = slice(model.max_iter + 1 if isinstance(model, Lars) else None)
        shares = weights[train] / weights[train].sum()
        self.averaging = shares * bool(model.fit_intercept)
        centre = self.averaging @ X[train]
        self.X, self.X_test = X[train] - centre, X[test] - centre
        self.weighted = np.ascontiguousarray(self.X.T * shares)
        self.gram = plain(self.weighted @ self.X)
        self.test_shares = weights[test] / weights[test].sum()

    def score(self, y: Array) -> Array:
        return self.weighted @ self.centred(y)

    def centred(self, y: Array) -> Array:
        return y[self.train] - self.averaging @ y[self.train]

    def knots(self, y: Array, least: float = 0.0) -> tuple[Array, Array]:
        score = self.score(y)
        least = max(least, 1e-12 * np.abs(score).max())
        penalties, path = homotopy.knots(self.gram, score, float(least), self.positive)
        return penalties[self.steps], path[self.steps]

    def coefficients(self, y: Array, alphas: Array, ratios: Array | float = 1.0) -> Array:
        """Solve the lasso for each ``alpha`` and its ``l1_ratio``, giving one row for each."""
        alphas = alphas * (1 + 1e-12)  # a grid's first is where a column is about to enter
        if np.all(ratios == 1.0):
            return homotopy.interpolated(*self.knots(y, alphas.min()), alphas)
        penalties = plain(alphas * ratios), plain(alphas * (1.0 - ratios))
        return homotopy.elastic_net(self.gram, self.score(y), *penalties, self.positive)

    def residuals(self, y: Array, coefficients: Array) -> Array:
        """Return the residuals of the test rows, one row for each row of coefficients."""
        return y[self.test] - self.averaging @ y[self.train] - coefficients @ self.X_test.T

    def errors(self, y: Array, coefficients: Array) -> Array:
        return self.residuals(y, coefficients) ** 2 @ self.test_shares


@cache
def _grid_is_signed() -> bool:
    """Ask scikit-learn whether a positive lasso's grid starts at the largest positive score."""
    from sklearn.linear_model import LassoCV

    X = np.array([[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]] * 2)
    return bool(LassoCV(alphas=2, cv=2, positive=True).fit(X, X @ [1, -3]).alphas_[0] < 2)


def _curves(
    model: Any, whole: _Training, folds: list[_Training], y: Array
) -> tuple[Array, Array, Array]:
    """Return the values of ``l1_ratio``, their grids of penalties, and the mean test errors.

    A grid that the user did not give is scaled to ``y``.
    """
    ratios = np.atleast_1d(getattr(model, "l1_ratio", 1.0)).astype(float)
    grids = np.broadcast_to(model.alphas_, (len(ratios), np.shape(model.alphas_)[-1]))
    if np.ndim(model.alphas) == 0:
        score = whole.score(y)
        largest = max(
            (score if model.positive and _grid_is_signed() else np.abs(score)).max(), 1e-15
        )
        grids = grids / grids[:, :1] * largest / ratios[:, None]
    errors = [
        sum(fold.errors(y, fold.coefficients(y, grid, ratio)) for fold in folds)
        for grid, ratio in zip(grids, ratios, strict=True)
    ]
    return ratios, grids, np.array(errors) / len(folds)


def _on_grid(
    model: Any, whole: _Training, folds: list[_Training], solver_error: Array, y: Array
) -> Array:
    """Tune as ``LassoCV`` and ``ElasticNetCV`` do.

    The error of their solver, which settles near ties, is held at its observed value.
    """
    ratios, grids, errors = _curves(model, whole, folds, y)
    row, column = np.unravel_index(np.argmin(errors + solver_error), grids.shape)
    return whole.coefficients(y, grids[row, [column]], ratios[row])[0]


def _at_knots(model: Any, whole: _Training, folds: list[_Training], y: Array) -> Array:
    """``LassoLarsCV`` compares the penalties at the knots of all folds."""
    paths = [fold.knots(y) for fold in folds]
    alphas = np.unique(np.concatenate([own * (own > 2e-12 * own[0]) for own, _ in paths]))
    alphas = alphas[:: max(1, int(len(alphas) / model.max_n_alphas))]
    errors = sum(
        fold.errors(y, homotopy.interpolated(*path, alphas))
        for fold, path in zip(folds, paths, strict=True)
    )
    return whole.coefficients(y, alphas[[np.argmin(errors)]])[0]


def _by_criterion(model: Any, whole: _Training, span: Span, y: Array) -> Array:
    """``LassoLarsIC`` takes the best knot. Its noise level follows the response too."""
    path, y = whole.knots(y)[1], whole.centred(y)
    n, variance = len(y), model.noise_variance
    squares = np.sum((y - path @ whole.X.T) ** 2, axis=1)
    if variance is None:
        least = np.sum((y - span.project(y)) ** 2)
        variance = least / (n - whole.X.shape[1] - bool(model.fit_intercept))
    price = 2.0 if model.criterion == "aic" else np.log(n)
    return path[np.argmin(squares / variance + price * np.count_nonzero(path, axis=1))]


def _searched(
    scoring: str | None,
    alphas: Array,
    ratios: Array,
    whole: _Training,
    folds: list[_Training],
    y: Array,
) -> Array:
    """A search takes the first candidate with the best mean score."""
    losses, order = np.zeros(len(alphas)), np.lexsort([-alphas, ratios])
    for fold in folds:
        residuals = fold.residuals(y, fold.coefficients(y, alphas[order], ratios[order]))
        loss = np.mean(residuals**2, axis=1)
        if scoring == "neg_mean_absolute_error":
            loss = np.abs(residuals).mean(axis=1)
        elif scoring == "neg_root_mean_squared_error":
            loss = np.sqrt(loss)
        elif scoring != "neg_mean_squared_error":
            loss = loss / np.var(y[fold.test])
        losses[order] += loss
    best = [np.argmin(losses)]
    return whole.coefficients(y, alphas[best], ratios[best])[0]


def _candidates(search: Any, model: Any) -> tuple[Array, Array] | None:
    """Return the ``alpha`` and ``l1_ratio`` of each candidate, or None if anything else varies."""
    from sklearn.linear_model import ElasticNet, Lasso, LassoLars

    known = (search.scoring is None or isinstance(search.scoring, str)) and search.refit is True
    if not (known and search.scoring in _SCORES and type(model) in (Lasso, ElasticNet, LassoLars)):
        return None
    owners = {"": search.best_estimator_} | search.best_estimator_.get_params()
    # What a candidate leaves out is as in the search's own estimator, and not as in the winner.
    base, found = flat_steps(search.estimator)[-1], []
    if type(base) is not type(model):
        return None
    for candidate in search.cv_results_["params"]:
        values = {"alpha": base.alpha, "l1_ratio": getattr(base, "l1_ratio", 1.0)}
        for key, value in candidate.items():
            owner, _, name = key.rpartition("__")
            if owners.get(owner) is not model or name not in values:
                return None
            values[name] = value
        found.append(list(values.values()))
    alphas, ratios = np.array(found, dtype=float).T
    return None if getattr(model, "jitter", None) else (alphas, ratios)


def fast_tuning(
    fitted: Any, columns: GivenColumns, y: Array, weights: Array | None
) -> tuple[Tuning, Array] | None:
    """Return the tuning and the features that it sees, or None if the estimator itself must run."""
    from sklearn import linear_model, model_selection

    *outer, tuner = flat_steps(fitted)
    *inner, model = flat_steps(tuner, best=True)
    searches = type(tuner) in (model_selection.GridSearchCV, model_selection.RandomizedSearchCV)
    on_grid = type(tuner) in (linear_model.LassoCV, linear_model.ElasticNetCV)
    by_lars = type(tuner) in (linear_model.LassoLarsCV, linear_model.LassoLarsIC)
    candidates = _candidates(tuner, model) if searches and weights is None else None
    if not (on_grid or by_lars or candidates) or (outer and inner):
        return None
    if isinstance(model, linear_model.Lars) and model.positive:
        return None  # its last knot is no solution of the lasso
    every = np.arange(len(y))
    if not ignore_response(outer + inner, columns, every):
        return None
    X = transformed(outer + inner, columns.data, columns.names).values
    if X.shape[1] > _MOST_COLUMNS:
        return None
    weights = np.ones(len(y)) if weights is None else weights
    whole = _Training(model, X, weights, every, every)
    if type(tuner) is linear_model.LassoLarsIC:
        return partial(_by_criterion, tuner, whole, Span(whole.X)), X
    cv = model_selection.check_cv(tuner.cv)
    folds, shuffled = [], np.random.default_rng(0).permutation(y)
    for (train, test), (_, other) in zip(cv.split(X, y), cv.split(X, shuffled), strict=False):
        if not np.array_equal(test, other):  # the folds follow the response, as strata do
            return None
        steps = refitted(inner, columns.on(every[train]))
        own = transformed(steps, columns.data, columns.names).values if inner else X
        folds.append(_Training(model, own, weights, every[train], every[test]))
    if candidates is not None:
        return partial(_searched, tuner.scoring, *candidates, whole, folds), X
    if by_lars:
        return partial(_at_knots, tuner, whole, folds), X
    errors = _curves(tuner, whole, folds, y)[2]
    solver_error = tuner.mse_path_.reshape(*errors.shape, -1).mean(axis=2) - errors
    return partial(_on_grid, tuner, whole, folds, solver_error), X
