"""``A diag(w) A'`` for a wide A, and its adjoint, in about half the time of a general product.

Both use the symmetry, and take two rows of A against four at a time, which fits the registers.
Past the last row they repeat it.
"""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel, summing


@kernel
def _four_rows(wide: Array, first: int) -> tuple[Array, Array, Array, Array]:
    last = len(wide) - 1
    return (
        wide[first],
        wide[min(first + 1, last)],
        wide[min(first + 2, last)],
        wide[min(first + 3, last)],
    )


@summing
def weighted_gram(wide: Array, weights: Array) -> Array:
    """Return ``A diag(weights) A'``, (r, r), for the (r, n) matrix A in ``wide``."""
    size, length = wide.shape
    gram, a, b = np.empty((size + 1, size + 3)), np.empty(length), np.empty(length)
    for j in range(0, size, 2):
        one, other, _, _ = _four_rows(wide, j)
        for i in range(length):
            a[i], b[i] = one[i] * weights[i], other[i] * weights[i]
        for k in range(0, j + 1, 4):
            p, q, r, s = _four_rows(wide, k)
            ap = aq = ar = as_ = bp = bq = br = bs = 0.0
            for i in range(length):
                ap, aq = ap + a[i] * p[i], aq + a[i] * q[i]
                ar, as_ = ar + a[i] * r[i], as_ + a[i] * s[i]
                bp, bq = bp + b[i] * p[i], bq + b[i] * q[i]
                br, bs = br + b[i] * r[i], bs + b[i] * s[i]
            for m, (upper, lower) in enumerate(((ap, bp), (aq, bq), (ar, br), (as_, bs))):
                gram[j, k + m], gram[j + 1, k + m] = upper, lower
    symmetric = np.empty((size, size))
    for j in range(size):
        for k in range(j + 1):
            symmetric[j, k] = symmetric[k, j] = gram[j, k]
    return symmetric


@kernel
def quadratic_forms(wide: Array, matrix: Array) -> Array:
    """Return ``diag(A' matrix A)``, (n,), for the (r, n) matrix A in ``wide``."""
    size, length = wide.shape
    triangle, forms = np.zeros((size + 1, size + 3)), np.zeros(length)
    for j in range(size):
        for k in range(j):
            triangle[j, k] = matrix[j, k] + matrix[k, j]
        triangle[j, j] = matrix[j, j]
    for j in range(0, size, 2):
        a, b, _, _ = _four_rows(wide, j)
        for k in range(0, j + 1, 4):
            p, q, r, s = _four_rows(wide, k)
            ap, aq, ar, as_ = triangle[j, k : k + 4]
            bp, bq, br, bs = triangle[j + 1, k : k + 4]
            for i in range(length):
                upper = ap * p[i] + aq * q[i] + ar * r[i] + as_ * s[i]
                lower = bp * p[i] + bq * q[i] + br * r[i] + bs * s[i]
                forms[i] += a[i] * upper + b[i] * lower
    return forms
