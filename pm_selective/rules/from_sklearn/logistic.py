"""What a ``LogisticRegression`` minimises, and whether the data bear its fit out.

It is ``Σ wᵢ·lossᵢ + α·ρ·|b|₁ + α·(1 - ρ)·|b|²/2``. For liblinear the intercept is the coefficient
of one more column, whose value is ``intercept_scaling``, and is penalized like the others.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.numerics.linear import Span
from pm_selective.rules.from_sklearn.fitted import FittedEstimator, Rows, foreign, scaling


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
