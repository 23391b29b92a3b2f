"""Checks that a fitted scikit-learn object selects columns, and that its fit can be repeated."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.adapters.sklearn.estimators import (
    dense,
    flat_steps,
    is_estimator,
    is_fitted,
    nested,
    splits_by_group,
)
from pm_selective.data.containers import read_table
from pm_selective.errors import UnsupportedError

# Two fits are the same if they agree in these results, and in the scores that led to them.
_LEARNED = ("coef_", "feature_importances_", "scores_", "support_", "mse_path_", "criterion_")
_HOLDOUT = "Or select anew with pms.select(estimator, X, y) or pms.holdout(estimator, X, y)."


def description(estimator: Any) -> str:
    """Describe the steps of the estimator on one line."""
    words = (" ".join(repr(step).split()) for step in flat_steps(estimator))
    return ", then ".join(text if len(text) < 80 else text.split("(")[0] for text in words)


def foreign(evidence: str, further: str = "") -> ValueError:
    """Return the error for a fit that these data would not give."""
    return ValueError(
        f"The fit does not belong to these data: {evidence}. Pass the X and y that it was fitted "
        "on, before any scaling by the pipeline (with copy=False, a step overwrites them), and its "
        "sample_weight if it had any. If it saw "
        "only some rows, pass their positions (not their index labels) as rows=, in the order of "
        f"the fit. If its parameters were set after fitting, fit it again. {further}".strip()
    )


def fitted_steps(estimator: Any) -> list[Any]:
    """Return the steps of a fitted scikit-learn object, and refuse anything else."""
    steps = flat_steps(estimator) if is_estimator(estimator) else []
    if not steps or isinstance(estimator, type):
        raise TypeError(
            f"estimator must be a fitted scikit-learn object, got {estimator!r:.60}. It comes "
            "first: from_sklearn(estimator, X, y). For a function, use pms.select."
        )
    if getattr(steps[-1], "prefit", False) is True:
        raise UnsupportedError(
            "With prefit=True, the selector cannot be fitted again. Fit it with prefit=False."
        )
    if not is_fitted(steps[-1]):
        raise ValueError(
            "The estimator is not fitted. Call its fit first; or pass it to pms.select, whose "
            "intervals are shorter."
        )
    return steps


def require_filled_in(steps: list[Any], X: Any, y: Any) -> None:
    """Refuse missing values that an imputer filled in, since the fit saw those rows too."""
    imputes = any(hasattr(part, "add_indicator") for part in nested(steps))  # as all imputers have
    if imputes and np.any(pd.isna(read_table(X, y).data)):
        raise ValueError(
            "X has missing values, which the pipeline fills in. Pass X with the same values "
            "filled in, such as X.fillna(X.mean()) for a SimpleImputer that saw all rows. "
            "Inference takes them for observed."
        )


def classifies(estimator: Any) -> bool:
    """Tell whether any part of the estimator takes the response for classes."""
    from sklearn.base import ClassifierMixin
    from sklearn.feature_selection import chi2, f_classif, mutual_info_classif

    return any(
        isinstance(part, ClassifierMixin)
        or getattr(part, "score_func", None) in (chi2, f_classif, mutual_info_classif)
        for part in nested(estimator)
    )


def require_folds(estimator: Any) -> None:
    """Refuse an estimator whose folds would be different in a new fit."""
    for part in nested(estimator):
        if splits_by_group(part):
            raise UnsupportedError(
                f"The estimator's folds cannot be rebuilt: its {type(part).__name__} does not keep "
                "the groups. If the rows are independent, fit it again with "
                "cv=list(splitter.split(X, y, groups)). If not, select anew with "
                "pms.holdout(estimator, X, y, clusters=groups)."
            )
        shuffles = hasattr(part, "get_n_splits") and getattr(part, "shuffle", True)
        unseeded = shuffles and not isinstance(getattr(part, "random_state", 0), int | np.integer)
        if unseeded or isinstance(part, Iterator):
            what = f"its {type(part).__name__} has no integer seed" if unseeded else "cv is used up"
            raise UnsupportedError(
                f"The estimator's folds cannot be rebuilt: {what}. Fit it again with a splitter "
                f"such as KFold(5, shuffle=True, random_state=0), or a list of folds. {_HOLDOUT}"
            )


def require_selector(estimator: Any) -> None:
    """Refuse an estimator that does not select columns for this one response."""
    from sklearn import linear_model as lm

    last = flat_steps(estimator, best=True)[-1]
    name, coefficients = type(last).__name__, dense(getattr(last, "coef_", 1.0))
    if hasattr(last, "cv_results_") and getattr(last, "refit", True) is False:
        raise UnsupportedError(
            f"With refit=False, {name} keeps no model. Fit it again with refit=True."
        )
    if hasattr(last, "regressor_"):
        raise UnsupportedError(
            f"{name} fits its model to another response. Fit the model itself to that response, "
            "and pass it as y."
        )
    if any(hasattr(part, "get_support") for part in nested(flat_steps(estimator, best=True))):
        return
    if np.ndim(coefficients) > 1 and len(coefficients) > 1:
        raise UnsupportedError(
            f"The estimator was fitted to {len(coefficients)} responses or classes. Fit one for "
            "each."
        )
    sparse = lm.ElasticNet | lm.ElasticNetCV | lm.LassoCV | lm.Lars  # with their subclasses
    greedy = lm.OrthogonalMatchingPursuit | lm.OrthogonalMatchingPursuitCV
    if np.all(coefficients) and not isinstance(last, sparse | greedy):
        raise UnsupportedError(
            f"from_sklearn needs an estimator that selects columns, and got {name}, which "
            f"uses them all. Wrap it, as in SelectFromModel({name}()), and fit that. {_HOLDOUT}"
        )


def _learned(fitted: Any) -> Iterator[Array]:
    """Yield the arrays that the estimator and all its parts have learned."""
    for part in nested(fitted):
        state = vars(part) if is_estimator(part) and is_fitted(part) else {}
        found = [getattr(part, name, None) for name in _LEARNED if state]
        found.append(state.get("cv_results_", {}).get("mean_test_score"))
        yield from (dense(each).ravel() for each in found if getattr(each, "ndim", 0))
        for name in ("estimator_", "best_estimator_"):
            yield from _learned(state[name]) if name in state else ()
        for _, inner, _ in state.get("transformers_", ()):
            yield from _learned(inner)


def is_same_fit(first: Any, second: Any) -> bool:
    """Tell whether an estimator learned the same values when it was fitted again."""
    for one, other in zip_longest(_learned(first), _learned(second), fillvalue=np.empty(0)):
        allowed = 1e-4 * np.abs(one[np.isfinite(one)]).max(initial=0) + 1e-12
        if one.shape != other.shape or not np.allclose(one, other, 0, allowed, equal_nan=True):
            return False
    return True


def other_fit() -> ValueError:
    """Return the error for an estimator that learned other values when it was fitted again."""
    return foreign(
        "fitted to them again, it learns other values",
        "Any part of it that draws random numbers needs an integer random_state, or its "
        f"fit cannot be repeated. {_HOLDOUT}",
    )
