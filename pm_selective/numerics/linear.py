"""Factorizations and column spaces that do not depend on the units of the columns."""

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from pm_selective._typing import Array, Indices
from pm_selective.numerics.memory import require_memory
from pm_selective.numerics.sparse_columns import SparseColumns

_CURE = "Pass sigma and keep the selected target, which need no such work; or use fewer columns."

MOST_FOR_GRAM = 2000
"""Up to this many sparse columns have their Gram matrix formed."""
# So many dependences are found one by one. More need a Gram matrix, of at most the second size.
_MOST_PROBES, _MOST_TO_COUNT = 12, 8000


def cholesky(matrix: Array, tolerance: float = 1e-11) -> Array | None:
    """The lower Cholesky factor, or None for a matrix that is singular to working precision.

    A squared pivot over its diagonal entry is the share of a variable that the earlier ones
    leave unexplained. The matrix counts as singular when a share is below ``tolerance``.
    """
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if np.all(np.diag(factor) ** 2 > tolerance * np.diag(matrix)) else None


def solve(factor: Array, right: Array) -> Array:
    """Solve ``factor @ factor.T @ x = right``."""
    return linalg.cho_solve((factor, True), right, check_finite=False)


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, exactly symmetric."""
    root = linalg.solve_triangular(
        np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True, check_finite=False
    )
    return root.T @ root


def column_norms(matrix: Array) -> Array:
    """The length of each column, without a temporary of the matrix's size."""
    if isinstance(matrix, SparseColumns):
        return matrix.norms
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def subset(matrix: Array, columns: Indices) -> Array:
    """Take some columns to multiply with. Unlike indexing, this keeps sparse ones sparse."""
    if isinstance(matrix, SparseColumns):
        return matrix.columns(columns).as_array()
    return matrix[:, columns]


def rows(matrix: Array, positions: Indices) -> Array:
    """Take some rows in the matrix's own memory layout, which indexing would not keep."""
    if isinstance(matrix, np.ndarray) and matrix.flags.f_contiguous:
        return matrix.T.take(positions, axis=1).T
    return matrix[positions]


def less_outer(matrix: Array, left: Array, right: Array) -> Array:
    """Return ``matrix - left right'``, in the matrix's layout and with no large temporary."""
    if isinstance(matrix, SparseColumns) and (kept := matrix.less_outer(left, right)) is not None:
        return kept.as_array()
    matrix = np.asarray(matrix)
    result = np.multiply(left[:, None], right, out=np.empty_like(matrix, dtype=float))
    return np.subtract(matrix, result, out=result)


def combination(matrix: Array, coefficients: Array) -> Array:
    """Return ``matrix @ coefficients``. If most are 0, the columns of those are not read."""
    used = np.flatnonzero(coefficients if coefficients.ndim == 1 else coefficients.any(axis=1))
    if 4 * len(used) > len(coefficients):
        return matrix @ coefficients
    return subset(matrix, used) @ coefficients[used]


def dependent_columns(matrix: Array) -> Indices:
    """The columns that take part in the matrix's nearest linear dependence."""
    norms = column_norms(matrix)
    scaled = matrix / np.where(norms > 0, norms, 1.0)
    loadings = np.abs(np.linalg.svd(scaled, full_matrices=len(norms) > len(matrix))[2][-1])
    return np.flatnonzero(loadings > 1e-3 * loadings.max())


class NotConverged(ArithmeticError):
    """Least squares on sparse columns is too ill conditioned to solve by iterations."""


@dataclass(frozen=True, eq=False)
class SparseSpan:
    """The rank and the projections of sparse columns, found by iterative least squares."""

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
        """The rank. For a large matrix with many dependences, it is only an upper bound."""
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
        """Count the rank by a pivoted factorization of the smaller Gram matrix."""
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


