"""What a scikit-learn estimator says of its fit, and whether the data bear that out.

On m rows, ``ElasticNet`` minimises ``|y - Zb|²/(2m) + α·ρ·|b|₁ + α·(1 - ρ)·|b|²/2`` for
``ρ = l1_ratio``, and ``Lasso`` and ``LassoLars`` the same with ``ρ = 1``. Z holds the scaled
features; with an intercept, Z and y are centred on those rows. ``dual_gap_`` is on that scale.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pm_selective._typing import Array
from pm_selective.adapters.sklearn.columns import flat_steps
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.numerics.linear import Span

_DEFAULT_TOL = 1e-4  # scikit-learn's bound on the duality gap, over the mean square of y


@dataclass(frozen=True, eq=False)
class FittedEstimator:
    """A fitted model, its scaler or None, and its ``alpha`` and ``l1_ratio``."""

    model: Any
    scaler: Any
    alpha: float
    l1_ratio: float

    @property
    def coefficients(self) -> Array:
        """Of the scaled features."""
        return np.ravel(self.model.coef_).astype(float)

    @property
    def penalty(self) -> float:
        """As in `lasso`."""
        return self.alpha * self.l1_ratio

    @property
    def ridge(self) -> float:
        """As in `lasso`."""
        return self.alpha * (1.0 - self.l1_ratio)

    @property
    def centres(self) -> bool:
        """Whether the features were centred. The response's mean then has no effect on the fit."""
        return bool(self.model.fit_intercept or (self.scaler is not None and self.scaler.with_mean))

    @property
    def scales(self) -> bool:
        """Whether the features were scaled."""
        return self.scaler is not None and bool(self.scaler.with_std)

    @property
    def names(self) -> list[str] | None:
        """Of the features, if the fit was on a data frame."""
        names = getattr(self.scaler or self.model, "feature_names_in_", None)
        return None if names is None else list(names)

    @property
    def rounding(self) -> float:
        """The relative error to allow in its arithmetic, which is float32 for float32 data."""
        return 1e-9 if self.model.coef_.dtype == np.float64 else 1e-5


def description(estimator: Any) -> str:
    """The steps, on one line."""
    words = (" ".join(repr(step).split()) for step in flat_steps(estimator))
    return ", then ".join(text if len(text) < 80 else text.split("(")[0] for text in words)


def foreign(evidence: str, further: str = "") -> ValueError:
    """The error for a fit that these data would not give."""
    return ValueError(
        f"The fit does not belong to these data: {evidence}. Pass the X and y that it was fitted "
        "on, before any scaling by the pipeline, and its sample_weight if it had any. If it saw "
        "only some rows, pass their positions (not their index labels) as rows=, in the order of "
        f"the fit. If its parameters were set after fitting, fit it again. {further}".strip()
    )


def _describes(fit: FittedEstimator, features: Array, weights: Array | None = None) -> bool:
    """Whether the scaler has the moments of these rows."""
    scaler, mean = fit.scaler, np.average(features, axis=0, weights=weights)
    spread = np.sqrt(np.average((features - mean) ** 2, axis=0, weights=weights))
    allowed = 1e-6 * spread + max(1e-12, fit.rounding / 100) * np.abs(mean)
    return (scaler.mean_ is None or bool(np.all(np.abs(scaler.mean_ - mean) <= allowed))) and (
        scaler.var_ is None or bool(np.all(np.abs(np.sqrt(scaler.var_) - spread) <= allowed))
    )


class Rows(NamedTuple):
    """The complete rows as given; their weights, 0 for those not in use; and those of the fit."""

    features: Array
    weights: Array
    seen: NDArray[np.bool_]


def scaling(fit: FittedEstimator, rows: Rows) -> tuple[Array, Array]:
    """What the scaler subtracts and divides by. It may have seen the training rows, or all."""
    (features, weights, seen), scaler, count = rows, fit.scaler, rows.features.shape[1]

    def saw(part: Any) -> bool:
        return any(_describes(fit, features[part], each) for each in (None, weights[part]))

    if scaler is not None and not saw(seen):
        if not saw(slice(None)):
            raise foreign(
                f"the scaler, which saw {np.max(scaler.n_samples_seen_):g} rows, has other means "
                f"or variances than the {len(features[seen])} rows given for the fit"
            )
        if scaler.with_mean and not fit.model.fit_intercept:
            raise UnsupportedError(
                "The scaler centred all rows, and the model was fitted to some of them without an "
                "intercept. Fit the whole pipeline on the training rows, or set fit_intercept=True."
            )
    shift = scaler.mean_ if scaler is not None and scaler.with_mean else np.zeros(count)
    return shift, np.array(scaler.scale_, dtype=float) if fit.scales else np.ones(count)


