"""DUPLEX (Snee 1977): two sets of rows that both cover the range of the data.

Each set starts from the two free rows that are farthest apart. They then take turns to add the
row that is farthest from their own, until the smaller is full; the larger gets the rest.
"""

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.numerics.linear import Span, column_norms

_BLOCK_ENTRIES = 2**20  # distances held at once


def _coordinates(X: Array) -> Array:
    """Orthonormalize the columns, or only standardize them if all distances would be alike."""
    centred = X - X.mean(axis=0)
    norms = column_norms(centred)
    centred /= np.where(norms > 1e-12 * column_norms(X), norms, np.inf)
    return np.ascontiguousarray(Span(centred).basis if 2 * X.shape[1] <= len(X) else centred)


def _farthest_pair(points: Array, squares: Array, free: NDArray[np.bool_]) -> list[int]:
    order = np.flatnonzero(free)
    order = order[np.argsort(-squares[order], kind="stable")]
    points, squares = points[order], squares[order]
    radii, step = np.sqrt(squares), max(1, _BLOCK_ENTRIES // len(order))
    best, pair = 0.0, [0, 1]
    for start in range(0, len(order), step):
        # Two points are no farther apart than the sum of their distances from the centre.
        reach = int(np.count_nonzero((radii[start] + radii) ** 2 > best))
        if reach <= start:
            break
        block, others = slice(start, start + step), slice(start, reach)
        distances = -2 * points[block] @ points[others].T
        distances += squares[others]
        distances += squares[block, None]
        first, second = divmod(int(distances.argmax()), reach - start)
        if distances[first, second] > best and first != second:
            best, pair = distances[first, second], [start + first, start + second]
    return order[pair].tolist()


def duplex(X: Array, count: int) -> NDArray[np.bool_]:
    """Return a mask of the first set, of ``count`` rows, in O(n²p) time and O(np) memory."""
    n, points = len(X), _coordinates(X)
    squares = np.einsum("ij,ij->i", points, points)
    owner, size = np.full(n, -1), min(count, n - count)
    # Each free row's squared distance to each set.
    nearest = np.full((2, n), np.inf)

    def take(side: int, row: int) -> None:
        distances = squares + squares[row] - 2 * (points @ points[row])
        np.minimum(nearest[side], distances, out=nearest[side])
        owner[row], nearest[:, row] = side, -np.inf

    for side in (0, 1) if size else ():
        for row in _farthest_pair(points, squares, owner < 0)[:size] if n > 2 else [side]:
            take(side, row)
    for _ in range(size - 2):
        for side in (0, 1):
            take(side, int(nearest[side].argmax()))
    return owner == 0 if count == size else owner != 1
