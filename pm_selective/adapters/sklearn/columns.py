"""Pipelines that encode columns themselves: they get X as the user gave it."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.adapters.sklearn.estimators import fresh_clone, is_estimator, nested, support
from pm_selective.data.columns import Columns
from pm_selective.data.containers import container_of, read_table
from pm_selective.data.design import Design
from pm_selective.data.encoding import Encoding, level_key
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.selectors.built import Built, distinct_name

_PARALLEL = 1e-11


def encodes_columns(selector: object) -> bool:
    """Whether it is a scikit-learn object with a step that expects the columns as given."""
    if not is_estimator(selector):
        return False
    from sklearn.compose import ColumnTransformer
    from sklearn.preprocessing import OneHotEncoder

    return any(isinstance(part, ColumnTransformer | OneHotEncoder) for part in nested(selector))


def flat_steps(estimator: Any, *, best: bool = False) -> list[Any]:
    """The steps in use of nested pipelines, in order. ``best`` enters searches too."""
    from sklearn.pipeline import Pipeline

    if best and hasattr(estimator, "best_estimator_"):
        return flat_steps(estimator.best_estimator_, best=True)
    if type(estimator) is not Pipeline:
        return [estimator]
    used = [step for _, step in estimator.steps if step is not None and step != "passthrough"]
    return [inner for step in used for inner in flat_steps(step, best=best)]


def dense(matrix: Any) -> Array:
    """Whatever a transformer returns, as an array."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)


def _cosines(values: Array, candidates: Array) -> Array:
    """The correlations of the columns; 1 between two that are constant and not 0."""
    units, constant = [], []
    for matrix in (values, candidates):
        centred = matrix - matrix.mean(axis=0)
        norms = column_norms(centred)
        varies = norms > 1e-13 * column_norms(matrix)
        units.append(centred / np.where(varies, norms, np.inf))
        constant.append(~varies & matrix.any(axis=0))
    return units[0].T @ units[1] + np.outer(*constant)


def _images(values: Array, candidates: Array) -> Indices:
    """For each column, the first candidate that it is a shifted multiple of; -1 if none.

    A positive multiple goes first: each of two levels is the other's image.
    """
    cosines = _cosines(values, candidates)
    ranks = 2 * (cosines > 1 - _PARALLEL) + (cosines < _PARALLEL - 1)
    return np.where(ranks.any(axis=1), ranks.argmax(axis=1), -1)


def first_twins(matrix: Array, columns: Indices) -> Indices:
    """For each of these columns, the first that says the same beside an intercept."""
    same = np.abs(_cosines(matrix[:, columns], matrix)) > 1 - _PARALLEL
    return np.where(same.any(axis=1), same.argmax(axis=1), columns)


