"""The checked data that every regression rule works on."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.columns import Columns
from pm_selective.data.containers import is_default, read_only, read_vector
from pm_selective.data.encoding import Encoding
from pm_selective.data.response import (
    encode_response,
    failure_of,
    read_response,
    refuse_response_as_feature,
)
from pm_selective.data.row_arguments import FEW_CLUSTERS, RowArguments
from pm_selective.data.rows import RowLabels, check_index, check_length
from pm_selective.data.scaling import ROUNDING, probe
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.families import GAUSSIAN, family_of
from pm_selective.families.absorbed import FixedEffects, Within
from pm_selective.families.base import Family, Likelihood
from pm_selective.numerics.linear import Span, column_norms


def _refuse_gaps(values: Any, argument: str) -> None:
    bad = ~np.isfinite(values) if values.dtype.kind == "f" else pd.isna(values)
    if bad.any():
        raise ValueError(
            f"{argument} has missing (NaN) or infinite values: {bad.sum()} of {len(values)}. "
            "Give a finite value for every row that is in use."
        )


def _agree(first: Array, second: Array, size: Any) -> bool:
    return bool(np.all(np.abs(first - second) <= 16 * ROUNDING * size))


@dataclass(frozen=True, eq=False)
class Design:
    """Features and response after checking, centring and scaling. All arrays are read-only.

    Attributes
    ----------
    span
        Holds ``X = √weights·(given - center) / scale``, float64 in column order.
    response
        The response in its own units. For the binomial family it is the share of successes, and
        for survival it has two columns: the time, and 1 for an event.
    names
        The name of each column of ``X``; positions among the given columns for a bare array.
    n
        The sample size. ``X`` has fewer rows when it stands in for sufficient statistics.
    has_rows
        False for such a stand-in: its rows are not observations, and its ``response`` is
        centred already.
    columns
        How the columns came from those given; None when they are the same.
    kept_rows
        A mask over the rows as given; None when none was dropped.
    row_labels
        The user's index, for the rows as given; None when the container had none.
    container
        "numpy", "pandas", "polars", "pyarrow", "xarray", "sparse" or "list".
    success, failure
        For the binomial family, the labels that count as 1 and as 0.
    weights, offset, trials, clusters
        One entry a row, or None. ``weights`` are the user's times the trials, and all positive.
        ``clusters`` are labelled 0, 1, ... in the order of their first rows.
    encoding
        How to code new rows; None where they can only come as the design's own columns.
    keep
        The ascending positions of the columns that are in every model.
    absorbed, effects
        The fixed effects, and each column's fit on them, which has been taken out of ``X``.
    """

    span: Span
    response: Array
    center: Array
    scale: Array
    names: tuple[Hashable, ...]
    intercept: bool
    n: int
    family: Family = GAUSSIAN
    has_rows: bool = True
    columns: Columns | None = None
    kept_rows: np.ndarray | None = None
    row_labels: RowLabels | None = None
    container: str = "numpy"
    response_name: Hashable = None
    success: Hashable = None
    weights: Array | None = None
    offset: Array | None = None
    trials: Array | None = None
    clusters: Indices | None = None
    encoding: Encoding | None = None
    keep: tuple[int, ...] = ()
    absorbed: FixedEffects | None = None
    effects: Array | None = None
    failure: Hashable = None

    stands_for: ClassVar[str] = "sufficient statistics"
    """What was given, if it was not the rows."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", family_of(self.family))  # files may hold a name

    @property
    def X(self) -> Array:
        """The matrix that selection works on."""
        return self.span.matrix

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the response, with the rows' weights and offset."""
        if not self.has_rows:
            return self.family.bind(self.response, False)
        rows = self.response, self.intercept, self.weights, self.offset
        if self.absorbed is not None:
            return Within(self.family, *rows, effects=self.absorbed)
        return self.family.bind(*rows)

    @property
    def has_intercept(self) -> bool:
        """Whether the model has an intercept to report. A partial likelihood absorbs it."""
        return bool(self.family.intercept(self.intercept)) and self.absorbed is None

    @property
    def room(self) -> int:
        """The number of columns that the rows can determine, beside the intercept or effects."""
        return self.n - (self.intercept if self.absorbed is None else self.absorbed.rank)

    @property
    def kept(self) -> Indices:
        """The positions in `keep`, as an array."""
        return np.array(self.keep, dtype=np.intp)

    def keeping(self, positions: Indices) -> "Design":
        """Return the design that keeps these columns, and shares this one's factorizations."""
        keep = tuple(np.unique(positions).astype(int).tolist())
        return self if keep == self.keep else replace(self, keep=keep)

    def with_kept(self, columns: Indices) -> Indices:
        """Return the model of these columns and the kept ones."""
        return np.union1d(columns, self.kept) if self.keep else columns

    @property
    def blocks(self) -> Indices | None:
        """Labels of the rows that folds and splits keep together: clusters, or absorbed units."""
        if self.clusters is None and self.absorbed and self.absorbed.sizes[0] >= FEW_CLUSTERS:
            return self.absorbed.labels[0]
        return self.clusters

    @property
    def observed(self) -> Array:
        """The response as the user gave it: with trials, the number of successes."""
        return self.response if self.trials is None else np.round(self.response * self.trials)

    @property
    def n_units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.n if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def y(self) -> Array:
        """The rows' scores at the fit without columns: the response less its mean there."""
        return self.likelihood.null_score

    @property
    def total_weight(self) -> float:
        """The sum of the rows' weights, or ``n`` without any. It turns a mean loss into a sum."""
        return float(self.n if self.weights is None else self.weights.sum())

    def price(self, criterion: str, n: int) -> float:
        """Return what "aic" or "bic" charges for a column, where a rule sees n of the rows."""
        return 2.0 if criterion == "aic" else math.log(n)

    @property
    def n_given(self) -> int:
        """The number of rows as given, before any were dropped."""
        return self.n if self.kept_rows is None else len(self.kept_rows)

    @cached_property
    def _columns(self) -> Columns:
        every = np.arange(len(self.names))
        return self.columns or Columns(self.names, self.names, every, every)

    @cached_property
    def _index(self) -> pd.Index | None:
        return None if self.row_labels is None else self.row_labels.to_pandas()

    def _in_use(self, values: Any) -> Any:
        return values if values is None or self.kept_rows is None else values[self.kept_rows]

    def _need_rows(self, what: str) -> None:
        if not self.has_rows:
            raise UnsupportedError(
                f"{what} needs the rows of the data, and only their sufficient statistics were "
                "given. Pass X and y themselves."
            )

    def with_response(self, y: Any) -> "Design":
        """Return the design with another checked response, sharing the features' factorizations.

        ``y`` has one value per row as given, or one per row that was kept.
        """
        self._need_rows("Another response y")
        column, name, index = read_response(y, self.family)
        as_given = len(column) != self.n
        if as_given:
            check_length(len(column), self.n_given, "y")
        if index is not None:
            check_index(index, self._index if as_given else self._in_use(self._index), "y")
        column = self._in_use(column) if as_given else column
        _refuse_gaps(column, "y")
        response, success = encode_response(column, self.family, self.trials, self.weights)
        if isinstance(column, pd.Categorical) and np.any(column == self.success):
            response, success = np.asarray(column == self.success, dtype=float), self.success
        refuse_response_as_feature(self._unweighted(self.X), self.names, response, self.trials)
        name = self.response_name if name is None else name
        failure = failure_of(column, response, success, self.trials)
        return replace(
            self, response=read_only(response), response_name=name, success=success, failure=failure
        )

    def on(self, rows: Indices) -> "Design":
        """Return the design of some rows, centred anew but in the same scale."""
        likelihood = self.likelihood.on(rows)
        X, shift = likelihood.centred(self.X[rows])
        # What is left of a column that is constant on these rows is rounding error.
        X = X * (column_norms(X) > 1e-12 * np.abs(shift) * np.sqrt(len(rows)))
        center = self.center + shift * self.scale
        shared = (self.scale, self.names, self.intercept, len(rows), self.family)
        own: dict[str, Any] = {
            name: values[rows]
            for name in RowArguments._fields
            if (values := getattr(self, name)) is not None
        }
        if "clusters" in own:
            own["clusters"] = pd.factorize(own["clusters"])[0]
        if isinstance(likelihood, Within):
            own["absorbed"] = likelihood.effects
        return Design(Span(X), self.response[rows], center, *shared, keep=self.keep, **own)

    def positions(self, columns: Any, argument: str) -> Indices:
        """The positions in ``X`` of columns that the user names, in the order named.

        The name of a categorical column stands for all its indicators. Integers that are not
        names are positions among the features as given.
        """
        return self._columns.positions(columns, argument, self.response_name)

    def per_column(self, values: Any, argument: str, default: float | None = None) -> Array:
        """Return one finite number per column of ``X``, from values for the columns as given.

        ``values`` is a sequence over the given or the expanded columns, or a mapping by name in
        which absent names take ``default``. Indicators inherit their source's value, unless
        ``argument`` contains "draw": noise must be independent.
        """
        return self._columns.per_column(values, argument, default)

    def per_row(self, values: Any, argument: str) -> np.ndarray:
        """Return one entry per row of ``X``, from values for the rows as given, in their dtype."""
        self._need_rows(argument)
        column, _, index = read_vector(values, argument)
        check_length(len(column), self.n_given, argument)
        if index is not None:
            check_index(index, self._index, argument)
        array = np.array(self._in_use(column))
        _refuse_gaps(array, argument)
        return array

    def row_positions(self, rows: Any, argument: str) -> Indices:
        """Return the sorted positions in ``X`` of rows that are given as positions or as a mask.

        Both refer to the rows as given. Rows that were dropped are passed over.
        """
        self._need_rows(argument)
        chosen = np.asarray(read_vector(rows, argument)[0])
        if chosen.dtype.kind == "b":
            return np.flatnonzero(self.per_row(rows, argument))
        if isinstance(rows, pd.Index) and not (self._index is None or is_default(self._index)):
            raise ValueError(
                f"{argument} takes positions, and got an index, whose labels are not the positions "
                "of X's rows. Pass X.index.get_indexer(labels), or the mask X.index.isin(labels)."
            )
        cure = f"Give distinct positions from 0 to {self.n_given - 1}, or a mask of the rows."
        if chosen.dtype.kind not in "iu" and len(chosen):
            raise ValueError(f"{argument} must hold integers, got {chosen.dtype} values. {cure}")
        distinct, counts = np.unique(chosen.astype(np.intp), return_counts=True)
        for problem, bad in (
            ("negative positions", distinct < 0),
            ("positions out of range", distinct >= self.n_given),
            ("repeated positions", counts > 1),
        ):
            if bad.any():
                listed = quoted(distinct[bad].tolist(), 5)
                raise ValueError(f"{argument} has {problem}: {listed}. {cure}")
        mask = np.zeros(self.n_given, dtype=bool)
        mask[distinct] = True
        return np.flatnonzero(self._in_use(mask))

    def _unweighted(self, columns: Array) -> Array:
        return columns if self.weights is None else columns / self.likelihood.unit[:, None]

    def _own_units(self, positions: Any) -> tuple[Array, Array]:
        """Return columns in their own units, and each one's largest size, which bounds rounding."""
        values = self.X[:, positions]
        if self.absorbed is not None and self.effects is not None:
            values = values + self.absorbed.indicators @ self.effects[:, positions]
        values = self._unweighted(values) * self.scale[positions] + self.center[positions]
        return values, np.abs(values).max(axis=0)

    def frame(self, positions: Indices) -> pd.DataFrame:
        """The columns at ``positions`` in their own units, as a pandas DataFrame."""
        self._need_rows("The matrix of selected columns")
        positions = np.asarray(positions, dtype=np.intp)
        values, size = self._own_units(positions)
        # Indicators and counts come back as whole numbers, not with scaling's rounding error.
        whole = np.round(values) + 0.0
        values = np.where((np.abs(values - whole) <= ROUNDING * size).all(axis=0), whole, values)
        index = pd.RangeIndex(self.n_given) if self._index is None else self._index.copy()
        names = [self.names[j] for j in positions]
        columns = pd.Index(names, tupleize_cols=False)
        return pd.DataFrame(values, index=self._in_use(index), columns=columns)

    def _fingerprints(self) -> tuple[Array, Array]:
        """Return each given column's product with a fixed random vector, and a bound on it."""
        unit, vector = self.likelihood.unit, probe(self.n)
        found = (vector @ self.X) * self.scale + (vector @ unit) * self.center
        return found, self.span.norms * self.scale + np.linalg.norm(unit) * np.abs(self.center)

    def same_data(self, other: "Design") -> bool:
        """Whether both designs hold the same data, however each is centred and scaled."""
        shape = (self.n, self.has_rows, self.X.shape, self.response.shape, self.names)
        if shape != (other.n, other.has_rows, other.X.shape, other.response.shape, other.names):
            return False
        if not _agree(self.response, other.response, np.abs(self.response).max()):
            return False
        for name in RowArguments._fields:
            if not np.array_equal(getattr(self, name), getattr(other, name)):
                return False
        absorbed = (each.absorbed.labels if each.absorbed else () for each in (self, other))
        if len({frozenset(labels.tobytes() for labels in sets) for sets in absorbed}) > 1:
            return False
        if self.span is other.span:
            return True
        if not (isinstance(self.X, np.ndarray) or isinstance(other.X, np.ndarray)):
            ours, theirs = self._fingerprints(), other._fingerprints()
            return bool(np.all(np.abs(ours[0] - theirs[0]) <= 1e-11 * ours[1]))
        for start in range(0, len(self.names), 256):
            block = slice(start, start + 256)
            values, size = self._own_units(block)
            if not _agree(values, other._own_units(block)[0], size):
                return False
        return True
