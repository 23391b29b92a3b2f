"""A pivot averaged over a variance that was estimated with ν degrees of freedom.

The true variance is the estimate over τ, and the average is over ``τ ~ χ²_ν/ν``. The randomization
stays as it was drawn, so τ multiplies only the data's part of the log density. Where selection does
not bind, the result is Student's pivot.

The rule is the trapezoid in ``log τ``, which converges geometrically. It walks outward until both
tails have all their mass, so a small one keeps its digits, and starts again with half the step if
the terms bend too sharply. The caller supplies the pivot::

    walk = begin(degrees_of_freedom)
    while walk[PRECISION] > 0.0:
        advance(walk, log_odds_at(walk[PRECISION]))
    log_odds, gain = finish(walk)

With infinite degrees of freedom there is one node, τ = 1.
"""

import math

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel

# The entries of a walk. Three log sums follow: of the weights times p, 1 - p and p(1 - p).
PRECISION, _SHAPE, _STEP, _FINEST, _INDEX, _LOWEST, _SUMS = range(7)
_MOST_BELOW, _MOST_ABOVE = 1000, 200
# Where the two log terms of τ = 1 are kept; those of the other nodes lie on either side.
_TERMS = _SUMS + 3 + 2 * _MOST_BELOW
_LOG_LEFT_OUT, _LOG_ALIASING = math.log(1e-5), math.log(1e-4)
_LEAST_LOG_PRECISION, _UNDERFLOW = -40.0, -800.0


@kernel
def begin(degrees_of_freedom: float) -> Array:
    """Start a walk over τ. If it is used again after `finish`, it keeps the step that it found."""
    walk = np.empty(_TERMS + 2 * _MOST_ABOVE + 2)
    walk[_SHAPE] = degrees_of_freedom / 2.0
    walk[_STEP] = 1.2 / np.sqrt(walk[_SHAPE] + 1.5)
    walk[_FINEST] = walk[_STEP] / 7.0
    walk[PRECISION], walk[_INDEX] = 1.0, 0.0
    return walk


@kernel
def advance(walk: Array, log_odds: float) -> float:
    """Take the log odds at ``walk[PRECISION]``, and move on; that entry is 0 at the end.

    Returns this node's share so far in the derivative of the result. With it, the caller keeps a
    running mean of any derivative of the log odds.
    """
    index, step = int(walk[_INDEX]), walk[_STEP]
    if step == 0.0 or not abs(log_odds) < np.inf:
        # One node is all; or a tail is empty, as it then is at any variance.
        walk[PRECISION], walk[_SUMS], walk[_SUMS + 1], walk[_SUMS + 2] = 0.0, log_odds, 0.0, np.nan
        return 1.0
    weight = walk[_SHAPE] * (index * step - np.expm1(index * step))
    larger = -np.log1p(np.exp(-abs(log_odds)))
    at, direction = _TERMS + 2 * index, 1 if index > 0 else -1
    walk[at] = weight + larger + min(log_odds, 0.0)
    walk[at + 1] = weight + larger - max(log_odds, 0.0)
    done, share = index != 0, 1.0
    for kind in range(3):
        term = walk[at + kind] if kind < 2 else walk[at] + walk[at + 1] - weight
        total = term
        if index != 0:
            total = walk[_SUMS + kind]
            total = max(total, term) + np.log1p(np.exp(-abs(total - term)))
        walk[_SUMS + kind] = total
        if kind == 2:
            share = np.exp(term - total)
        elif done:
            # The terms are about log-concave, so a geometric series bounds those to come.
            fall = walk[at + kind - 2 * direction] - term
            done = fall > 0.0 and term - np.log(np.expm1(fall)) < total + _LOG_LEFT_OUT
    done |= weight < _UNDERFLOW or index * step < _LEAST_LOG_PRECISION
    if not (done or index == -_MOST_BELOW or index == _MOST_ABOVE):
        index += direction
    elif direction < 0:
        walk[_LOWEST], index = index, 1
    else:
        rough = False
        for at in range(_TERMS + 2 * int(walk[_LOWEST]) + 2, _TERMS + 2 * index):
            # The trapezoid's error on a normal curve with this second difference.
            bend = max(2.0 * walk[at] - walk[at - 2] - walk[at + 2], 1e-9)
            total = walk[_SUMS + (at - _TERMS) % 2]
            rough |= total > _UNDERFLOW + 50.0 and (
                walk[at] - total - 2.0 * math.pi**2 / bend > _LOG_ALIASING
            )
        if not (rough and step > walk[_FINEST]):
            walk[PRECISION] = 0.0
            return share
        walk[_STEP], index = step / 2.0, 0
    walk[_INDEX], walk[PRECISION] = index, np.exp(index * step)
    return share


@kernel
def finish(walk: Array) -> tuple[float, float]:
    """Return the averaged log odds, and the factor from a running mean to their derivative."""
    above, below, both = walk[_SUMS], walk[_SUMS + 1], walk[_SUMS + 2]
    walk[PRECISION], walk[_INDEX] = 1.0, 0.0
    gain = 1.0 if math.isnan(both) else np.exp(both - above) + np.exp(both - below)
    return above - below, gain


@kernel
def tilted(mean: float, precision: float, origin: float, share: float) -> tuple[float, float]:
    """Return the factors of x and of ``-x²/2`` that ``exp(mean·x - x²/2)`` has at this τ.

    ``origin`` is the randomization's part of the mean, and ``share`` the data's of the curvature.
    """
    if precision == 1.0:
        return mean, 1.0
    return origin + precision * (mean - origin), precision * share + max(1.0 - share, 0.0)
