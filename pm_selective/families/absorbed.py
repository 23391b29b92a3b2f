"""Least squares with fixed effects, whose indicators are never built.

The set with the most levels is taken out by its weighted means. Any other sets are then a smaller
least-squares problem, with one unknown for each of their levels.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from pm_selective._typing import Array, Indices
from pm_selective.families.gaussian import LeastSquares
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers.information import Information, by_row

# Up to this many levels beyond the first set are solved for directly, and more by iterations.
_MOST_DIRECT = 1000
# A column with less than this share of its length left is one that the effects determine.
_SPENT = 1e-7


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """Sets of ``labels`` 0, 1, ..., the largest first. Rows carry the roots of the ``weights``."""

    labels: tuple[Indices, ...]
    names: tuple[Hashable, ...]
    weights: Array | None = None

    @classmethod
    def of(cls, labels: dict[Hashable, np.ndarray], weights: Array | None) -> "FixedEffects":
        """Number the levels of each named set."""
        codes = {name: pd.factorize(values)[0] for name, values in labels.items()}
        names = sorted(codes, key=lambda name: -codes[name].max())
        return cls(tuple(codes[name] for name in names), tuple(names), weights)

    def on(self, rows: Indices) -> "FixedEffects":
        """Return the effects of some of the rows."""
        labels = {name: each[rows] for name, each in zip(self.names, self.labels, strict=True)}
        return self.of(labels, None if self.weights is None else self.weights[rows])

    @cached_property
    def _totals(self) -> list[Array]:
        return [np.bincount(each, self.weights).astype(float) for each in self.labels]

    @property
    def sizes(self) -> list[int]:
        """The number of levels in each set."""
        return [len(each) for each in self._totals]

    @cached_property
    def indicators(self) -> sparse.csr_array:
        """The weighted indicators of all levels, as a sparse matrix."""
        n, count = len(self.labels[0]), len(self.labels)
        places = np.column_stack(self.labels) + np.cumsum([0, *self.sizes[:-1]])
        roots = np.ones(n) if self.weights is None else np.sqrt(self.weights)
        entries = roots.repeat(count), places.ravel(), count * np.arange(n + 1)
        return sparse.csr_array(entries, shape=(n, sum(self.sizes)))

    @cached_property
    def _gram(self) -> sparse.csr_array:
        return sparse.csr_array(self.indicators.T @ self.indicators)

    @cached_property
    def _others(self) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
        """The other sets' products with the first and with themselves, and their ``scale``.

        All indicators are scaled to length 1.
        """
        first, scale = self.sizes[0], np.concatenate(self._totals) ** -0.5
        gram = sparse.csr_array(self._gram * scale * scale[:, None])
        return gram[:first, first:], gram[first:, first:], scale

    @cached_property
    def _root(self) -> Array | None:
        """A root of the smaller problem's pseudo-inverse; None if that problem is too large."""
        across, own, _ = self._others
        if own.shape[0] > _MOST_DIRECT:
            return None
        values, vectors = np.linalg.eigh((own - across.T @ across).toarray())
        return vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])

    @cached_property
    def rank(self) -> int:
        """The number of free effects. For three or more large sets it is an upper bound."""
        from scipy.sparse.csgraph import connected_components

        if len(self.labels) == 1:
            return self.sizes[0]
        if self._root is not None:
            return self.sizes[0] + self._root.shape[1]
        levels = np.split(np.arange(sum(self.sizes)), np.cumsum(self.sizes)[:-1])

        def shared(one: Indices, other: Indices) -> int:
            both = np.append(one, other)
            return int(connected_components(self._gram[both][:, both], directed=False)[0])

        return sum(
            len(own) - max((shared(own, other) for other in levels[:index]), default=0)
            for index, own in enumerate(levels)
        )

    def fit(self, column: Array) -> Array:
        """Return the effects of all levels in the least-squares fit of one column."""
        from scipy.sparse.linalg import LinearOperator, cg

        sums = self.indicators.T @ column
        if len(self.labels) == 1:
            return np.asarray(sums / self._totals[0])
        across, own, scale = self._others
        first, rest = np.split(sums * scale, self.sizes[:1])
        right = rest - across.T @ first
        if self._root is not None:
            rest = self._root @ (right @ self._root)
        else:
            matrix = LinearOperator(own.shape, lambda v: own @ v - across.T @ (across @ v))
            rest, failed = cg(matrix, right, rtol=0.0, atol=1e-12 * np.linalg.norm(column))
            if failed:
                raise ValueError(
                    "The sets of effects in absorb are linked by too few rows to tell them apart. "
                    "Absorb fewer sets, or the labels of their combinations."
                )
        return np.append(first - across @ rest, rest) * scale

    def take_out(self, matrix: Array) -> Array:
        """Subtract each column's `fit` in place, and return the fits, one a column.

        A column that the effects determine becomes exactly 0.
        """
        effects = np.empty((sum(self.sizes), matrix.shape[1]))
        for position, column in enumerate(matrix.T):
            before, effects[:, position] = column @ column, self.fit(column)
            column -= self.indicators @ effects[:, position]
            if column @ column <= _SPENT**2 * before:
                column[:] = 0.0
        return effects

    def crossing(self, units: Indices | None) -> list[int]:
        """Return the sets with a level that has rows in several of these units, by default rows."""
        units = np.arange(len(self.labels[0])) if units is None else units
        found = []
        for index, (labels, size) in enumerate(zip(self.labels, self.sizes, strict=True)):
            home = np.empty(size, dtype=np.intp)
            home[labels] = units
            found += [index] * bool(np.any(home[labels] != units))
        return found

    def spare(self, clusters: Indices | None) -> Array:
        """Return the share of each row's variance that the effects leave in a sandwich's residual.

        Effects that are nested in the clusters take nothing: a cluster's score is the same whatever
        they are. The shares of several sets multiply, which is exact in a balanced panel.
        """
        weights = np.ones(len(self.labels[0])) if self.weights is None else self.weights
        shares = np.ones(len(weights))
        for index in self.crossing(clusters):
            shares *= 1.0 - weights / self._totals[index][self.labels[index]]
        return shares


@dataclass(frozen=True, eq=False, kw_only=True)
class Within(LeastSquares):
    """Least squares on what the ``effects`` leave of the response. Columns are `centred` alike."""

    effects: FixedEffects

    def centred(self, X: Array) -> tuple[Array, Array]:
        left = np.array(super().centred(X)[0], order="F")
        self.effects.take_out(left.reshape(len(left), -1, order="F"))
        return left, np.zeros(X.shape[1:])

    @cached_property
    def _given(self) -> Array:
        return self.unit * (self.response if self.offset is None else self.response - self.offset)

    @cached_property
    def _target(self) -> Array:
        return self.centred(self._given)[0]

    @cached_property
    def null_intercept(self) -> float:
        return 0.0

    @cached_property
    def null_score(self) -> Array:
        return self._target

    def predictor(self, fitted: Array) -> Array:
        return super().predictor(fitted + by_row(self._given - self._target, fitted))

    def left_out(
        self, residual: Array, bread: Information, span: Span, clusters: Indices | None
    ) -> Array:
        # To leave a row out of its own effect too would double the variance of pairs.
        spare = np.maximum(self.effects.spare(clusters), 1e-8)
        return super().left_out(residual, bread, span, clusters) / np.sqrt(spare)

    def on(self, rows: Indices) -> Self:
        return replace(super().on(rows), effects=self.effects.on(rows))
