"""A selection that scikit-learn has made already."""

import warnings
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues
from pm_selective.adapters.sklearn import lasso as logistic
from pm_selective.adapters.sklearn.columns import (
    Encoded,
    GivenColumns,
    WithColumns,
    first_twins,
    flat_steps,
    from_given,
    ignore_response,
    with_dropped,
)
from pm_selective.adapters.sklearn.estimators import (
    fresh_clone,
    is_estimator,
    is_fitted,
    nested,
    splits_by_group,
)
from pm_selective.adapters.sklearn.lasso import (
    FittedEstimator,
    LogisticTraining,
    Rows,
    Training,
    description,
    foreign,
)
from pm_selective.adapters.sklearn.tuning import Tuning, fast_tuning
from pm_selective.data.containers import read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare, with_data
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.record import Record
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.split import Split
from pm_selective.rules._core.context import Shared
from pm_selective.rules._core.reruns import Effort, with_reruns
from pm_selective.rules.holdout.rule import first_run
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection
from pm_selective.storage.unavailable import Unavailable

# What shows that two fits are one: their results, and the scores that led to them.
_LEARNED = ("coef_", "feature_importances_", "scores_", "support_", "mse_path_", "criterion_")
# The tuning's edges are many, and a solver's tolerance blurs them by more than this.
_TUNED_PRECISION = 1e-3
# With a larger tol, the estimator's rule is not that of an exact solver.
_LOOSEST = 1e-3
_HOLDOUT = "Or select anew with pms.select(estimator, X, y) or pms.holdout(estimator, X, y)."


@explains_keywords
def from_sklearn(
    estimator: Any,
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    rows: Any = None,
    sample_weight: RowValues = None,
    sigma: float | None = None,
    missing: str = "raise",
    budget: int | None = None,
    n_jobs: int = 1,
    progressbar: bool = True,
) -> Selection:
    """The selection that a fitted scikit-learn estimator made, with any tuning accounted for.

    A lasso with a fixed penalty is solved again exactly, and has the methods of `lasso`. Any other
    estimator is run again along each coefficient's line, as by `select` without noise. Either way
    the fit is checked against the data. Pass a search itself: its ``best_estimator_`` bears no
    trace of the tuning, and gives intervals that are not valid.

    Parameters
    ----------
    estimator
        A fitted ``Lasso``, ``ElasticNet``, ``LassoLars`` or L1 ``LogisticRegression``; a tuned
        lasso, such as ``LassoCV``, ``LassoLarsIC`` or a ``GridSearchCV``; or another selector, such
        as ``RFECV``. Each may end a ``Pipeline``. It is not changed.
    X, y
        The data before any step of the pipeline; with ``rows``, the training and the test rows
        together. ``y`` may be the name of a column of ``X``. Results are in these units.
    rows
        The positions of the training rows in the order of the fit, or a mask if they were not
        shuffled. Inference is then by data carving for a fixed penalty, and otherwise from the
        other rows alone. None says that the fit saw all rows. Intervals can then be very long,
        and ``summary("hybrid")`` bounds them.
    sample_weight
        The weights of the fit, with one for every row of ``X``. They count as in `lasso`.
    sigma
        The noise level. None estimates it.
    missing
        "raise", or "drop" to leave out the rows with missing values.
    budget, n_jobs, progressbar
        For the reruns, as in `select`.
    data
        As in `lasso`.

    Returns
    -------
    Selection

    Raises
    ------
    UnsupportedError
        If its folds cannot be rebuilt, if it selects nothing by its nature, or if it is a
        classifier that saw all rows and is no lasso with a fixed penalty.
    ValueError
        If the fit does not belong to these data.

    Warns
    -----
    SelectiveWarning
        If a fit with a fixed penalty had not converged. The selection is the exact solution's.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> fitted = Lasso(alpha=0.3).fit(X[:350], y[:350])
    >>> table = from_sklearn(fitted, X, y, rows=range(350)).summary()
    """
    from sklearn.preprocessing import StandardScaler

    X, y = with_data(X, y, data)
    effort = Effort(budget, n_jobs, progressbar)
    *before, model = _fitted_steps(estimator)
    *inner, last = flat_steps(estimator, best=True)
    _require_filled_in(inner, X, y)
    centred = any(getattr(part, "with_mean", False) for part in nested(inner))
    design = prepare(
        X,
        y,
        family="binomial" if _classifies(estimator) else "gaussian",
        intercept=bool(getattr(last, "fit_intercept", True) or centred),
        standardize=False,
        missing=missing,
        sample_weight=sample_weight,
    )
    if is_fixed_lasso(model) and [type(step) for step in before] in ([], [StandardScaler]):
        record = fixed_record(model, before[0] if before else None, design, X, y, rows, sigma)
        return _described(record, estimator)

    columns = _in_fitted_order(estimator, GivenColumns.of(design, X, y))
    seen = np.arange(design.n) if rows is None else design.row_positions(rows, "rows")
    if is_fixed_lasso(model) and any(
        ignore_response(before, columns, part) for part in (seen, np.arange(design.n))
    ):
        record = _encoded_record(before, model, design, columns, rows, sigma)
        return _described(record, estimator)
    return rerun_selection(estimator, design, columns, rows, sigma, effort)


