"""What the steps of a pipeline make of the user's columns, and how that is traced back to them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.adapters.sklearn.estimators import (
    coefficient_rows,
    dense,
    flat_steps,
    fresh_clone,
    is_estimator,
    nested,
    support,
)
from pm_selective.data.columns import Columns
from pm_selective.data.containers import container_of, read_table
from pm_selective.data.design import Design
from pm_selective.data.encoding import Encoding, level_key
from pm_selective.errors import quoted, thread_filter
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.selectors.built import Built, distinct_name

_PARALLEL = 1e-11


def encodes_columns(selector: object) -> bool:
    """Tell whether a scikit-learn selector has a step that expects the columns as given."""
    if not is_estimator(selector):
        return False
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import OneHotEncoder

    return any(isinstance(part, ColumnTransformer | OneHotEncoder) for part in nested(selector))


def _cosines(values: Array, candidates: Array) -> Array:
    """Correlate the columns of two matrices. Two constant columns other than 0 count as 1."""
    units, constant = [], []
    for matrix in (values, candidates):
        centred = matrix - matrix.mean(axis=0)
        norms = column_norms(centred)
        varies = norms > 1e-13 * column_norms(matrix)
        units.append(centred / np.where(varies, norms, np.inf))
        constant.append(~varies & matrix.any(axis=0))
    return units[0].T @ units[1] + np.outer(*constant)


def _images(values: Array, candidates: Array) -> Indices:
    """Find the first candidate of which each column is a shifted multiple, or -1 if none.

    A positive multiple is preferred, since the indicators of two levels mirror each other.
    """
    cosines = _cosines(values, candidates)
    ranks = 2 * (cosines > 1 - _PARALLEL) + (cosines < _PARALLEL - 1)
    return np.where(ranks.any(axis=1), ranks.argmax(axis=1), -1)


def first_twins(matrix: Array, columns: Indices) -> Indices:
    """Find, for each of these columns, the first that equals it up to a shift and a scale."""
    same = np.abs(_cosines(matrix[:, columns], matrix)) > 1 - _PARALLEL
    return np.where(same.any(axis=1), same.argmax(axis=1), columns)


@dataclass(frozen=True, eq=False)
class GivenColumns:
    """The features as the user gave them, on the rows in use."""

    data: Any
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, design: Design, X: Any, y: Any) -> "GivenColumns":
        """Take the features from ``X``, leaving out any response, weights and clusters."""
        names, rows = design._columns.given, design._in_use(np.arange(design.n_given))
        if isinstance(X, str | Design) or (isinstance(y, str) and "~" in y):
            raise ValueError(
                "A scikit-learn object that reads the columns itself takes no formula. Pass the "
                "features as X, and the response or its name as y."
            )
        if isinstance(X, pd.DataFrame):
            return cls(X.iloc[rows, [X.columns.get_loc(name) for name in names]], names)
        if container_of(X) == "polars":
            return cls(X.select(names)[rows], names)
        table = read_table(X, y)
        if table.container in ("numpy", "sparse", "list") and isinstance(names[0], int):
            return cls(np.asarray(table.data)[rows], names)
        frame = pd.DataFrame(table.data).set_axis(list(table.names), axis=1)
        return cls(frame[list(names)].iloc[rows], names)

    def on(self, rows: Indices) -> Any:
        """Return a copy of some rows."""
        return self.data.iloc[rows] if isinstance(self.data, pd.DataFrame) else self.data[rows]

    def _each(self) -> Iterator[tuple[Hashable, pd.Series]]:
        frame = pd.DataFrame(read_table(self.data).data).infer_objects()
        return zip(self.names, (column for _, column in frame.items()), strict=True)

    def _factors(self) -> Iterator[tuple[Hashable, Indices, pd.Index]]:
        """Yield the name, codes and levels of each column of text, or of a few numbers."""
        for name, column in self._each():
            codes, levels = pd.factorize(column)
            few = 2 < len(levels) <= min(50, len(column) // 4)
            if few or not pd.api.types.is_numeric_dtype(column):
                yield name, codes, levels

    def coding_new_rows(self, design: Design) -> Design:
        """Tell the design which column and level each of its indicators stands for."""
        indicators: dict[Hashable, tuple[Hashable, tuple[str, ...], int]] = {
            label: (name, tuple(map(level_key, levels)), code)
            for name, _, levels in self._factors()
            for code, level in enumerate(levels)
            if (label := f"{name}[{level}]") in design.names
        }
        return replace(
            design, encoding=replace(design.encoding or Encoding(), indicators=indicators)
        )

    def plain_columns(self) -> Built:
        """Return each numeric column, and then an indicator for each level of the factors."""
        columns: dict[Hashable, Array] = {
            name: column.to_numpy(dtype=float)
            for name, column in self._each()
            if pd.api.types.is_numeric_dtype(column)
        }
        for name, codes, levels in self._factors():
            columns |= {f"{name}[{level}]": codes == code for code, level in enumerate(levels)}
        return Built(tuple(columns), np.column_stack(list(columns.values())).astype(float))

    def traced(self, made: Built, rows: Indices | slice = slice(None)) -> tuple[Built, Indices]:
        """Find the plain columns that some of those ``made`` on ``rows`` only rescale.

        Return them on all rows, and the positions of their rescaled versions in ``made``.
        """
        plain = self.plain_columns()
        found = _images(made.values, plain.values[rows])
        return plain.take(found[found >= 0]), np.flatnonzero(found >= 0)


def transformed(steps: list[Any], X: Any, names: tuple[Hashable, ...]) -> Built:
    """Apply fitted steps to the columns ``X``, which have these names."""
    labels: Any = names
    steps = [step for step in steps if not hasattr(step, "fit_resample")]  # these act only in a fit
    X = deepcopy(X) if steps else X  # a step may work in place
    for index, step in enumerate(steps):
        X = step.transform(X)
        try:
            labels = step.get_feature_names_out(None if index == 0 else labels)
        except (AttributeError, ValueError):
            labels = [f"{type(step).__name__.lower()}{j}" for j in range(X.shape[1])]
    if steps:
        short = [str(label).rpartition("__")[2] for label in labels]
        labels = short if len(set(short)) == len(short) else labels
    return Built(tuple(labels), dense(X))


def chosen_columns(
    fitted: Any, X: Any, seen: Any, names: tuple[Hashable, ...], spread: float
) -> Built:
    """Make from ``X`` the columns that the last step of a fitted object uses.

    The fit saw the rows ``seen``. ``spread`` is the standard deviation of its response, against
    which a tiny coefficient is taken for rounding error.
    """
    *before, last = flat_steps(fitted, best=True)
    made = transformed(before, seen, names)
    selects = hasattr(last, "coef_") or hasattr(last, "get_support")
    mask = np.ones(len(made.names), dtype=bool)
    if selects or not any(hasattr(part, "get_support") for part in nested(before)):
        mask = support(last, len(mask))
    if hasattr(last, "coef_") and not hasattr(last, "get_support"):
        sizes = np.abs(coefficient_rows(last, len(mask))).max(axis=0)
        mask &= sizes * np.abs(made.values).max(axis=0) > 1e-12 * spread
    columns = np.flatnonzero(mask)
    if getattr(last, "fit_intercept", True):
        columns = np.unique(first_twins(made.values, columns))
    return (made if X is seen else transformed(before, X, names)).take(columns)


def in_design(
    made: Built,
    design: Design,
    columns: GivenColumns,
    rows: Indices,
    on_all_rows: Callable[[], Built],
) -> tuple[Indices, Built]:
    """Sort the columns ``made`` on ``rows`` into those that the design has, and new ones.

    Return the positions of the former, and those of the latter that add to their span.
    ``on_all_rows()`` makes the same columns for every row.
    """
    unit = design.likelihood.unit[:, None]
    found = _images(made.values, (design.X / unit)[rows])
    selected, others = np.unique(found[found >= 0]), np.flatnonzero(found < 0)
    if not len(others):
        return selected, Built((), np.empty((design.n, 0)))
    plain, traced = columns.traced(made.take(others), rows)
    rest = np.delete(others, traced)
    new = on_all_rows().take(rest) if len(rest) else plain.take([])
    extra = Built(plain.names + new.names, np.column_stack([plain.values, new.values]))
    # An encoder may keep every level, of which one is the baseline.
    span = np.column_stack([design.X[:, selected], unit[:, : int(design.intercept)]])
    kept: list[int] = []
    for j, column in enumerate((extra.values * unit).T):
        left = column - Span(span).project(column) if span.size else column
        if np.linalg.norm(left) > 1e-7 * np.linalg.norm(column):
            span, kept = np.column_stack([span, column]), [*kept, j]
    return selected, extra.take(kept)


@dataclass(frozen=True, eq=False, repr=False)
class WithColumns:
    """An estimator with the columns that it reads, which a `Design` does not keep.

    ``ranks`` gives each row's place in the order in which the estimator gets those of a split.
    ``weighted`` names the keywords that get the weights; with None, all parts get them.
    """

    estimator: Any
    columns: GivenColumns
    ranks: Indices | None = None
    weighted: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        return repr(self.estimator)


def refitted(steps: list[Any], X: Any) -> list[Any]:
    """Return clones of the steps, fitted to ``X`` without a response."""
    clones, X = [fresh_clone(step) for step in steps], deepcopy(X)
    with thread_filter("ignore"):  # the user's own fit has given these warnings
        for step in clones:
            X = step.fit_transform(X)
    return clones


def ignore_response(steps: list[Any], columns: GivenColumns, rows: Indices) -> bool:
    """Tell whether the steps make the same columns if fitted to these rows without ``y``."""
    if not steps:
        return True
    X = columns.on(rows)
    own = transformed(steps, X, columns.names).values
    try:
        again = transformed(refitted(steps, X), X, columns.names).values
    except (TypeError, ValueError, AttributeError, IndexError):  # how steps say that they need y
        return False
    allowed = 1e-6 * np.abs(own).max(axis=0)
    return own.shape == again.shape and bool(np.all(np.abs(own - again) <= allowed))


def fitted_order(estimator: Any, names: tuple[Hashable, ...]) -> Indices:
    """Return the position among the given columns of each that the estimator was fitted on."""
    fitted_on = getattr(estimator, "feature_names_in_", None)
    if fitted_on is not None and all(isinstance(name, str) for name in names):
        if odd := sorted(set(names) ^ set(fitted_on), key=str):
            raise ValueError(
                f"The fit does not belong to these data: {quoted(odd)} are among the columns of X "
                "or of the estimator, but not of both. Pass the columns that it was fitted on."
            )
        return pd.Index(names).get_indexer(fitted_on)
    if getattr(estimator, "n_features_in_", len(names)) != len(names):
        raise ValueError(
            f"The fit does not belong to these data: the estimator has {estimator.n_features_in_} "
            f"features, and X has {len(names)} columns. Pass the columns that it was fitted on."
        )
    return np.arange(len(names))


def as_fitted(estimator: Any, columns: GivenColumns) -> GivenColumns:
    """Put the columns in the order of the fit.

    Zeros stand in for absent columns that a ``ColumnTransformer`` drops, such as identifiers.
    """
    first = flat_steps(estimator, best=True)[0]
    absent = [name for name in getattr(first, "feature_names_in_", ()) if name not in columns.names]
    if absent and hasattr(first, "transformers_") and isinstance(columns.data, pd.DataFrame):
        with suppress(ValueError, KeyError):  # it reads one of them
            first.transform(columns.on(np.arange(1)))
            zeros = dict.fromkeys(absent, 0.0)
            columns = GivenColumns(columns.data.assign(**zeros), (*columns.names, *absent))
    names = tuple(columns.names[j] for j in fitted_order(estimator, columns.names))
    return columns if names == columns.names else GivenColumns(columns.data[list(names)], names)


class Encoded(NamedTuple):
    """The columns that a model saw. In the user's units each is ``shift + factor·column``."""

    frame: pd.DataFrame
    shift: Array
    factor: Array

    @classmethod
    def of(cls, steps: list[Any], columns: GivenColumns, intercept: bool) -> "Encoded":
        """Apply the steps. A column that rescales a given one, or marks a level, takes its name."""
        made = transformed(steps, columns.data, columns.names)
        names = [distinct_name(name, columns.names) for name in made.names]
        shift, factor = np.zeros(len(names)), np.ones(len(names))
        plain, traced = columns.traced(made)
        for j, name, own in zip(traced, plain.names, plain.values.T, strict=True):
            column = made.values[:, j]
            if np.ptp(column) == 0 or name in names[:j] + names[j + 1 :]:
                continue
            slope = np.cov(own, column)[0, 1] / np.var(column, ddof=1)
            level = own.mean() - slope * column.mean()
            if slope > 0 and (intercept or abs(level) <= 1e-9 * np.abs(own).max()):
                names[j], shift[j], factor[j] = name, level * intercept, slope
        labels = pd.Index(names, tupleize_cols=False)
        index = columns.data.index if isinstance(columns.data, pd.DataFrame) else None
        return cls(pd.DataFrame(made.values, index, labels), shift, factor)

    def in_own_units(self, design: Design) -> Design:
        """Make the design of `frame` report in the user's units. Its matrix stays the same."""
        kept = design._columns.kept
        center = self.shift[kept] + self.factor[kept] * design.center
        scale = self.factor[kept] * design.scale
        center.flags.writeable = scale.flags.writeable = False
        return replace(design, center=center, scale=scale)


def from_given(design: Design, given: tuple[Hashable, ...]) -> Design:
    """Make a design of encoded columns read new rows that have the ``given`` columns.

    This is needed because steps reorder and drop columns, and unnamed ones go by position.
    """
    marks = {name: own[0] for name, own in (design.encoding or Encoding()).indicators.items()}
    given += tuple(name for name in design.names if name not in given and name not in marks)
    expanded = given + tuple(marks)
    places = {name: j for j, name in enumerate(expanded)}
    source = np.array([places[marks.get(name, name)] for name in expanded])
    kept = np.array([places[name] for name in design.names], dtype=np.intp)
    return replace(design, columns=Columns(given, expanded, source, kept))