@dataclass(frozen=True, eq=False)
class Training:
    """The rows that the model is said to have seen, scaled, centred and weighted as it saw them."""

    fit: FittedEstimator
    X: Array
    y: Array
    scale: Array
    rounding: float

    @classmethod
    def of(cls, fit: FittedEstimator, rows: Rows, response: Array) -> "Training":
        """Refuses a scaler or an intercept that these rows would not give, converged or not."""
        (shift, scale), used = scaling(fit, rows), rows.seen & (rows.weights > 0)
        X, y = (rows.features[used] - shift) / scale, response
        shares = rows.weights[used] / rows.weights[used].sum()
        # The error in a fitted value, which grows with the numbers as given, before centring.
        sizes = np.abs(rows.features[used]).mean(axis=0) / scale
        rounding = fit.rounding * (np.abs(y).mean() + sizes @ np.abs(fit.coefficients))
        if fit.model.fit_intercept:
            intercept, own = shares @ (y - X @ fit.coefficients), np.ravel(fit.model.intercept_)[0]
            if abs(intercept - own) > rounding + 1e-6 * y.std():
                raise foreign(f"its intercept is {own:.7g}, and they imply {intercept:.7g}")
            X, y = X - shares @ X, y - shares @ y
        roots = np.sqrt(len(y) * shares)
        return cls(fit, X * roots[:, None], y * roots, scale, float(rounding))

    def _objective(self, coefficients: Array) -> float:
        return float(
            np.mean((self.y - self.X @ coefficients) ** 2) / 2
            + self.fit.penalty * np.abs(coefficients).sum()
            + self.fit.ridge * (coefficients @ coefficients) / 2
        )

    def _distance(self, coefficients: Array) -> float:
        """From the fit's own coefficients, in fitted values."""
        return float(np.sqrt(np.mean((self.X @ (coefficients - self.fit.coefficients)) ** 2)))

    def _stops_here_again(self, exact: Array) -> bool:
        """Whether the same solver on these rows stops where the fit did, if it can be repeated."""
        from sklearn.base import clone

        model = self.fit.model
        random = getattr(model, "selection", "") == "random"
        if getattr(model, "warm_start", False) or (
            random and not isinstance(model.random_state, int | np.integer)
        ):
            return True
        again = clone(model).set_params(copy_X=True, fit_intercept=False)
        if isinstance(again.precompute, np.ndarray):
            again.set_params(precompute=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it does not converge is known
            again.fit(self.X.astype(model.coef_.dtype), self.y.astype(model.coef_.dtype))
        return self._distance(np.ravel(again.coef_)) <= 0.1 * self._distance(exact) + self.rounding

    def stopped_early(self, exact: Array, *, other_signs: bool) -> bool:
        """Whether the fit had not converged; an error if that cannot explain its coefficients.

        Coordinate descent records a bound on how far its objective is above the minimum. Where
        that bound is too loose to tell, and for LARS, which has none, the solver is run again.
        """
        model, square = self.fit.model, float(np.mean(self.y**2))
        excess = self._objective(self.fit.coefficients) - self._objective(exact)
        negligible = self.fit.rounding * square + self.rounding**2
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


def _setting(model: Any, name: str) -> Any:
    """None for one that this version of scikit-learn lacks, or has deprecated and finds unset."""
    value = getattr(model, name, None)
    return None if value == "deprecated" else value


def strength(model: Any) -> float:
    """α. It is ``1/C`` wherever ``C`` is set, as it always is before scikit-learn 1.10."""
    inverse = _setting(model, "C")
    return float(model.alpha if inverse is None else 1.0 / inverse)


def l1_ratio(model: Any) -> float:
    """ρ. Recent versions of scikit-learn take it from ``l1_ratio`` alone."""
    penalty = getattr(model, "penalty", "deprecated")
    if penalty in ("elasticnet", "deprecated") and strength(model) > 0:
        return float(model.l1_ratio or 0.0)
    return float(penalty == "l1")


def require_plain(model: Any) -> None:
    """Refuse a loss that is not the binomial likelihood."""
    if len(model.classes_) != 2:
        raise UnsupportedError(
            f"The estimator was fitted to {len(model.classes_)} classes. Fit one for each."
        )
    if model.class_weight is not None:
        raise UnsupportedError(
            "With class_weight the weights depend on the response, and the fit is of another "
            "model. Fit with class_weight=None."
        )


def penalizes_intercept(model: Any) -> bool:
    """Whether the intercept is a column like the others."""
    return bool(model.fit_intercept and model.solver == "liblinear")


def with_constant(design: Design, fit: FittedEstimator, shift: Array) -> Design:
    """The design as liblinear has it: no intercept, columns less ``shift``, and a constant last."""
    unit = design.likelihood.unit
    X = design.X + np.outer(unit, (design.center - shift) / design.scale)
    constant = (_setting(fit.model, "intercept_scaling") or 1.0) * unit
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


@dataclass(frozen=True, eq=False)
class LogisticTraining:
    """The rows that the model is said to have seen, scaled as it saw them. See `Training`."""

    fit: FittedEstimator
    X: Array
    y: Array
    weights: Array
    shift: Array
    scale: Array

    @classmethod
    def of(cls, fit: FittedEstimator, rows: Rows, response: Array) -> "LogisticTraining":
        """``response`` is 1 for the model's second class."""
        (shift, scale), used = scaling(fit, rows), rows.seen & (rows.weights > 0)
        X = (rows.features[used] - shift) / scale
        return cls(fit, X, response, rows.weights[used], shift, scale)

    def _violation(self, model: Any) -> float:
        """Of the conditions of optimality: the largest score that is left, in standard errors."""
        slopes, intercept = np.ravel(model.coef_), np.ravel(model.intercept_)[0]
        residual = self.weights * (self.y - special.expit(self.X @ slopes + intercept))
        total = self.weights.sum()
        score = self.X.T @ residual - total * self.fit.ridge * slopes
        bound = total * self.fit.penalty
        left = np.where(slopes == 0, np.abs(score) - bound, np.abs(score - bound * np.sign(slopes)))
        errors = np.sqrt(self.weights**2 @ self.X**2) / 2
        return float(np.max(left / np.where(errors > 0, errors, np.inf)))

    def stopped_early(self, exact: Array, *, other_signs: bool) -> bool:
        """Whether the fit had not converged; an error if its solver comes much closer."""
        from sklearn.base import clone

        model = self.fit.model
        if (own := self._violation(model)) > 0.02:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that it does not converge is known
                again = clone(model).fit(self.X, self.y, sample_weight=self.weights)
            if own > 0.02 + 10 * self._violation(again):
                raise foreign("its coefficients are not those that its solver finds on them")
        return other_signs or own > 0.1
