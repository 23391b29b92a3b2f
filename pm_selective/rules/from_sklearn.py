"""A selection that scikit-learn has made already.

A lasso whose penalty was fixed is solved again, and has a known event. Any other estimator goes the
way of `select`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_keywords, lacks
from pm_selective._typing import Array, Indices, RowValues
from pm_selective.adapters.sklearn.checks import (
    classifies,
    description,
    fitted_steps,
    is_same_fit,
    other_fit,
    require_filled_in,
    require_folds,
    require_selector,
)
from pm_selective.adapters.sklearn.columns import (
    Encoded,
    GivenColumns,
    WithColumns,
    as_fitted,
    first_twins,
    fitted_order,
    from_given,
    ignore_response,
)
from pm_selective.adapters.sklearn.estimators import flat_steps, fresh_clone, nested
from pm_selective.adapters.sklearn.lasso import LinearLasso, LogisticLasso, is_fixed_lasso
from pm_selective.adapters.sklearn.row_arguments import ways_to_weigh
from pm_selective.adapters.sklearn.tuning import fast_tuning
from pm_selective.data.containers import read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare, with_data
from pm_selective.errors import UnsupportedError, held_back, quoted, thread_filter, warn
from pm_selective.events.record import Record, Unavailable
from pm_selective.numerics.linear import Span
from pm_selective.randomization.split import Split
from pm_selective.rules._core.context import Shared
from pm_selective.rules._core.reruns import Effort, with_reruns
from pm_selective.rules.holdout.rule import first_run
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection

# The tuning's edges are many, and a solver's tolerance blurs them by more than this.
_TUNED_PRECISION = 1e-3
# With a larger tol, the estimator's rule is not that of an exact solver.
_LOOSEST = 1e-3


@explains_keywords
@lacks(
    "family clusters covariance randomization offset trials keep absorb",
    "select anew with pms.select(estimator, X, y, ...)",
)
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
    *before, model = fitted_steps(estimator)
    *inner, last = flat_steps(estimator, best=True)
    require_filled_in(inner, X, y)
    centred = any(getattr(part, "with_mean", False) for part in nested(inner))
    design = prepare(
        X,
        y,
        family="binomial" if classifies(estimator) else "gaussian",
        intercept=bool(getattr(last, "fit_intercept", True) or centred),
        standardize=False,
        missing=missing,
        sample_weight=sample_weight,
    )
    if is_fixed_lasso(model) and [type(step) for step in before] in ([], [StandardScaler]):
        scaler = before[0] if before else None
        features, order = _features(scaler or model, design, X, y)
        record = _fixed_record(model, scaler, design, features, order, rows, sigma)
        return _described(record, estimator)

    columns = as_fitted(estimator, GivenColumns.of(design, X, y))
    seen = np.arange(design.n) if rows is None else design.row_positions(rows, "rows")
    if is_fixed_lasso(model) and any(
        ignore_response(before, columns, part) for part in (seen, np.arange(design.n))
    ):
        record = _encoded_record(before, model, design, columns, rows, sigma)
        return _described(record, estimator)
    return _rerun_selection(estimator, design, columns, rows, sigma, effort)


def _described(record: Record, estimator: Any) -> Selection:
    """Make the selection, whose details name the estimator and no selector."""
    details = {name: value for name, value in record.details.items() if name != "selector"}
    return Selection(replace(record, details=details | {"estimator": description(estimator)}))


def _encoded_record(
    before: list[Any],
    model: Any,
    design: Design,
    columns: GivenColumns,
    rows: Any,
    sigma: float | None,
) -> Record:
    """Solve the lasso on the columns that the steps make, and report it in the user's units."""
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
    made = replace(
        made, success=design.success, failure=design.failure, response_name=design.response_name
    )
    seen = None if rows is None else design.row_positions(rows, "rows")
    order = np.arange(frame.shape[1])
    record = _fixed_record(model, None, made, frame.to_numpy(), order, seen, sigma)
    data = columns.coding_new_rows(encoded.in_own_units(record.data))
    slopes = record.details["coefficients"] / encoded.factor[made._columns.kept][record.selected]
    return replace(
        record, data=from_given(data, design._columns.given), details={"coefficients": slopes}
    )


