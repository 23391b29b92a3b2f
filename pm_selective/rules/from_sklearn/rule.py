"""A lasso that scikit-learn has fitted already."""

from dataclasses import replace
from typing import Any

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.containers import read_table
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.split import Split
from pm_selective.rules.from_sklearn.fitted import FittedEstimator, Training, read_fit
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection


def from_sklearn(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    rows: Any = None,
    sigma: float | None = None,
    missing: str = "raise",
) -> Selection:
    """The selection that a fitted scikit-learn lasso made.

    The estimator's objective is solved again exactly, and the fit is checked against the result.
    Its ``alpha`` must have been chosen without looking at ``y``. Estimators that tune it are
    refused, but the ``best_estimator_`` of a search bears no trace of its tuning, and is not valid.

    Parameters
    ----------
    estimator
        A fitted ``Lasso``, ``ElasticNet`` or ``LassoLars``, alone or after a ``StandardScaler``
        in a ``Pipeline``. It is not changed.
    X, y
        The data before scaling; with ``rows``, the training and the test rows together. ``y``
        may be the name of a column of ``X``. Results are in these units.
    rows
        The positions of the training rows, or a mask: inference is then by data carving, as after
        `Split`. None says that the fit saw all rows: inference is then by the polyhedral method,
        whose intervals can be very long.
    sigma
        The noise level. None estimates it.
    missing
        "raise", or "drop" to leave out the rows with missing values.

    Returns
    -------
    Selection

    Raises
    ------
    UnsupportedError
        For any other estimator or pipeline, such as ``LassoCV``.
    ValueError
        If the fit does not belong to these data, or used sample weights.

    Warns
    -----
    SelectiveWarning
        If the fit had not converged. The selection is that of the exact solution.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> fitted = Lasso(alpha=0.3).fit(X[:350], y[:350])
    >>> table = from_sklearn(fitted, X, y, rows=range(350)).summary()
    """
    fit = read_fit(estimator)
    design = prepare(X, y, intercept=fit.centres, standardize=False, missing=missing)
    features, order = _features(fit, design, X, y)
    seen = slice(None) if rows is None else design.row_positions(rows, "rows")
    if len(design.response[seen]) < 2:
        raise ValueError("rows must hold the training rows, and has fewer than 2.")
    training = Training.of(fit, features, design.response, seen)

    places = order[design._columns.kept]  # of the design's columns among the estimator's
    selection = lasso(
        _rescaled(design, training.scale[places]),
        penalty=fit.penalty,
        ridge=fit.ridge,
        randomization=None if rows is None else Split(rows=rows),
        sigma=sigma,
        intercept=fit.centres,
        standardize=fit.scales,
        positive=bool(fit.model.positive),
        missing=missing,
        random_seed=0,
    )
    record = selection._record
    exact = np.zeros(len(order))
    exact[places[record.selected]] = record.signs * record.queries[0].variables.value
    fitted = _without_copies(fit, training, places)
    differ = (np.sign(fitted) != np.sign(exact))[places]
    if training.stopped_early(exact, other_signs=bool(differ.any())):
        names = [design.names[j] for j in np.flatnonzero(differ)]
        warn(
            "The estimator had not converged, so its objective was solved again exactly. The exact "
            + (f"solution differs in selecting {quoted(names)}. " if names else "")
            + ("" if names else "solution selects the same features. ")
            + "For the two to agree, fit with a larger max_iter or a smaller tol."
        )
    return Selection(replace(record, details=record.details | {"estimator": fit.description}))


def _features(fit: FittedEstimator, design: Design, X: Any, y: Any) -> tuple[Array, np.ndarray]:
    """The features in the estimator's order, and the place there of each column as given."""
    table = None if isinstance(X, str) else read_table(X, y)
    if table is not None and (position := table.position(y)) is not None:
        table = table.without(position)
    if table is None or table.names != design._columns.expanded:
        raise ValueError(
            "X must hold the numeric columns that the estimator was fitted on: from_sklearn takes "
            "no formula, and no categorical or text columns. Pass the encoded columns."
        )
    names, order = table.names, np.arange(len(table.names))
    if fit.names is not None and all(isinstance(name, str) for name in names):
        place = {name: position for position, name in enumerate(fit.names)}
        if odd := sorted(set(names) ^ set(place), key=str):
            raise ValueError(
                f"The fit does not belong to these data: {quoted(odd)} are among the columns of X "
                "or of the estimator, but not of both. Pass the columns that it was fitted on."
            )
        order = np.array([place[str(name)] for name in names])
    if len(names) != len(fit.coefficients):
        raise ValueError(
            f"The fit does not belong to these data: the estimator has {len(fit.coefficients)} "
            f"features, and X has {len(names)} columns. Pass the columns that it was fitted on."
        )
    values = np.asarray(design._in_use(table.data), dtype=float)
    return values[:, np.argsort(order)], order


def _rescaled(design: Design, scale: Array) -> Design:
    """The design in the scaler's units, in which both of the estimator's penalties are uniform."""
    matrix = design.X / scale
    matrix.flags.writeable = scale.flags.writeable = False
    return replace(design, span=Span(matrix), scale=scale)


def _without_copies(fit: FittedEstimator, training: Training, places: np.ndarray) -> Array:
    """The fitted coefficients, with those of columns that were left out moved to the originals."""
    sizes = np.abs(fit.coefficients) * column_norms(training.X)
    fitted = np.where(sizes > 1e-10 * sizes.max(), fit.coefficients, 0.0)
    for copy in np.setdiff1d(np.flatnonzero(fitted), places):
        column = training.X[:, [copy]]
        same = np.abs(training.X[:, places] - column).max(axis=0) <= 1e-9 * np.abs(column).max()
        if fit.ridge or not same.any():
            raise UnsupportedError(
                f"The fit relies on column {copy} of its features, which is constant or a copy of "
                "another, and is a different one without it. Drop that column and fit again."
            )
        fitted[places[same.argmax()]] += fitted[copy]
    return fitted