@dataclass(frozen=True, eq=False)
class Span:
    """An (n, p) matrix with what is known of its column space, each piece computed on demand.

    Designs and queries share one instance, so work that depends only on the matrix is done once.
    The matrix may be `SparseColumns`; only `basis` then needs its dense form.
    """

    matrix: Array

    @cached_property
    def norms(self) -> Array:
        """The length of each column."""
        return column_norms(self.matrix)

    @cached_property
    def _gram_factor(self) -> Array | None:
        # Ten times faster than the SVD, but it squares the condition number: easy cases only.
        n_rows, n_columns = self.matrix.shape
        if n_columns > (n_rows if self._sparse is None else min(n_rows, MOST_FOR_GRAM)):
            return None
        require_memory(3 * n_columns**2, f"Factorizing {n_columns:,} columns", _CURE)
        return cholesky(self.matrix.T @ self.matrix, 1e-5)

    @cached_property
    def _sparse(self) -> SparseSpan | None:
        return SparseSpan(self.matrix) if isinstance(self.matrix, SparseColumns) else None

    def _else_dense(self) -> AbstractContextManager[None]:
        """Let the singular values take over where iterations fail, unless that takes hours."""
        return suppress(NotConverged) if self.matrix.size <= 2**27 else nullcontext()

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array, Array]:
        scale = np.where(self.norms > 0, self.norms, 1.0)
        n, p = self.matrix.shape
        require_memory(4 * (n * p + min(n, p) ** 2), f"Factorizing {n:,} by {p:,} values", _CURE)
        left, values, right = np.linalg.svd(self.matrix / scale, full_matrices=False)
        keep = values > 1e-7 * values.max(initial=0.0)
        return left[:, keep], values[keep], right[keep], scale

    @property
    def rank(self) -> int:
        """The dimension of the column space."""
        if self._gram_factor is not None:
            return self.matrix.shape[1]
        return len(self._svd[1]) if self._sparse is None else self._sparse.rank

    @property
    def has_full_rank(self) -> bool:
        """Whether the columns are linearly independent."""
        n_rows, n_columns = self.matrix.shape
        return n_columns <= n_rows and self.rank == n_columns

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis of the column space, (n, rank)."""
        if self._gram_factor is None:
            return self._svd[0]
        return linalg.solve_triangular(self._gram_factor, np.asarray(self.matrix).T, lower=True).T

    def preimage(self, scores: Array) -> Array | None:
        """The shortest ``v`` (n, k) with ``matrix.T @ v = scores``, or None if there is none."""
        if self._gram_factor is not None:
            return self.matrix @ solve(self._gram_factor, scores)
        if self._sparse is not None:
            with self._else_dense():
                return self._sparse.preimage(scores)
        left, values, right, scale = self._svd
        scaled = scores / scale[:, None]
        inside = right @ scaled
        if np.any(column_norms(scaled - right.T @ inside) > 1e-7 * column_norms(scaled)):
            return None
        return left @ (inside / values[:, None])

    def project(self, vectors: Array) -> Array:
        """The orthogonal projection of ``vectors``, (n,) or (n, k), on the column space."""
        if self._gram_factor is not None:
            return self.matrix @ solve(self._gram_factor, self.matrix.T @ vectors)
        if self._sparse is not None:
            with self._else_dense():
                return self._sparse.project(vectors)
        return self.basis @ (self.basis.T @ vectors)

    @cached_property
    def expected_max_score(self) -> float:
        """``E max_j |x_j'z|`` for standard normal ``z``, to about 0.5%.

        The draws are fixed, so the value depends on the matrix alone, and not on the order or
        the signs of its columns. The maximum of fewer columns varies more, and gets more draws.
        """
        n_rows, n_columns = self.matrix.shape
        n_batches = int(np.clip(np.ceil(120 / np.log(2 * n_columns) ** 2), 2, 40))
        rng = np.random.default_rng(0)
        maxima = [
            np.abs(rng.standard_normal((128, n_rows)) @ self.matrix).max(axis=1)
            for _ in range(n_batches)
        ]
        return float(np.mean(maxima))
