"""A fitted object whose selection is not that of one fixed lasso: it goes the way of `select`."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import read_vector
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.randomization.split import Split
from pm_selective.rules._core.context import Shared
from pm_selective.rules._core.reruns import Effort, with_reruns
from pm_selective.rules.from_sklearn.fitted import description, foreign
from pm_selective.rules.from_sklearn.tuned import Tuning, fast_tuning
from pm_selective.rules.holdout.encoding import GivenColumns, WithColumns, first_twins, flat_steps
from pm_selective.rules.holdout.estimators import (
    fresh_clone,
    is_estimator,
    is_fitted,
    nested,
    splits_by_group,
)
from pm_selective.rules.holdout.stage import first_run
from pm_selective.selection import Selection

# What shows that two fits are one: their results, and the scores that led to them.
_LEARNED = ("coef_", "feature_importances_", "scores_", "support_", "mse_path_", "criterion_")
# The tuning's edges are many, and a solver's tolerance blurs them by more than this.
_TUNED_PRECISION = 1e-3
# With a larger tol, the estimator's rule is not that of an exact solver.
_LOOSEST = 1e-3
_HOLDOUT = "Or select anew with pms.select(estimator, X, y) or pms.holdout(estimator, X, y)."


def _learned(fitted: Any) -> Iterator[Array]:
    for part in nested(fitted):
        state = vars(part) if is_estimator(part) and is_fitted(part) else {}
        found = [getattr(part, name, None) for name in _LEARNED if state]
        found.append(state.get("cv_results_", {}).get("mean_test_score"))
        yield from (np.asarray(each, dtype=float) for each in found if isinstance(each, np.ndarray))
        for name in ("estimator_", "best_estimator_"):
            yield from _learned(state[name]) if name in state else ()
        for _, inner, _ in state.get("transformers_", ()):
            yield from _learned(inner)


def _same_fit(first: Any, second: Any) -> bool:
    ones, others = list(_learned(first)), list(_learned(second))
    return len(ones) == len(others) and all(
        one.shape == other.shape
        and np.allclose(
            one, other, 0, 1e-4 * np.abs(one[np.isfinite(one)]).max(initial=0) + 1e-12, True
        )
        for one, other in zip(ones, others, strict=True)
    )


def _require_folds(estimator: Any) -> None:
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


def _require_selector(estimator: Any) -> None:
    last = flat_steps(estimator, best=True)[-1]
    name, coefficients = type(last).__name__, getattr(last, "coef_", 1.0)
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
    if np.ndim(coefficients) > 1 and len(last.coef_) > 1:
        raise UnsupportedError(
            f"The estimator was fitted to {len(last.coef_)} responses or classes. Fit one for each."
        )
    sparse = any(word in name for word in ("Lasso", "Lars", "ElasticNet", "Pursuit"))
    if np.all(coefficients) and not sparse:
        raise UnsupportedError(
            f"from_sklearn needs an estimator that selects columns, and got {name}, which "
            f"uses them all. Wrap it, as in SelectFromModel({name}()), and fit that. {_HOLDOUT}"
        )


def _ranks(design: Design, rows: Any) -> Indices | None:
    """Each row's place in the fit, on which its folds depend. A mask keeps the order of X."""
    if rows is None or (listed := np.asarray(read_vector(rows, "rows")[0])).dtype.kind == "b":
        return None
    ranks = np.full(design.n_given, len(listed))
    ranks[listed.astype(np.intp)] = np.arange(len(listed))
    return design._in_use(ranks)


def _support(coefficients: Array, sizes: Array, twins: Indices) -> bytes:
    return np.unique(twins[np.abs(coefficients) * sizes > 1e-12]).tobytes()


def _outcome(tuning: Tuning, design: Design, sizes: Array, twins: Indices, change: Array) -> bytes:
    return _support(tuning(design.response + change / design.likelihood.unit), sizes, twins)


def _with_coefficients(selection: Selection, fitted: Array) -> Selection:
    """With the lasso's own, which its fitted values give in the units of the selected columns."""
    record, columns = selection._record, selection.design.to_numpy()
    centred = columns - columns.mean(axis=0)
    sizes = np.maximum(np.abs(centred).max(axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(centred / sizes, fitted - fitted.mean())
    if rank < len(slopes):
        return selection
    return Selection(replace(record, details=record.details | {"coefficients": slopes / sizes}))


def rerun_selection(
    estimator: Any,
    design: Design,
    columns: GivenColumns,
    rows: Any,
    sigma: float | None,
    effort: Effort,
) -> Selection:
    """Fit it again to check it. Then hold the other ``rows`` out, or run it along each line."""
    _require_folds(estimator)
    _require_selector(estimator)
    if rows is None and not (
        design.likelihood.is_quadratic and len(np.unique(design.response)) > 2
    ):
        raise UnsupportedError(
            f"{description(estimator)} saw all rows of a response of classes, which cannot be "
            "moved to run it again. If it saw only some, pass rows=. Otherwise select anew, with "
            'pms.holdout(estimator, X, y, family="binomial"), or for a tuned lasso with '
            'pms.lasso(X, y, family="binomial", penalty="cv").'
        )
    given: Shared = {
        "family": design.family.name,
        "randomization": None if rows is None else Split(rows=rows),
        "sigma": sigma,
        "intercept": design.intercept,
        "random_seed": 0,
    }
    selector = WithColumns(fresh_clone(estimator), columns, _ranks(design, rows))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="sklearn")  # the user's own fit has given them
        selection, runner = first_run("select", selector, design, None, given, {})
    if not _same_fit(estimator, runner.fitted):
        raise foreign(
            "fitted to them again, it learns other values",
            "Any part of it that draws random numbers needs an integer random_state, or its fit "
            f"cannot be repeated. {_HOLDOUT}",
        )
    record = selection._record
    details = record.details | {"estimator": description(estimator)}
    del details["selector"]
    selection = Selection(replace(record, details=details))
    if rows is not None:
        return selection
    model = flat_steps(runner.fitted, best=True)[-1]
    fast = fast_tuning(runner.fitted, columns, design.response, design.weights)
    if fast and getattr(model, "tol", 0.0) <= _LOOSEST:
        effort = replace(effort, precision=_TUNED_PRECISION)
        tuning, X = fast
        every = np.arange(X.shape[1])
        sizes = np.abs(X).max(axis=0) / np.std(design.response)
        twins = first_twins(X, every) if model.fit_intercept else every
        outcome = partial(_outcome, tuning, design, sizes, twins)
        observed = _support(model.coef_, sizes, twins)
        if outcome(np.zeros(design.n)) == observed:
            selection = _with_coefficients(selection, X @ model.coef_)
            return with_reruns(selection, outcome, observed, effort)
    return with_reruns(selection, runner.outcome, runner.observed, effort)
