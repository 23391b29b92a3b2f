"""A selection that scikit-learn has made already."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_keywords
from pm_selective._typing import RowValues
from pm_selective.data.containers import read_table
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare, with_data
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Record
from pm_selective.rules._core.reruns import Effort
from pm_selective.rules.from_sklearn.fitted import description
from pm_selective.rules.from_sklearn.fixed import fixed_record, is_fixed_lasso, matched_by_name
from pm_selective.rules.from_sklearn.rerun import rerun_selection
from pm_selective.rules.from_sklearn.transforms import (
    Encoded,
    from_given,
    ignore_response,
    with_dropped,
)
from pm_selective.rules.holdout.encoding import GivenColumns, flat_steps
from pm_selective.rules.holdout.estimators import is_estimator, is_fitted, nested
from pm_selective.selection import Selection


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
