"""The column space of sparse columns, by iterative least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pm_selective.numerics.sparse_columns import SparseColumns

Array = NDArray[np.float64]

MOST_FOR_GRAM = 2000
"""Up to this many sparse columns have their Gram matrix formed."""
# Dependences that the pattern of the entries does not show are counted up to this number.
_MOST_PROBES = 12


class NotConverged(ArithmeticError):
    """Least squares on sparse columns is too ill conditioned to solve by iterations."""


@dataclass(frozen=True, eq=False)
class SparseSpan:
    """What a `Span` takes from the singular values of a dense matrix."""

    matrix: SparseColumns

    @cached_property
    def _scale(self) -> Array:
        return np.where(self.matrix.norms > 0, self.matrix.norms, 1.0)

    @cached_property
    def _unit(self) -> Array:
        return self.matrix.as_array() / self._scale

    def _shortest(self, right: Array, *, transposed: bool = False) -> Array:
        """The shortest least-squares solution for each column of ``right``."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        unit = self._unit
        operator = LinearOperator(unit.shape, unit.__matmul__, unit.T.__matmul__, dtype=float)
        operator = operator.T if transposed else operator
        columns = right.reshape(len(right), -1)
        found = np.empty((operator.shape[1], columns.shape[1]))
        for j, column in enumerate(columns.T):
            found[:, j], stop, *_ = lsqr(operator, column, atol=1e-12, btol=1e-12, iter_lim=3000)
            if stop in (3, 6, 7):
                raise NotConverged(
                    "The sparse columns of X are too nearly dependent for least squares on all of "
                    "them. Pass X.toarray(), or fewer columns; or select with GradientNoise, and "
                    "keep the selected target."
                )
        return found.reshape(-1, *right.shape[1:])

    @cached_property
    def rank(self) -> int:
        """Exact for few columns or few hidden dependences, and otherwise an upper bound."""
        from scipy.sparse.csgraph import structural_rank

        unit, p = self._unit, self.matrix.shape[1]
        if p <= MOST_FOR_GRAM:
            values = np.linalg.eigvalsh(unit.T @ unit)
            return int(np.sum(values > 1e-13 * values.max(initial=0.0)))
        bound = int(structural_rank(self.matrix.entries.tocsr()))
        if bound <= p - _MOST_PROBES:
            return bound
        # What least squares cannot recover of a random vector is a dependence.
        rng, found = np.random.default_rng(0), np.empty((p, 0))
        while found.shape[1] < _MOST_PROBES:
            probe = rng.standard_normal(p)
            probe -= found @ (probe @ found)
            try:
                lost = probe - self._shortest(unit @ probe)
            except NotConverged:
                break
            if np.linalg.norm(lost) < 1e-4:
                break
            found = np.column_stack([found, lost / np.linalg.norm(lost)])
        return min(bound, p - found.shape[1])

    def preimage(self, scores: Array) -> Array | None:
        """See `Span.preimage`."""
        scaled = scores / self._scale[:, None]
        found = self._shortest(scaled, transposed=True)
        missed = np.linalg.norm(self._unit.T @ found - scaled, axis=0)
        return None if np.any(missed > 1e-7 * np.linalg.norm(scaled, axis=0)) else found

    def project(self, vectors: Array) -> Array:
        """See `Span.project`."""
        return self._unit @ self._shortest(vectors)
