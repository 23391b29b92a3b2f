"""The Cholesky factor of a covariance, straight from the precision."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel


@kernel
def factor_of_inverse(precision: Array) -> Array:
    """The lower triangular F with ``F @ F.T = inv(precision)``; NaN unless positive definite."""
    size = len(precision)
    root, factor = precision.copy(), np.zeros((size, size))
    # From the last row up, so that precision = root.T @ root with a lower triangular root.
    for k in range(size - 1, -1, -1):
        pivot = np.sqrt(root[k, k]) if root[k, k] > 0.0 else np.nan
        for j in range(k + 1):
            root[k, j] /= pivot
        for i in range(k):
            multiple = root[k, i]
            for j in range(i + 1):
                root[i, j] -= multiple * root[k, j]
    for k in range(size):
        factor[k, k] = 1.0 / root[k, k]
        for i in range(k):
            multiple = root[k, i] * factor[k, k]
            for j in range(i + 1):
                factor[k, j] -= multiple * factor[i, j]
    return factor
