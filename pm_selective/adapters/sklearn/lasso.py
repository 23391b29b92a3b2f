"""What a lasso with a fixed penalty says of its fit, and whether the data bear that out.

On m rows, ``ElasticNet`` minimises ``|y - Zb|²/(2m) + α·ρ·|b|₁ + α·(1 - ρ)·|b|²/2`` for
``ρ = l1_ratio``, and ``Lasso`` and ``LassoLars`` the same with ``ρ = 1``. Z holds the scaled
features; with an intercept, Z and y are centred on those rows. ``dual_gap_`` is on that scale.

``LogisticRegression`` minimises ``Σ wᵢ·lossᵢ + α·ρ·|b|₁ + α·(1 - ρ)·|b|²/2``. For liblinear the
intercept is the penalized coefficient of one more column, whose value is ``intercept_scaling``.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.adapters.sklearn.checks import foreign
from pm_selective.adapters.sklearn.columns import first_twins
from pm_selective.adapters.sklearn.estimators import dense, fresh_clone
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, thread_filter
from pm_selective.numerics.linear import Span, column_norms

_DEFAULT_TOL = 1e-4  # scikit-learn's bound on the duality gap, over the mean square of y


def is_fixed_lasso(model: Any) -> bool:
    """Tell a lasso by its exact type, since a subclass may minimise something else."""
    from sklearn.linear_model import ElasticNet, Lasso, LassoLars, LogisticRegression

    if type(model) is LogisticRegression:
        return _l1_ratio(model) > 0
    return type(model) in (Lasso, ElasticNet, LassoLars)


def _setting(model: Any, name: str) -> Any:
    """Return a parameter, or None if this version lacks it or has deprecated it and it is unset."""
    value = getattr(model, name, None)
    return None if value == "deprecated" else value


def _strength(model: Any) -> float:
    """Return α. It is ``1/C`` wherever ``C`` is set, as it always is before scikit-learn 1.10."""
    inverse = _setting(model, "C")
    return float(model.alpha if inverse is None else 1.0 / inverse)


def _l1_ratio(model: Any) -> float:
    """Return ρ, which recent versions of scikit-learn take from ``l1_ratio`` alone."""
    penalty = getattr(model, "penalty", "deprecated")
    if penalty in ("elasticnet", "deprecated") and _strength(model) > 0:
        return float(model.l1_ratio or 0.0)
    return float(penalty == "l1")


class FittedLasso:
    """A fitted model and its scaler or None, with the ``rows`` that it is said to have seen.

    ``features`` holds every row as given, in the model's order of columns. ``X``, ``y`` and
    ``weights`` hold the training rows as the model saw them, after ``shift`` and ``scale``.
    ``penalty`` and ``ridge`` are as in `lasso`.
    """

    penalty: float
    ridge: float
    sign = 1.0  # it is -1 if the model's success is the design's failure

    def __init__(self, model: Any, scaler: Any, design: Design, features: Array, rows: Any) -> None:
        training = np.arange(design.n) if rows is None else design.row_positions(rows, "rows")
        if len(training) < 2:
            raise ValueError("rows must hold the training rows, and has fewer than 2.")
        self.model, self.scaler, self.y = model, scaler, design.response[training]
        self.coefficients = dense(model.coef_).ravel()
        self.precision = 1e-9 if model.coef_.dtype == np.float64 else 1e-5  # relative rounding
        self.scales = scaler is not None and bool(scaler.with_std)
        self.shifts = scaler is not None and bool(scaler.with_mean)
        self.centres = self.shifts or bool(model.fit_intercept)
        self.shift = scaler.mean_ if self.shifts else np.zeros(features.shape[1])
        self.scale = np.array(scaler.scale_, float) if self.scales else np.ones(features.shape[1])

        every = np.arange(design.n_given)
        weights, seen = np.zeros(len(every)), np.full(len(every), rows is None)
        weights[design._in_use(every)] = 1.0 if design.weights is None else design.weights
        if rows is not None:
            seen[replace(design, kept_rows=None, n=len(every)).row_positions(rows, "rows")] = True
        used = seen & (weights > 0)
        self.X, self.weights = (features[used] - self.shift) / self.scale, weights[used]
        # The scaler has seen the rows of weight 0 too. It may have seen the training rows, or all.
        complete = weights > 0 if design.weights is None else np.isfinite(features).all(axis=1)
        seen &= complete
        if scaler is None or self._scaler_saw(features[seen], weights[seen]):
            return
        if not self._scaler_saw(features[complete], weights[complete]):
            raise foreign(
                f"the scaler, which saw {np.max(scaler.n_samples_seen_):g} rows, has other means "
                f"or variances than the {seen.sum()} rows given for the fit"
            )
        if self.shifts and not model.fit_intercept:
            raise UnsupportedError(
                "The scaler centred all rows, and the model was fitted to some of them without an "
                "intercept. Fit the whole pipeline on the training rows, or set fit_intercept=True."
            )

    def _scaler_saw(self, features: Array, weights: Array) -> bool:
        """Tell whether the scaler has the moments of these rows, with their weights or without."""
        means, variances = self.scaler.mean_, self.scaler.var_
        for each in (None, weights):
            mean = np.average(features, axis=0, weights=each)
            spread = np.sqrt(np.average((features - mean) ** 2, axis=0, weights=each))
            allowed = 1e-6 * spread + max(1e-12, self.precision / 100) * np.abs(mean)
            if (means is None or np.all(np.abs(means - mean) <= allowed)) and (
                variances is None or np.all(np.abs(np.sqrt(variances) - spread) <= allowed)
            ):
                return True
        return False

    def without_copies(self, coefficients: Array, places: Indices) -> Array:
        """Move the coefficient of each column that repeats an earlier one to that column."""
        X = self.X
        sizes = np.abs(coefficients) * column_norms(X)
        moved = np.where(sizes > 1e-10 * sizes.max(), coefficients, 0.0)
        used = np.flatnonzero(moved)
        centred = X - X.mean(axis=0) if isinstance(self, LogisticLasso) and self.centres else X
        for copy, first in zip(used, first_twins(X, used), strict=True):
            column, original = centred[:, copy], centred[:, first]
            sign = np.sign(column @ original)
            ties = first != copy and np.allclose(
                column, sign * original, 0, 1e-9 * abs(column).max()
            )
            if ties and not self.ridge:
                moved[first], moved[copy] = moved[first] + sign * moved[copy], 0.0
            elif copy not in places:
                raise UnsupportedError(
                    f"The fit relies on column {copy} of its features, which is constant or a copy "
                    "of another, and is a different one without it. Drop that column and fit again."
                )
        return moved


class LinearLasso(FittedLasso):
    """A lasso or elastic net for least squares. Its ``X`` and ``y`` are centred and weighted."""

    def __init__(self, model: Any, scaler: Any, design: Design, features: Array, rows: Any) -> None:
        if model.coef_.ndim > 1 and model.coef_.shape[0] > 1:
            raise UnsupportedError(
                f"The estimator was fitted to {model.coef_.shape[0]} responses. Fit one for each."
            )
        if getattr(model, "jitter", None):
            raise UnsupportedError(
                "With jitter, LassoLars fits a response that it does not keep. Fit with "
                "jitter=None."
            )
        super().__init__(model, scaler, design, features, rows)
        alpha, ratio = float(model.alpha), float(getattr(model, "l1_ratio", 1.0))
        self.penalty, self.ridge = alpha * ratio, alpha * (1.0 - ratio)
        X, y, shares = self.X, self.y, self.weights / self.weights.sum()
        # The error in a fitted value grows with the numbers as given, before centring.
        sizes = np.abs(X + self.shift / self.scale).mean(axis=0)
        self.rounding = self.precision * (np.abs(y).mean() + sizes @ np.abs(self.coefficients))
        if model.fit_intercept:
            intercept, own = shares @ (y - X @ self.coefficients), np.ravel(model.intercept_)[0]
            if abs(intercept - own) > self.rounding + 1e-6 * y.std():
                raise foreign(f"its intercept is {own:.7g}, and they imply {intercept:.7g}")
            X, y = X - shares @ X, y - shares @ y
        roots = np.sqrt(len(y) * shares)
        self.X, self.y = X * roots[:, None], y * roots

    def posed(self, design: Design, places: Indices) -> Design:
        """Return the design on which `lasso` has the model's objective, which is the same one."""
        return design

    def _objective(self, coefficients: Array) -> float:
        return float(
            np.mean((self.y - self.X @ coefficients) ** 2) / 2
            + self.penalty * np.abs(coefficients).sum()
            + self.ridge * (coefficients @ coefficients) / 2
        )

    def _distance(self, coefficients: Array) -> float:
        """Measure how far these coefficients are from the model's own, in fitted values."""
        return float(np.sqrt(np.mean((self.X @ (coefficients - self.coefficients)) ** 2)))

    def _stops_here_again(self, exact: Array) -> bool:
        """Tell whether the solver stops where the fit did, or cannot be repeated."""
        model = self.model
        random = getattr(model, "selection", "") == "random"
        if getattr(model, "warm_start", False) or (
            random and not isinstance(model.random_state, int | np.integer)
        ):
            return True
        again = fresh_clone(model).set_params(copy_X=True, fit_intercept=False)
        if isinstance(again.precompute, np.ndarray):
            again.set_params(precompute=True)
        with thread_filter("ignore"):  # that it does not converge is known
            again.fit(self.X.astype(model.coef_.dtype), self.y.astype(model.coef_.dtype))
        return self._distance(np.ravel(again.coef_)) <= 0.1 * self._distance(exact) + self.rounding

    def stopped_early(self, exact: Array, *, other_signs: bool) -> bool:
        """Tell whether the fit had not converged. Refuse it if that cannot explain its result.

        Coordinate descent records a bound on how far its objective is above the minimum. Where
        that bound is too loose to tell, and for LARS, which has none, the solver is run again.
        """
        model, square = self.model, float(np.mean(self.y**2))
        excess = self._objective(self.coefficients) - self._objective(exact)
        negligible = self.precision * square + self.rounding**2
        evidence = "its coefficients are not those that its solver finds on them"
        if hasattr(model, "dual_gap_"):
            gap = max(float(np.ravel(model.dual_gap_)[0]), 0.0)
            if excess > 1.01 * gap + negligible:
                raise foreign(evidence)
            cut_short = model.n_iter_ >= model.max_iter and gap > model.tol * square + negligible
            early = cut_short or excess > _DEFAULT_TOL * square
        else:
            early = excess > negligible
        if (early or other_signs) and excess > negligible and not self._stops_here_again(exact):
            raise foreign(evidence)
        return bool(early or other_signs)


