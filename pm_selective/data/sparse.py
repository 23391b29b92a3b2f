"""Large sparse features: what `scaling` does to a dense copy, done to the stored entries."""

from typing import Any

import numpy as np
from scipy import sparse

from pm_selective._typing import Array
from pm_selective.data.containers import Table, is_real
from pm_selective.data.scaling import ROUNDING, Scaled, probe, scale_columns
from pm_selective.numerics.sparse_columns import SparseColumns

MOST_FOR_DENSE = 2**22
"""A sparse matrix of up to this many cells is made dense, which suits every rule best."""
_DENSEST = 0.2


def sparse_table(X: Any) -> Table | None:
    """The table, if ``X`` is a sparse matrix that should stay so."""
    if not (sparse.issparse(X) and X.ndim == 2 and is_real(X.dtype)):
        return None
    size = int(X.shape[0]) * int(X.shape[1])
    if size <= MOST_FOR_DENSE or X.nnz > _DENSEST * size:
        return None
    return Table(SparseColumns.of(X), tuple(range(X.shape[1])), "sparse")


def scale_sparse(values: SparseColumns, *, intercept: bool, standardize: bool) -> Scaled:
    """See `scale_columns`.

    Columns that are mostly filled are centred outright. The mean of any other is below its
    spread, so subtracting it later loses no digits.
    """
    n, p = values.shape
    with np.errstate(all="ignore"):
        mean = values.overlaps / n
        centred = SparseColumns(values.entries, values.constant, mean)
        counts, spread = np.diff(values.entries.indptr), centred.norms / np.sqrt(n)
        spread[(spread < 1e-145) & (counts > 0)] = np.nan  # its squares underflow
        fingerprint = probe(n) @ centred.as_array() / spread
        scale = np.where(spread > 0, spread, 1.0) if standardize else np.ones(p)
        center = mean.copy() if intercept else np.zeros(p)
        matrix = SparseColumns(values.entries, values.constant, center) / scale
    filled = 2 * counts > n
    if filled.any():
        dense = scale_columns(values[:, filled], intercept=intercept, standardize=standardize)
        for whole, part in zip((center, scale, mean, spread, fingerprint), dense[1:], strict=True):
            whole[filled] = part
        entries = sparse.hstack([matrix.entries[:, ~filled], sparse.csc_array(dense.matrix)], "csc")
        places = np.argsort(np.argsort(filled, kind="stable"))
        matrix = SparseColumns(entries[:, places], values.constant, matrix.means * ~filled)
    return Scaled(matrix.as_array(), center, scale, mean, spread, fingerprint)


def weigh_sparse(
    matrix: SparseColumns,
    center: Array,
    scale: Array,
    weights: Array,
    intercept: bool,
    standardize: bool,
) -> Array:
    """See `weigh_rows`."""
    shares = weights / weights.sum()
    mean = shares @ matrix.as_array()
    centred = SparseColumns(matrix.entries, matrix.constant, matrix.means + mean)
    if intercept:
        matrix = centred
        center += mean * scale
    if standardize:
        spread = (centred * np.sqrt(shares)[:, None]).norms
        spread[spread <= 16 * ROUNDING * np.abs(mean)] = 1.0  # the user's own intercept
        matrix = matrix / spread
        scale *= spread
    return matrix.as_array() * np.sqrt(weights)[:, None]