@dataclass(frozen=True, eq=False)
class GivenColumns:
    """The features as the user gave them, on the rows in use."""

    data: Any
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, design: Design, X: Any, y: Any) -> "GivenColumns":
        """Without the response, and without the columns that name weights or clusters."""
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
        """A copy of some rows."""
        return self.data.iloc[rows] if isinstance(self.data, pd.DataFrame) else self.data[rows]

    def _each(self) -> Iterator[tuple[Hashable, pd.Series]]:
        frame = pd.DataFrame(read_table(self.data).data).infer_objects()
        return zip(self.names, (column for _, column in frame.items()), strict=True)

    def _factors(self) -> Iterator[tuple[Hashable, Indices, pd.Index]]:
        """The name, codes and levels of each column of text, or of a few numbers."""
        for name, column in self._each():
            codes, levels = pd.factorize(column)
            few = 2 < len(levels) <= min(50, len(column) // 4)
            if few or not pd.api.types.is_numeric_dtype(column):
                yield name, codes, levels

    def coding_new_rows(self, design: Design) -> Design:
        """The design, which then knows the source of each indicator that it has from here."""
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
        """Each numeric column, then an indicator for each level of the factors."""
        columns: dict[Hashable, Array] = {
            name: column.to_numpy(dtype=float)
            for name, column in self._each()
            if pd.api.types.is_numeric_dtype(column)
        }
        for name, codes, levels in self._factors():
            columns |= {f"{name}[{level}]": codes == code for code, level in enumerate(levels)}
        return Built(tuple(columns), np.column_stack(list(columns.values())).astype(float))

    def traced(self, made: Built, rows: Indices | slice = slice(None)) -> tuple[Built, Indices]:
        """The plain columns, on all rows, that those made on ``rows`` rescale; and which do so."""
        plain = self.plain_columns()
        found = _images(made.values, plain.values[rows])
        return plain.take(found[found >= 0]), np.flatnonzero(found >= 0)


def transformed(steps: list[Any], X: Any, names: tuple[Hashable, ...]) -> Built:
    """What fitted steps make of the columns ``X``, whose names these are."""
    labels: Any = names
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
    """The columns that the last step of a fitted object uses, made from ``X``.

    It was fitted to the rows ``seen`` and to a response of this ``spread``, beside which a
    coefficient may be rounding error.
    """
    *before, last = flat_steps(fitted, best=True)
    made = transformed(before, seen, names)
    selects = hasattr(last, "coef_") or hasattr(last, "get_support")
    mask = np.ones(len(made.names), dtype=bool)
    if selects or not any(hasattr(part, "get_support") for part in nested(before)):
        mask = support(last, len(mask))
    if np.shape(getattr(last, "coef_", 0)) == mask.shape and not hasattr(last, "get_support"):
        mask &= np.abs(last.coef_) * np.abs(made.values).max(axis=0) > 1e-12 * spread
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
    """The design's columns that those made on ``rows`` rescale, and what the others add to them.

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
    """

    estimator: Any
    columns: GivenColumns
    ranks: Indices | None = None

    def __repr__(self) -> str:
        return repr(self.estimator)


def refitted(steps: list[Any], X: Any) -> list[Any]:
    """Clones, fitted to ``X`` without a response."""
    clones = [fresh_clone(step) for step in steps]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user's own fit has given them
        for step in clones:
            X = step.fit_transform(X)
    return clones


def ignore_response(steps: list[Any], columns: GivenColumns, rows: Indices) -> bool:
    """Whether a fit to these rows without any response makes the columns that the steps make."""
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


def with_dropped(first: Any, columns: GivenColumns) -> GivenColumns:
    """With zeros for the absent columns that a ``ColumnTransformer`` drops, such as identifiers."""
    absent = [name for name in getattr(first, "feature_names_in_", ()) if name not in columns.names]
    if not (absent and hasattr(first, "transformers_") and isinstance(columns.data, pd.DataFrame)):
        return columns
    try:
        first.transform(columns.on(np.arange(1)))
    except (ValueError, KeyError):  # it reads one of them
        return columns
    data = columns.data.assign(**dict.fromkeys(absent, 0.0))
    return GivenColumns(data, (*columns.names, *absent))


class Encoded(NamedTuple):
    """The columns that a model saw. In the user's units each is ``shift + factor·column``."""

    frame: pd.DataFrame
    shift: Array
    factor: Array

    @classmethod
    def of(cls, steps: list[Any], columns: GivenColumns, intercept: bool) -> "Encoded":
        """One that only rescales a given column, or marks a level, takes that name."""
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
        """The design of the `frame`, with the same matrix."""
        kept = design._columns.kept
        center = self.shift[kept] + self.factor[kept] * design.center
        scale = self.factor[kept] * design.scale
        center.flags.writeable = scale.flags.writeable = False
        return replace(design, center=center, scale=scale)


def from_given(design: Design, given: tuple[Hashable, ...]) -> Design:
    """The design of encoded columns, for which new rows come as the ``given`` ones did.

    Steps reorder and drop columns, and those without names go by position.
    """
    marks = {name: own[0] for name, own in (design.encoding or Encoding()).indicators.items()}
    given += tuple(name for name in design.names if name not in given and name not in marks)
    expanded = given + tuple(marks)
    places = {name: j for j, name in enumerate(expanded)}
    source = np.array([places[marks.get(name, name)] for name in expanded])
    kept = np.array([places[name] for name in design.names], dtype=np.intp)
    return replace(design, columns=Columns(given, expanded, source, kept))
