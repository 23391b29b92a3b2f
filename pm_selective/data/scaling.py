"""One copy of the features, centred and scaled, without constant or repeated columns."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import Table, is_real, read_only
from pm_selective.errors import quoted, warn
from pm_selective.numerics.memory import require_memory
from pm_selective.numerics.sparse_columns import SparseColumns

# A spread this small beside the mean is rounding error, as between 0.3 and 0.1 + 0.2.
ROUNDING = 4 * np.finfo(float).eps
_BLOCK_ENTRIES = 2**16  # half a megabyte: every pass over a block after the first is in cache
TOO_LARGE = (
    "For many rows, pass pms.SufficientStatistics.from_data, which reads them in blocks. If most "
    "values are 0, pass a SciPy sparse matrix. Or use fewer columns."
)

MOST_FOR_DENSE = 2**22
"""A sparse matrix of up to this many cells is made dense, which suits every rule best."""
_DENSEST = 0.2


class Scaled(NamedTuple):
    """The scaled matrix, and what was done to each column. A constant one has ``spread`` 0."""

    matrix: Array
    center: Array
    scale: Array
    mean: Array
    spread: Array
    fingerprint: Array


@lru_cache(maxsize=4)
def probe(n: int) -> Array:
    """The vector whose product with a column is its fingerprint."""
    return read_only(np.random.default_rng(0).standard_normal(n) / np.sqrt(n))


def _blocks(n: int, p: int) -> list[slice]:
    width = max(_BLOCK_ENTRIES // n, 16)
    return [slice(start, min(start + width, p)) for start in range(0, p, width)]


def scale_columns(values: np.ndarray, *, intercept: bool, standardize: bool) -> Scaled:
    """Copy, centre and scale. A column with NaN or infinity gets a spread that is not finite."""
    if isinstance(values, SparseColumns):
        return _scale_sparse(values, intercept=intercept, standardize=standardize)
    n, p = values.shape
    require_memory(n * p, f"The scaled copy of X, {n:,} rows by {p:,} columns,", TOO_LARGE)
    matrix = np.empty((n, p), order="F")
    means, spreads, fingerprints, scales = np.empty(p), np.empty(p), np.empty(p), np.ones(p)
    with np.errstate(all="ignore"):
        for columns in _blocks(n, p):
            block = matrix[:, columns]
            block[...] = values[:, columns]
            mean = block.sum(axis=0) / n
            block -= mean
            squares = np.vecdot(block.T, block.T)
            if (n * mean**2 > 1e4 * squares).any():
                # The mean's own rounding error is not small beside the spread: remove it too.
                rest = block.sum(axis=0) / n
                block -= rest
                mean += rest
                squares = np.vecdot(block.T, block.T)
            spread = np.sqrt(squares / n)
            if (tiny := squares < 1e-290).any():
                spread[tiny & block.any(axis=0)] = np.nan  # its squares underflow
            spread[spread <= ROUNDING * np.abs(mean)] = 0.0
            means[columns], spreads[columns] = mean, spread
            fingerprints[columns] = probe(n) @ block / spread
            if not intercept:
                block[...] = values[:, columns]
            if standardize:
                scales[columns] = np.where(spread > 0, spread, np.abs(mean))
                block *= 1 / scales[columns]
    center = means if intercept else np.zeros(p)
    return Scaled(matrix, center, scales, means, spreads, fingerprints)


def _contents(values: np.ndarray, column: int) -> bytes:
    if not isinstance(values, SparseColumns):
        return bytes((values[:, column] + 0.0).tobytes())  # -0.0 becomes 0.0
    stored = slice(*values.entries.indptr[column : column + 2])
    return bytes(values.entries.indices[stored].tobytes() + values.entries.data[stored].tobytes())


def _copies(values: np.ndarray, fingerprints: Array) -> dict[int, int]:
    """Map each column that repeats an earlier one to the first of its kind."""
    order = np.argsort(fingerprints)
    close = np.diff(fingerprints[order]) < 1e-11  # BLAS may round equal columns differently
    if not close.any():
        return {}
    first: dict[bytes, int] = {}
    originals = {
        column: first.setdefault(_contents(values, column), column)
        for column in np.union1d(order[:-1][close], order[1:][close]).tolist()
    }
    return {column: original for column, original in originals.items() if column != original}


def useful_columns(
    values: np.ndarray,
    scaled: Scaled,
    names: Sequence[Hashable],
    *,
    intercept: bool,
    preferred: Callable[[], list[int]] = list,
) -> Indices:
    """Return the columns that are neither constant nor copies, and warn of the others.

    Of equal columns the first stays, unless a later one is ``preferred``.
    """
    if not (finite := np.isfinite(scaled.spread)).all():
        raise ValueError(
            f"X has columns too large or too small to square in floating point: "
            f"{quoted([names[j] for j in np.flatnonzero(~finite).tolist()])}. Change their units."
        )
    constant = scaled.spread == 0
    copies = _copies(values, np.where(constant, np.nan, scaled.fingerprint))
    wanted = preferred() if copies else []
    for column in wanted:
        if column in copies and (first := copies[column]) not in wanted:
            del copies[column]
            copies = {j: column if i == first else i for j, i in copies.items()} | {first: column}
    if not intercept:
        own_intercept = np.flatnonzero(constant & (scaled.mean != 0))[:1]
        constant[own_intercept] = False
    if constant.any():
        listed = quoted([names[j] for j in np.flatnonzero(constant).tolist()])
        if constant.all():
            raise ValueError(f"Every column of X is constant: {listed}. Give features that vary.")
        warn(f"Constant columns of X are left out: {listed}.")
    keep = ~constant
    if copies:
        pairs = [f"{names[j]!r} (a copy of {names[i]!r})" for j, i in list(copies.items())[:12]]
        more = f" and {len(copies) - 12} more" if len(copies) > 12 else ""
        warn(f"Columns of X that duplicate another are left out: {', '.join(pairs)}{more}.")
        keep[list(copies)] = False
    return np.flatnonzero(keep)


def compact(matrix: Array, kept: Indices) -> Array:
    """Move the kept columns to the front in place, so that no second matrix is needed."""
    if len(kept) == matrix.shape[1]:
        return matrix
    if isinstance(matrix, SparseColumns):
        return matrix.columns(kept).as_array()
    for columns in _blocks(len(matrix), len(kept)):
        if kept[columns.stop - 1] >= columns.stop:
            matrix[:, columns] = matrix[:, kept[columns]]
    return matrix[:, : len(kept)]


def weigh_rows(
    matrix: Array, center: Array, scale: Array, weights: Array, intercept: bool, standardize: bool
) -> Array:
    """Centre and scale in place under the weights, and multiply each row by its weight's root."""
    if isinstance(matrix, SparseColumns):
        return _weigh_sparse(matrix, center, scale, weights, intercept, standardize)
    shares, roots = weights / weights.sum(), np.sqrt(weights)[:, None]
    for columns in _blocks(*matrix.shape):
        block = matrix[:, columns]
        mean = shares @ block
        spread = np.sqrt(shares @ (block - mean) ** 2)
        if intercept:
            block -= mean
            center[columns] += mean * scale[columns]
        if standardize:
            spread[spread <= 16 * ROUNDING * np.abs(mean)] = 1.0  # the user's own intercept
            block /= spread
            scale[columns] *= spread
        block *= roots
    return matrix


def sparse_table(X: Any) -> Table | None:
    """Return ``X`` as a table if it is a sparse matrix that should stay so, and else None."""
    if not (sparse.issparse(X) and X.ndim == 2 and is_real(X.dtype)):
        return None
    size = int(X.shape[0]) * int(X.shape[1])
    if size <= MOST_FOR_DENSE or X.nnz > _DENSEST * size:
        return None
    return Table(SparseColumns.of(X), tuple(range(X.shape[1])), "sparse")


def _scale_sparse(values: SparseColumns, *, intercept: bool, standardize: bool) -> Scaled:
    """Centre and scale a sparse matrix without making it dense.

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


def _weigh_sparse(
    matrix: SparseColumns,
    center: Array,
    scale: Array,
    weights: Array,
    intercept: bool,
    standardize: bool,
) -> Array:
    """Do for a sparse matrix what `weigh_rows` does for a dense one."""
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
