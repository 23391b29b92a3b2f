"""Sparse columns that are centred without being filled in.

`SparseColumns` stands in for an array. Products, scaling and taking rows keep it sparse, and
indexing by rows and columns gives a dense piece. Anything else fills it in, if memory allows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse
from scipy.linalg import blas

from pm_selective._typing import Array
from pm_selective.numerics.memory import require_memory

# Whatever works on a dense piece makes about this many arrays of its size.
_COPIES = 3
_CURE = (
    "X stays sparse in lasso and screen with the parametric covariance, where only the selected "
    "columns are dense. Select fewer, or screen first and pass that selection as after=."
)


class _DenseOnDemand(NDArrayOperatorsMixin):
    ndim, dtype = 2, np.dtype(float)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options:
            found = self._sparse_result(ufunc, *inputs)
            if found is not None:
                return found
        if any(isinstance(each, _DenseOnDemand) for each in options.get("out", ())):
            return NotImplemented
        dense = (np.asarray(each) if isinstance(each, _DenseOnDemand) else each for each in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def _sparse_result(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


@dataclass(frozen=True, eq=False)
class SparseColumns(_DenseOnDemand):
    """The (n, p) matrix ``entries - constant means'``."""

    entries: sparse.csc_array
    constant: Array
    means: Array

    @classmethod
    def of(cls, matrix: Any) -> "SparseColumns":
        """A copy of any of SciPy's sparse matrices."""
        entries = sparse.csc_array(matrix, dtype=float, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        return cls(entries, np.ones(entries.shape[0]), np.zeros(entries.shape[1]))

    def as_array(self) -> Array:
        """Return this object, typed as the array that it stands in for."""
        return cast(Array, self)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.constant), len(self.means)

    @property
    def size(self) -> int:
        """The number of entries, zeros included."""
        return len(self.constant) * len(self.means)

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def T(self) -> "_Transposed":
        """The transpose, which serves only for products."""
        return _Transposed(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        n, p = self.shape
        require_memory(_COPIES * n * p, f"A dense form of {n:,} rows by {p:,} columns", _CURE)
        dense = self.entries.toarray(order="F")
        if dense.size:
            dense = blas.dger(-1.0, self.constant, self.means, a=dense, overwrite_a=True)
        return np.asarray(dense, dtype=dtype)

    def columns(self, positions: Any) -> "SparseColumns":
        """Take the columns at these positions, and keep them sparse."""
        return SparseColumns(self.entries[:, positions], self.constant, self.means[positions])

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, None)
        single = [np.ndim(each) == 0 and not isinstance(each, slice) for each in (rows, columns)]
        found = self if columns is None else self.columns([columns] if single[1] else columns)
        if not (isinstance(rows, slice) and rows == slice(None)):
            rows = [rows] if single[0] else rows
            found = SparseColumns(found.entries[rows], found.constant[rows], found.means)
        if columns is None:
            return np.asarray(found)[0] if single[0] else found
        return np.asarray(found)[tuple(0 if each else slice(None) for each in single)]

    def per_entry(self, by_column: Array) -> Array:
        """Repeat each column's value once for each entry that the column stores."""
        return np.repeat(by_column, np.diff(self.entries.indptr))

    def with_entries(self, values: Array) -> sparse.csc_array:
        """Return a sparse matrix with these values in the places of the stored entries."""
        return sparse.csc_array((values, self.entries.indices, self.entries.indptr), self.shape)

    @cached_property
    def overlaps(self) -> Array:
        """The product ``entries' constant``."""
        return self.entries.T @ self.constant

    @cached_property
    def norms(self) -> Array:
        """The length of each column."""
        constant = self.constant[self.entries.indices]
        stored = self.with_entries((self.entries.data - self.per_entry(self.means) * constant) ** 2)
        rest = self.constant @ self.constant - self.with_entries(constant**2).sum(axis=0)
        rest[np.diff(self.entries.indptr) == len(self)] = 0.0
        return np.sqrt(stored.sum(axis=0) + np.maximum(rest, 0.0) * self.means**2)

    def less_outer(self, left: Array, right: Array) -> "SparseColumns | None":
        """Subtract ``left right'`` if that only changes the means; else return None."""
        if self.means.any() and not np.allclose(left, self.constant, rtol=1e-14, atol=0.0):
            return None
        return SparseColumns(self.entries, left, self.means + right)

    def transposed_times(self, other: "Array | SparseColumns") -> Array:
        """The product ``self' other``."""
        if not isinstance(other, SparseColumns):
            product = self.entries.T @ other
            product -= np.multiply.outer(self.means, self.constant @ other)
            return np.asarray(product)
        size = len(self.means), len(other.means)
        require_memory(_COPIES * size[0] * size[1], f"A Gram matrix of {size[0]:,} columns", _CURE)
        product = (self.entries.T @ other.entries).toarray(order="C")
        product -= np.outer(self.entries.T @ other.constant, other.means)
        product -= np.outer(self.means, other.transposed_times(self.constant))
        return np.asarray(product)

    def _scaled(self, factor: Array) -> "SparseColumns | None":
        (n, p), data = self.shape, self.entries.data
        if factor.shape == (n, 1):
            entries = self.with_entries(data * factor[self.entries.indices, 0])
            return SparseColumns(entries, self.constant * factor[:, 0], self.means)
        if factor.size == 1 or factor.shape in ((p,), (1, p)):
            factor = np.broadcast_to(factor.ravel(), p)
            entries = self.with_entries(data * self.per_entry(factor))
            return SparseColumns(entries, self.constant, self.means * factor)
        return None

    def _sparse_result(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        if ufunc is np.negative:
            return self._scaled(np.array(-1.0))
        others = [np.asarray(each) for each in inputs if not isinstance(each, _DenseOnDemand)]
        if len(inputs) != 2 or len(others) != 1:
            return None
        other, first = others[0], inputs[0] is self
        if ufunc is np.matmul and other.ndim <= 2:
            if not first:
                return self.transposed_times(other.T).T
            return self.entries @ other - np.multiply.outer(self.constant, self.means @ other)
        if ufunc is np.multiply:
            return self._scaled(other)
        return self._scaled(1.0 / other) if ufunc is np.divide and first else None


@dataclass(frozen=True, eq=False)
class _Transposed(_DenseOnDemand):
    T: SparseColumns

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.T, dtype=dtype).T

    def _sparse_result(self, ufunc: np.ufunc, *inputs: Any) -> Any:
        if ufunc is not np.matmul or inputs[0] is not self or isinstance(inputs[1], _Transposed):
            return None
        return self.T.transposed_times(inputs[1])
