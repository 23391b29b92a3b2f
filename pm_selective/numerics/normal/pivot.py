"""The distribution function of a soft-truncated normal, and its inverse in the mean.

A law is one row ``(start, stop, slope, low, high, outside)``. It stands for ``X ~ N(mean, 1)``
given that ``start < X < stop``, and that ``slope·X + Z`` lies in ``(low, high)``, or outside of it
if ``outside`` is not 0. An infinite slope means no noise: ``X`` itself is compared with the bounds.
Coordinates are centred on the observation, so the tails are those on either side of 0.
"""

import numpy as np
from numpy.typing import NDArray

from pm_selective.numerics.compile import kernel
from pm_selective.numerics.normal.bivariate import soft_mass
from pm_selective.numerics.normal.univariate import log_add
from pm_selective.numerics.roots import next_guess

Array = NDArray[np.float64]

# An end point beyond this many standard errors is reported as infinite.
_FARTHEST = 1e14


@kernel
def _mass(mean: float, start: float, stop: float, law: Array) -> tuple[float, float]:
    """The log mass between start and stop, and the average of X there."""
    slope, outside = law[2], law[5] != 0.0
    total, average = -np.inf, 0.0
    for piece in range(2 if outside else 1):
        low, high = law[3], law[4]
        if outside:
            low, high = (high, np.inf) if piece else (-np.inf, low)
        if slope == np.inf:
            part, centre = soft_mass(mean, max(start, low), min(stop, high), 0.0, -np.inf, np.inf)
        else:
            part, centre = soft_mass(mean, start, stop, slope, low, high)
        if part > -np.inf:
            total = log_add(total, part)
            average += (centre - average) * np.exp(part - total)
    return total, average


@kernel
def _log_odds(mean: float, law: Array) -> tuple[float, float]:
    """``log P(X > 0) - log P(X < 0)`` and its derivative in the mean, which is positive."""
    log_below, average_below = _mass(mean, law[0], min(law[1], 0.0), law)
    log_above, average_above = _mass(mean, max(law[0], 0.0), law[1], law)
    return log_above - log_below, average_above - average_below


@kernel
def log_odds(means: Array, laws: Array) -> Array:
    """The log odds of ``X > 0`` for n means and n laws, (n, 6)."""
    result = np.empty(len(means))
    for i in range(len(means)):
        result[i] = _log_odds(means[i], laws[i])[0]
    return result


@kernel
def means_at_odds(targets: Array, laws: Array) -> Array:
    """For each law and each target, the mean at which those are the log odds; (n, targets)."""
    result = np.empty((len(laws), len(targets)))
    for i in range(len(laws)):
        mean = 0.0
        value, derivative = _log_odds(mean, laws[i])
        for t in range(len(targets)):
            if abs(targets[t]) == np.inf:
                result[i, t] = targets[t]
                continue
            left, right, guess = -np.inf, np.inf, mean
            for _ in range(300):
                miss = value - targets[t]
                guess, left, right = next_guess(mean, miss, derivative, left, right)
                # Newton's last step squares the miss, so it needs no check.
                if abs(miss) < 1e-6:
                    guess = mean - miss / derivative
                    break
                if abs(guess) > _FARTHEST:
                    guess *= np.inf
                    break
                if guess == mean:
                    break
                mean = guess
                value, derivative = _log_odds(mean, laws[i])
            result[i, t] = guess
    return result