def _fitted_steps(estimator: Any) -> list[Any]:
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


def _require_filled_in(steps: list[Any], X: Any, y: Any) -> None:
    """To drop the rows that an imputer completed would leave other data than the fit saw."""
    imputes = any(type(part).__name__.endswith("Imputer") for part in nested(steps))
    if imputes and np.any(pd.isna(read_table(X, y).data)):
        raise ValueError(
            "X has missing values, which the pipeline fills in. Pass X with the same values "
            "filled in, such as X.fillna(X.mean()) for a SimpleImputer that saw all rows. "
            "Inference takes them for observed."
        )


def _classifies(estimator: Any) -> bool:
    from sklearn.base import ClassifierMixin

    parts = list(nested(estimator))
    scores = {getattr(getattr(part, "score_func", None), "__name__", "") for part in parts}
    return any(isinstance(part, ClassifierMixin) for part in parts) or bool(
        scores & {"f_classif", "chi2", "mutual_info_classif"}
    )


def _described(record: Record, estimator: Any) -> Selection:
    details = record.details | {"estimator": description(estimator)}
    return Selection(replace(record, details=details))


def _in_fitted_order(estimator: Any, columns: GivenColumns) -> GivenColumns:
    fitted_on, count = getattr(estimator, "feature_names_in_", None), len(columns.names)
    if fitted_on is not None and all(isinstance(name, str) for name in columns.names):
        columns = with_dropped(flat_steps(estimator, best=True)[0], columns)
        matched_by_name(list(fitted_on), columns.names)
        return GivenColumns(columns.data[list(fitted_on)], tuple(fitted_on))
    if getattr(estimator, "n_features_in_", count) != count:
        raise ValueError(
            f"The fit does not belong to these data: the estimator has {estimator.n_features_in_} "
            f"features, and X has {count} columns. Pass the columns that it was fitted on."
        )
    return columns


def _encoded_record(
    before: list[Any],
    model: Any,
    design: Design,
    columns: GivenColumns,
    rows: Any,
    sigma: float | None,
) -> Record:
    """The lasso on the columns that the steps make, in the units of those that they rescale."""
    encoded = Encoded.of(before, columns, bool(model.fit_intercept))
    frame = encoded.frame
    made = prepare(
        frame,
        design.response,
        family=design.family,
        intercept=bool(model.fit_intercept),
        standardize=False,
        sample_weight=design.weights,
    )
    made = replace(made, success=design.success, response_name=design.response_name)
    seen = None if rows is None else design.row_positions(rows, "rows")
    model = copy(model)
    vars(model).pop("feature_names_in_", None)  # they are the encoder's, and the order is right
    record = fixed_record(model, None, made, frame, None, seen, sigma)
    data = columns.coding_new_rows(encoded.in_own_units(record.data))
    slopes = record.details["coefficients"] / encoded.factor[made._columns.kept][record.selected]
    return replace(
        record, data=from_given(data, design._columns.given), details={"coefficients": slopes}
    )