class LogisticLasso(FittedLasso):
    """A ``LogisticRegression`` with an L1 penalty. Its ``y`` is 1 for the model's second class."""

    def __init__(self, model: Any, scaler: Any, design: Design, features: Array, rows: Any) -> None:
        if len(model.classes_) != 2:
            raise UnsupportedError(
                f"The estimator was fitted to {len(model.classes_)} classes. Fit one for each."
            )
        if model.class_weight is not None:
            raise UnsupportedError(
                "With class_weight the weights depend on the response, and the fit is of another "
                "model. Fit with class_weight=None."
            )
        super().__init__(model, scaler, design, features, rows)
        if self.shifts and not model.fit_intercept:
            raise UnsupportedError(
                "The columns were centred, and the logistic model has no intercept. Fit it with "
                "fit_intercept=True."
            )
        alpha, ratio = _strength(model) / float(self.weights.sum()), _l1_ratio(model)
        self.penalty, self.ridge = alpha * ratio, alpha * (1.0 - ratio)
        if design.success is not None and design.success == model.classes_[0]:
            self.sign, self.y = -1.0, 1.0 - self.y

    def posed(self, design: Design, places: Indices) -> Design:
        """Return the design on which `lasso` has the model's objective.

        For liblinear it has no intercept, the columns as the scaler left them, and a constant last.
        """
        if not (self.model.fit_intercept and self.model.solver == "liblinear"):
            return design
        unit = design.likelihood.unit
        X = design.X + np.outer(unit, (design.center - self.shift[places]) / design.scale)
        constant = (_setting(self.model, "intercept_scaling") or 1.0) * unit
        matrix = np.asfortranarray(np.column_stack([X, constant]))
        return replace(
            design,
            span=Span(matrix),
            center=np.zeros(matrix.shape[1]),
            scale=np.ones(matrix.shape[1]),
            names=tuple(range(matrix.shape[1])),
            intercept=False,
            columns=None,
        )

    def _violation(self, model: Any) -> float:
        """Return the largest violation of the conditions of optimality, in standard errors."""
        slopes, intercept = dense(model.coef_).ravel(), np.ravel(model.intercept_)[0]
        residual = self.weights * (self.y - special.expit(self.X @ slopes + intercept))
        total = self.weights.sum()
        score = self.X.T @ residual - total * self.ridge * slopes
        bound = total * self.penalty
        left = np.where(slopes == 0, np.abs(score) - bound, np.abs(score - bound * np.sign(slopes)))
        errors = np.sqrt(self.weights**2 @ self.X**2) / 2
        return float(np.max(left / np.where(errors > 0, errors, np.inf)))

    def stopped_early(self, exact: Array, *, other_signs: bool) -> bool:
        """Tell whether the fit had not converged. Refuse it if its solver comes much closer."""
        if (own := self._violation(self.model)) > 0.02:
            with thread_filter("ignore"):  # that it does not converge is known
                again = fresh_clone(self.model).fit(self.X, self.y, sample_weight=self.weights)
            if own > 0.02 + 10 * self._violation(again):
                raise foreign("its coefficients are not those that its solver finds on them")
        return other_signs or own > 0.1
