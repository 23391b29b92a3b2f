"""One choice among the minimisers of a lasso whose columns tie, that depends on no response.

Columns tie where some give the same fit as others at the same penalty: both indicators of a
two-level factor, or one column in two units. The choice is the minimiser that remains when each
penalty is raised by an infinitesimal share that grows with the column's position. That is a lasso
with fixed penalties and one solution, so its event is the usual polyhedron.
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics import linear


def earliest(
    gram: Array, coefficients: Array, signs: Array, penalties: Array, positions: Indices
) -> Array:
    """Move to the chosen minimiser by simplex steps, from one with independent columns.

    The arguments cover its columns, and those at 0 whose subgradient is on its bound. ``signs`` are
    the subgradient's.
    """
    point, sizes = coefficients.copy(), np.sqrt(gram.diagonal())
    # With π, no two sets of positions have the same sum of logarithms.
    costs = signs * penalties * np.log(positions + np.pi)
    for _ in range(20 * len(point)):
        inside = (point != 0) | (penalties == 0)
        active, others = np.flatnonzero(inside), np.flatnonzero(~inside)
        factor = linear.cholesky(gram[np.ix_(active, active)], 1e-12)
        if factor is None:
            break
        cross = gram[np.ix_(active, others)]
        parts = linear.solve(factor, cross)
        in_span = np.sum(parts * cross, axis=0) > (1 - 1e-11) * sizes[others] ** 2
        parts[np.abs(parts) * sizes[active, None] < 1e-7 * sizes[others]] = 0.0
        gains = signs[others] * (costs[active] @ parts - costs[others])
        better = np.flatnonzero(in_span & (gains > 1e-9 * penalties[others]))
        if not len(better):
            break
        entering = others[better[0]]
        step = -signs[entering] * parts[:, better[0]]
        falling = np.flatnonzero((penalties[active] > 0) & (step * signs[active] < 0))
        lengths = -point[active[falling]] / step[falling]
        point[active] += lengths.min() * step
        point[active[falling[lengths.argmin()]]] = 0.0
        point[entering] = signs[entering] * lengths.min()
    return point
