"""The selected model's mean at new rows, from estimates that account for the selection."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Seed
from pm_selective.data.containers import as_index
from pm_selective.data.design import Design
from pm_selective.data.new_rows import NewRows
from pm_selective.errors import UnsupportedError, check_share, quoted, warn
from pm_selective.events.build import build_event
from pm_selective.events.conditioning import OwnRegions
from pm_selective.events.controls import Controls
from pm_selective.events.record import Record
from pm_selective.events.reruns import Reruns
from pm_selective.events.targets.contrasts import INTERCEPT
from pm_selective.events.targets.refit import Combinations
from pm_selective.inference.methods import choose
from pm_selective.inference.result import Result
from pm_selective.inference.table import make_request, run

_CHUNK = 200  # rows in one event, whose covariance is a full matrix
_FAR = 6


def _design(record: Record) -> Design:
    if not isinstance(record.data, Design):
        raise UnsupportedError("This selection was made from estimates, and has no features.")
    return record.data


def _read(record: Record, X_new: object) -> tuple[NewRows, pd.DataFrame]:
    """Return a reader of the new rows, and what the selected coefficients multiply in them."""
    features: Design | None = record.details.get("features")
    if features is None:
        rows = NewRows(_design(record), X_new)
        return rows, rows.columns(record.selected)
    # These are moderators, so the first coefficient is the effect at the features' means.
    treatment, *names = record.names
    others = [name for name in features._columns.given if name != treatment]
    if isinstance(X_new, np.ndarray) and X_new.shape[1:] == (len(others),):
        X_new = pd.DataFrame(X_new, columns=as_index(others))
    rows, columns = NewRows(features, X_new), np.array([*map(features.names.index, names)], np.intp)
    frame = rows.columns(columns) - features.center[columns]
    frame.insert(0, treatment, 1.0)
    return rows, frame


def transform(record: Record, X_new: object) -> pd.DataFrame:
    """Return the selected columns for new rows, as `Selection.transform` describes."""
    return _read(record, X_new)[1]


def _check(record: Record) -> Design:
    design = _design(record)
    if isinstance(record.conditioning, OwnRegions):
        raise UnsupportedError(
            'condition_on="variable" gives estimates in the full model, which do not form a model '
            "of the selected features. To predict, select without it."
        )
    if isinstance(record.conditioning, Controls):
        raise UnsupportedError(
            "treatment_effect estimates an effect, and no model to predict from. For the effect at "
            "new rows, use pms.moderators; for the response, pms.lasso."
        )
    if design.absorbed is not None:
        raise UnsupportedError(
            "predict needs the fixed effects, which absorb does not estimate. Make the labels a "
            "categorical feature, and keep it. For differences within a level, use "
            'selection.transform(X_new) @ selection.summary()["estimate"].'
        )
    if design.has_intercept and not design.has_rows:
        raise UnsupportedError(
            "predict needs the intercept, which a selection from sufficient statistics does not "
            "keep. For statistics s, use s.y_mean + (selection.transform(X_new) - means) @ "
            'selection.summary()["estimate"], where means are the selected entries of s.x_mean.'
        )
    return design


def _infer(
    record: Record, method: str, seed: Seed, level: float, matrix: Array, names: list[object]
) -> Result:
    event = build_event(record, Combinations(record.selected, matrix, tuple(names)))
    return run(event, method, make_request(event, level=level, random_seed=seed))[1]


def coefficients(record: Record, method: str = "auto", seed: Seed = None) -> tuple[Array, float]:
    """The table's estimates, and the constant of the linear predictor that goes with them.

    Estimates from a pivot are not linear in one another, and the intercept's own belongs to a
    point far from the data. So the predictor is anchored at the mean row.
    """
    design, event = _check(record), build_event(record, "selected")
    method, result = run(event, method, make_request(event, random_seed=seed))
    # Held-out estimates, which have errors of their own, stray further by chance.
    errors = result.columns.get("std_error", event.std_error)
    if (far := np.abs(result.estimate - event.estimate) > _FAR * errors).any():
        names = [event.names[row] for row in np.flatnonzero(far)]
        warn(
            f"The adjusted estimates of {quoted(names)} lie "
            f"over {_FAR} standard errors from the naive ones, as they only just passed the "
            "selection, and predictions from them will be poor. Any intervals are valid. For "
            'points alone, method="naive" gives the refit; in a new analysis, select with noise.'
        )
    centre, height = design.center[record.selected], 0.0
    if design.has_intercept:
        at_centre = np.append(centre, 1.0)[None]
        if isinstance(record.conditioning, Reruns) and method != "holdout":
            method = "naive"  # selectors hardly see this height, and a file has no reruns for it
        height = _infer(record, method, seed, 0.95, at_centre, [INTERCEPT]).estimate[0]
    return result.estimate, float(height - centre @ result.estimate)


def _ends(matrix: Array, index: pd.Index, infer: Callable[[Array, list[object]], Result]) -> Array:
    """Return the end points as (2, rows). Equal rows are done once, and rows of zeros get 0."""
    rows, first, places = np.unique(matrix, axis=0, return_index=True, return_inverse=True)
    ends, open_rows = np.zeros((2, len(rows))), np.flatnonzero(rows.any(axis=1))
    for start in range(0, len(open_rows), _CHUNK):
        part = open_rows[start : start + _CHUNK]
        result = infer(rows[part], index[first[part]].tolist())
        ends[:, part] = result.lower, result.upper
    return ends[:, places.ravel()]


def predict(
    record: Record, X_new: object, level: float | None, offset: object, method: str, seed: Seed
) -> pd.Series | pd.DataFrame:
    """Predict the mean at new rows, as `Selection.predict` describes."""
    design = _check(record)
    if level is not None:
        check_share("level", level, 0.95)
    rows, columns = _read(record, X_new)
    values, shift = columns.to_numpy(), rows.offset(offset)
    slopes, constant = coefficients(record, method, seed)
    predictors = [values @ slopes + constant]
    if level is not None:
        if design.has_intercept:
            matrix = np.column_stack([values, np.ones(len(values))])
        else:  # the centre is 0, but for a hazard, which is relative to the mean row's
            matrix = values - design.center[record.selected]
        method = choose(method, build_event(record, "selected")).name
        lower, upper = _ends(matrix, rows.index, partial(_infer, record, method, seed, level))
        _check_inside(predictors[0], lower, upper, rows.index)
        predictors += [lower, upper]
    with np.errstate(over="ignore"):
        means = design.family.mean(np.array(predictors) + shift)
    if not np.isfinite(means[0]).all():
        raise FloatingPointError(
            f"The mean overflows in the rows {quoted(rows.index[~np.isfinite(means[0])], 5)}. "
            "Check their units, and the table for estimates that are far out."
        )
    if level is None:
        return pd.Series(means[0], rows.index, name="estimate")
    return pd.DataFrame(means.T, rows.index, ["estimate", "lower", "upper"])


def _check_inside(estimate: Array, lower: Array, upper: Array, index: pd.Index) -> None:
    margin = 1e-9 * np.abs(estimate) + 1e-12
    if (outside := (estimate < lower - margin) | (estimate > upper + margin)).any():
        warn(
            f"The estimate lies outside its interval in {outside.sum()} of {len(index)} rows, such "
            f"as {quoted(index[outside].tolist()[:3])}: it sums coefficients that were each "
            'adjusted alone. The intervals are valid. After a selection with noise, method="mle" '
            "adjusts them together."
        )
