"""A lasso whose penalty was fixed: its objective is solved again, and has a known event."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import read_table
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.record import Record
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.split import Split
from pm_selective.rules.from_sklearn import logistic
from pm_selective.rules.from_sklearn.fitted import FittedEstimator, Rows, Training
from pm_selective.rules.from_sklearn.logistic import LogisticTraining
from pm_selective.rules.holdout.encoding import first_twins
from pm_selective.rules.lasso.rule import lasso
from pm_selective.storage.unavailable import Unavailable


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
