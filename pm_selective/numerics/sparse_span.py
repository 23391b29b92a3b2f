"""The column space of sparse columns, by iterative least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pm_selective._typing import Array
from pm_selective.numerics.sparse_columns import SparseColumns

MOST_FOR_GRAM = 2000
"""Up to this many sparse columns have their Gram matrix formed."""
# So many dependences are found one by one. More need a Gram matrix, of at most the second size.
_MOST_PROBES, _MOST_TO_COUNT = 12, 8000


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
        """Exact, except for a large matrix with many dependences: then an upper bound."""
        from scipy.sparse.csgraph import structural_rank

        unit, (n, p) = self._unit, self.matrix.shape
        if p <= MOST_FOR_GRAM:
            return self._counted_rank()
        bound = int(structural_rank(self.matrix.entries.tocsr()))
        if bound <= p - _MOST_PROBES:
            return self._counted_rank() if min(n, p) <= _MOST_TO_COUNT else bound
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
                return min(bound, p - found.shape[1])
            found = np.column_stack([found, lost / np.linalg.norm(lost)])
        if min(n, p) <= _MOST_TO_COUNT:
            return self._counted_rank()
        return min(bound, p - found.shape[1])

    def _counted_rank(self) -> int:
        """From a pivoted factorization of the smaller Gram matrix."""
        unit = self.matrix / self._scale
        if len(unit) < unit.shape[1]:
            unit = SparseColumns(unit.entries.T.tocsc(), unit.means, unit.constant)
        gram = unit.T @ unit
        tolerance = 1e-11 * gram.diagonal().max(initial=0.0)
        return int(lapack.dpstrf(gram.T, tolerance, overwrite_a=True)[2]) if tolerance else 0

    def preimage(self, scores: Array) -> Array | None:
        """See `Span.preimage`."""
        scaled = scores / self._scale[:, None]
        found = self._shortest(scaled, transposed=True)
        missed = np.linalg.norm(self._unit.T @ found - scaled, axis=0)
        return None if np.any(missed > 1e-7 * np.linalg.norm(scaled, axis=0)) else found

    def project(self, vectors: Array) -> Array:
        """See `Span.project`."""
        return self._unit @ self._shortest(vectors)