def is_fixed_lasso(model: Any) -> bool:
    """Exact types: a subclass, as MultiTaskLasso is of ElasticNet, may minimise something else."""
    from sklearn.linear_model import ElasticNet, Lasso, LassoLars, LogisticRegression

    if type(model) is LogisticRegression:
        return logistic.l1_ratio(model) > 0
    return type(model) in (Lasso, ElasticNet, LassoLars)


def _read(model: Any, scaler: Any, total_weight: float) -> FittedEstimator:
    if hasattr(model, "classes_"):
        logistic.require_plain(model)
        alpha = logistic.strength(model) / total_weight
        return FittedEstimator(model, scaler, float(alpha), logistic.l1_ratio(model))
    if np.ndim(model.coef_) > 1 and len(model.coef_) > 1:
        raise UnsupportedError(
            f"The estimator was fitted to {len(model.coef_)} responses. Fit one for each."
        )
    if getattr(model, "jitter", None):
        raise UnsupportedError(
            "With jitter, LassoLars fits a response that it does not keep. Fit with jitter=None."
        )
    ratio = float(getattr(model, "l1_ratio", 1.0))
    return FittedEstimator(model, scaler, float(model.alpha), ratio)


def fixed_record(
    model: Any, scaler: Any, design: Design, X: Any, y: Any, rows: Any, sigma: float | None
) -> Record:
    """The record of the same lasso on ``design``, which holds ``X`` unscaled."""
    seen = np.arange(design.n) if rows is None else design.row_positions(rows, "rows")
    if len(seen) < 2:
        raise ValueError("rows must hold the training rows, and has fewer than 2.")
    fit = _read(model, scaler, design.likelihood.on(seen).total_weight)
    features, order = _features(fit, design, X, y)
    given, response = _rows(design, features, rows), design.response[seen]
    training: Training | LogisticTraining
    if classifies := hasattr(model, "classes_"):
        flipped = design.success is not None and design.success == model.classes_[0]
        training = LogisticTraining.of(fit, given, 1.0 - response if flipped else response)
    else:
        flipped, training = False, Training.of(fit, given, response)

    places = order[design._columns.kept]  # of the design's columns among the estimator's
    data = solved_on = _rescaled(design, training.scale[places])
    if isinstance(training, LogisticTraining) and logistic.penalizes_intercept(model):
        solved_on = logistic.with_constant(data, fit, training.shift[places])
    elif classifies and fit.centres and not model.fit_intercept:
        raise UnsupportedError(
            "The columns were centred, and the logistic model has no intercept. Fit it with "
            "fit_intercept=True."
        )
    record = lasso(
        solved_on,
        penalty=fit.penalty,
        ridge=fit.ridge,
        family=design.family.name,
        randomization=None if rows is None else Split(rows=rows),
        sigma=sigma,
        intercept=solved_on.intercept,
        standardize=fit.scales,
        positive=bool(getattr(model, "positive", False)),
        random_seed=0,
    )._record
    own = record.selected < len(places)
    selected, exact = record.selected[own], np.zeros(len(order))
    exact[places[selected]] = (record.signs * record.queries[0].variables.value)[own]
    _compare(training, -exact if flipped else exact, places, design)
    if solved_on is data:
        return record
    # The event is liblinear's, and the target has a free intercept like any other.
    assert record.signed is not None
    spent = Unavailable("liblinear", "only liblinear penalizes the intercept")
    return replace(
        record,
        call=replace(record.call, arguments=record.call.arguments | {"penalty_weights": spent}),
        data=data,
        selected=selected,
        signs=record.signs[own],
        signed=record.signed[own],
        details={"coefficients": record.details["coefficients"][own] / data.scale[selected]},
    )


def _compare(
    training: Training | LogisticTraining, exact: Array, places: Indices, design: Design
) -> None:
    """Refuse a fit to other data, and warn of one that had not converged."""
    fit = training.fit
    fitted = _without_copies(fit, training.X, fit.coefficients, places)
    solved = _without_copies(fit, training.X, exact, places)
    fitted, solved = np.sign(fitted[places]), np.sign(solved[places])
    if not training.stopped_early(exact, other_signs=bool(np.any(fitted != solved))):
        return
    changes = {
        "drops": (fitted != 0) & (solved == 0),
        "adds": (fitted == 0) & (solved != 0),
        "reverses the sign of": fitted * solved < 0,
    }
    found = " and ".join(
        f"{verb} {quoted([design.names[j] for j in np.flatnonzero(mask)])}"
        for verb, mask in changes.items()
        if mask.any()
    )
    warn(
        "The estimator had not converged, so its objective was solved again exactly. The exact "
        f"solution {found or 'selects the same features'}. For the two to agree, fit with a larger "
        "max_iter or a smaller tol."
    )