def _fixed_record(
    model: Any,
    scaler: Any,
    design: Design,
    features: Array,
    order: Indices,
    rows: Any,
    sigma: float | None,
) -> Record:
    """Solve the model's lasso again on ``design``, and check the model against that solution.

    ``features`` are the unscaled columns of the fit, and ``order`` places the given ones in them.
    """
    kind = LogisticLasso if classifies(model) else LinearLasso
    fit, places = kind(model, scaler, design, features, rows), order[design._columns.kept]
    # In the scaler's units, both of the model's penalties are the same for every column.
    matrix, scale = design.X / fit.scale[places], fit.scale[places]
    matrix.flags.writeable = scale.flags.writeable = False
    data = replace(design, span=Span(matrix), scale=scale)
    solved_on = fit.posed(data, places)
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
    _compare(fit, fit.sign * exact, places, design)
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
    fit: LinearLasso | LogisticLasso, exact: Array, places: Indices, design: Design
) -> None:
    """Refuse a fit to other data, and warn of one that had not converged."""
    fitted = np.sign(fit.without_copies(fit.coefficients, places)[places])
    solved = np.sign(fit.without_copies(exact, places)[places])
    if not fit.stopped_early(exact, other_signs=bool(np.any(fitted != solved))):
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


def _features(first: Any, design: Design, X: Any, y: Any) -> tuple[Array, Indices]:
    """Return the features as the ``first`` step saw them, and each given column's place there."""
    names = design._columns.given
    if isinstance(X, str) or (isinstance(y, str) and "~" in y) or names != design._columns.expanded:
        raise ValueError(
            "X must hold the numeric columns that the estimator was fitted on: it can have seen "
            "no formula, and no categorical or text columns. Pass the encoded columns, or the "
            "whole pipeline with its encoder."
        )
    table, order = read_table(X, y), fitted_order(first, names)
    places = {name: j for j, name in enumerate(table.names)}
    frame = pd.DataFrame(table.data).iloc[:, [places[names[j]] for j in order]]
    return frame.to_numpy(dtype=float, na_value=np.nan), np.argsort(order)


def _ranks(design: Design, rows: Any) -> Indices | None:
    """Return each row's place in the fit, which decides its fold; None keeps the order of X."""
    if rows is None or (listed := np.asarray(read_vector(rows, "rows")[0])).dtype.kind == "b":
        return None
    ranks = np.full(design.n_given, len(listed))
    ranks[listed.astype(np.intp)] = np.arange(len(listed))
    return design._in_use(ranks)


def _with_coefficients(selection: Selection, fitted: Array) -> Selection:
    """Add the lasso's own coefficients, recovered from its fitted values in the user's units."""
    record, columns = selection._record, selection.design.to_numpy()
    centred = columns - columns.mean(axis=0)
    sizes = np.maximum(np.abs(centred).max(axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(centred / sizes, fitted - fitted.mean())
    if rank < len(slopes):
        return selection
    return Selection(replace(record, details=record.details | {"coefficients": slopes / sizes}))


def _rerun_selection(
    estimator: Any,
    design: Design,
    columns: GivenColumns,
    rows: Any,
    sigma: float | None,
    effort: Effort,
) -> Selection:
    """Fit the estimator again to check it. Then hold the other rows out, or rerun it on lines."""
    require_folds(estimator)
    require_selector(estimator)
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
    for weighted in ways_to_weigh(estimator, design.weights):
        selector = WithColumns(fresh_clone(estimator), columns, _ranks(design, rows), weighted)
        # The user's own fit has given the estimator's warnings. Ours are issued afterwards.
        with held_back() as ours, thread_filter("ignore"):
            selection, runner = first_run("select", selector, design, None, given, {})
        if is_same_fit(estimator, runner.fitted):
            break
    else:
        raise other_fit()
    for message in ours:
        warn(message)
    selection = _described(selection._record, estimator)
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

        def support(coefficients: Array) -> bytes:
            return np.unique(twins[np.abs(coefficients) * sizes > 1e-12]).tobytes()

        observed = support(model.coef_)

        def repeats(change: Array) -> bool:
            return support(tuning(design.response + change / design.likelihood.unit)) == observed

        selection = _with_coefficients(selection, X @ model.coef_)
        if repeats(np.zeros(design.n)):
            effort = replace(effort, shortcut=repeats)
    return with_reruns(selection, runner.outcome, runner.observed, effort)