def _rows(design: Design, features: Array, rows: Any) -> Rows:
    """A scaler has seen the rows of weight 0 too."""
    in_use = design._in_use(np.arange(design.n_given))
    weights, seen = np.zeros(design.n_given), np.full(design.n_given, rows is None)
    weights[in_use] = 1.0 if design.weights is None else design.weights
    if rows is not None:
        seen[replace(design, kept_rows=None, n=design.n_given).row_positions(rows, "rows")] = True
    kept = weights > 0 if design.weights is None else np.isfinite(features).all(axis=1)
    return Rows(features[kept], weights[kept], seen[kept])


def _features(fit: FittedEstimator, design: Design, X: Any, y: Any) -> tuple[Array, np.ndarray]:
    """The features in the estimator's order, and the place there of each column as given."""
    names = design._columns.given
    table = None if isinstance(X, str) or (isinstance(y, str) and "~" in y) else read_table(X, y)
    if table is None or names != design._columns.expanded:
        raise ValueError(
            "X must hold the numeric columns that the estimator was fitted on: it can have seen "
            "no formula, and no categorical or text columns. Pass the encoded columns, or the "
            "whole pipeline with its encoder."
        )
    order = np.arange(len(names))
    if fit.names is not None and all(isinstance(name, str) for name in names):
        order = np.argsort(matched_by_name(fit.names, names))
    if len(names) != len(fit.coefficients):
        raise ValueError(
            f"The fit does not belong to these data: the estimator has {len(fit.coefficients)} "
            f"features, and X has {len(names)} columns. Pass the columns that it was fitted on."
        )
    places = {name: j for j, name in enumerate(table.names)}
    frame = pd.DataFrame(table.data).iloc[:, [places[names[j]] for j in np.argsort(order)]]
    return frame.to_numpy(dtype=float, na_value=np.nan), order


def matched_by_name(fitted_on: list[str], names: tuple[Any, ...]) -> Indices:
    """The position among the given columns of each that the estimator was fitted on."""
    if odd := sorted(set(names) ^ set(fitted_on), key=str):
        raise ValueError(
            f"The fit does not belong to these data: {quoted(odd)} are among the columns of X "
            "or of the estimator, but not of both. Pass the columns that it was fitted on."
        )
    places = {name: position for position, name in enumerate(names)}
    return np.array([places[name] for name in fitted_on])


def _rescaled(design: Design, scale: Array) -> Design:
    """The design in the scaler's units, in which both of the estimator's penalties are uniform."""
    matrix = design.X / scale
    matrix.flags.writeable = scale.flags.writeable = False
    return replace(design, span=Span(matrix), scale=scale)


def _without_copies(fit: FittedEstimator, X: Array, coefficients: Array, places: Indices) -> Array:
    """The coefficients, with those of a column that ties with an earlier one moved to that."""
    sizes = np.abs(coefficients) * column_norms(X)
    moved = np.where(sizes > 1e-10 * sizes.max(), coefficients, 0.0)
    used = np.flatnonzero(moved)
    centred = X - X.mean(axis=0) if hasattr(fit.model, "classes_") and fit.centres else X
    for copy, first in zip(used, first_twins(X, used), strict=True):
        column, original = centred[:, copy], centred[:, first]
        sign = np.sign(column @ original)
        ties = first != copy and np.allclose(column, sign * original, 0, 1e-9 * abs(column).max())
        if ties and not fit.ridge:
            moved[first], moved[copy] = moved[first] + sign * moved[copy], 0.0
        elif copy not in places:
            raise UnsupportedError(
                f"The fit relies on column {copy} of its features, which is constant or a copy of "
                "another, and is a different one without it. Drop that column and fit again."
            )
    return moved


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
