"""The distribution function of a soft-truncated normal, and its inverse in the mean.

A distribution has the limits ``(start, stop, slope)``, and any number of disjoint pieces
``(low, high)``. It stands for ``X ~ N(mean, 1)`` given that ``start < X < stop``, and that
``slope·X + Z`` lies in one of the pieces. An infinite slope means no noise: ``X`` itself is
compared with them. With noise, the pieces may instead all be points, ``low = high``, such as those
of a lattice. Coordinates are centred on the observation, so the tails are those on either side of
0.
"""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.normal import scale_average
from pm_selective.numerics.normal.bivariate import soft_mass
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI, log_add, truncated_moments
from pm_selective.numerics.roots import next_guess

# An end point beyond this many standard errors is reported as infinite.
_FARTHEST = 1e14


@kernel
def _point_mass(
    mean: float, start: float, stop: float, slope: float, point: float
) -> tuple[float, float]:
    """Compute `soft_mass` with the noise's density at the point in place of its probability."""
    root = np.sqrt(1.0 + slope * slope)
    centre = (mean + slope * point) / root
    if not root * start - centre < root * stop - centre:
        return -np.inf, 0.0
    log_share, shift, _ = truncated_moments(root * start - centre, root * stop - centre)
    return (centre * centre - point * point) / 2 - np.log(root) + log_share, (centre + shift) / root


@kernel
def _joined(total: float, average: float, part: float, centre: float) -> tuple[float, float]:
    """Add a part to a log mass, and return the new log mass and the new average."""
    if not part > -np.inf:
        return total, average
    total = log_add(total, part)
    return total, average + (centre - average) * np.exp(part - total)


@kernel
def mass(
    mean: float, start: float, stop: float, slope: float, pieces: Array
) -> tuple[float, float]:
    """The log mass between start and stop, and the average of X there."""
    total, average = -np.inf, 0.0
    for piece in range(len(pieces)):
        low, high = pieces[piece, 0], pieces[piece, 1]
        if slope == np.inf:
            part, centre = soft_mass(mean, max(start, low), min(stop, high), 0.0, -np.inf, np.inf)
        elif low == high and abs(low) < np.inf:
            part, centre = _point_mass(mean, start, stop, slope, low)
        else:
            part, centre = soft_mass(mean, start, stop, slope, low, high)
        total, average = _joined(total, average, part, centre)
    return total, average


@kernel
def _sides(
    mean: float, start: float, stop: float, slope: float, pieces: Array
) -> tuple[float, float]:
    """Return the log mass above 0 less that below, and the same difference of X's averages.

    Where noise alone truncates X, a piece's whole mass has a closed form, and only the side away
    from its average is integrated. That side holds at most 1 - 1/e of a log-concave density. Far
    out, the closed form would lose digits.
    """
    is_soft = start == -np.inf and stop == np.inf and slope < np.inf and abs(mean) < 30.0
    root = np.sqrt(1.0 + slope * slope)
    log_below, log_above, average_below, average_above = -np.inf, -np.inf, 0.0, 0.0
    for piece in range(len(pieces)):
        own, whole, shift = pieces[piece : piece + 1], -np.inf, 0.0
        if is_soft and own[0, 0] < own[0, 1]:
            low, high = (own[0, 0] - slope * mean) / root, (own[0, 1] - slope * mean) / root
            whole, shift, _ = truncated_moments(low, high)
        if whole > -500.0:
            whole, average = whole + mean * mean / 2 + LOG_ROOT_TWO_PI, mean + slope / root * shift
            ends = (start, 0.0) if average > 0.0 else (0.0, stop)
            light = mass(mean, ends[0], ends[1], slope, own)
            share = np.exp(light[0] - whole)
            heavy = whole + np.log1p(-share), (average - share * light[1]) / (1.0 - share)
            below, above = (light, heavy) if average > 0.0 else (heavy, light)
        else:
            below = mass(mean, start, min(stop, 0.0), slope, own)
            above = mass(mean, max(start, 0.0), stop, slope, own)
        log_below, average_below = _joined(log_below, average_below, below[0], below[1])
        log_above, average_above = _joined(log_above, average_above, above[0], above[1])
    return log_above - log_below, average_above - average_below


@kernel
def _log_odds(
    mean: float, limits: Array, pieces: Array, split: Array, walk: Array
) -> tuple[float, float]:
    """Return ``log P(X > 0) - log P(X < 0)`` and its derivative in the mean, which is positive."""
    derivative = 0.0
    while walk[scale_average.PRECISION] > 0.0:
        precision = walk[scale_average.PRECISION]
        linear, curvature = scale_average.tilted(mean, precision, split[0], split[1])
        root = np.sqrt(curvature)
        start, stop, slope = limits[0] * root, limits[1] * root, limits[2] / root
        own = pieces * root if slope == np.inf else pieces
        odds, gap = _sides(linear / root, start, stop, slope, own)
        share = scale_average.advance(walk, odds)
        derivative += share * (gap * precision / root - derivative)
    value, gain = scale_average.finish(walk)
    return value, gain * derivative


@kernel
def log_odds(
    means: Array,
    rows: Indices,
    limits: Array,
    pieces: Array,
    first: Indices,
    splits: Array,
    degrees_of_freedom: float,
) -> Array:
    """The log odds of ``X > 0`` for each mean, under the distribution in its entry of ``rows``.

    They are averaged over the variance: ``splits`` has each distribution's origin and share, as
    `scale_average.tilted` takes them.
    """
    result = np.empty(len(means))
    for i, row in enumerate(rows):
        own, walk = pieces[first[row] : first[row + 1]], scale_average.begin(degrees_of_freedom)
        result[i] = _log_odds(means[i], limits[row], own, splits[row], walk)[0]
    return result


@kernel
def means_at_odds(
    targets: Array,
    rows: Indices,
    limits: Array,
    pieces: Array,
    first: Indices,
    splits: Array,
    degrees_of_freedom: float,
) -> Array:
    """Find the mean at which each row's log odds meet each target, as (n, targets)."""
    result = np.empty((len(rows), len(targets)))
    for i, row in enumerate(rows):
        own = pieces[first[row] : first[row + 1]]
        # The roots at the estimated variance are cheap, and start the search for the averaged ones.
        for averaging in range(1 + (degrees_of_freedom < np.inf)):
            walk = scale_average.begin(degrees_of_freedom if averaging else np.inf)
            mean, value, derivative = 0.0, np.nan, np.nan
            for t in range(len(targets)):
                if abs(targets[t]) == np.inf:
                    result[i, t] = targets[t]
                    continue
                if averaging:
                    mean = min(max(result[i, t], -_FARTHEST), _FARTHEST)
                if averaging or np.isnan(value):
                    value, derivative = _log_odds(mean, limits[row], own, splits[row], walk)
                left, right, guess = -np.inf, np.inf, mean
                for _ in range(300):
                    miss = value - targets[t]
                    guess, left, right = next_guess(mean, miss, derivative, left, right)
                    # Newton's last step squares the miss, so it needs no check.
                    if abs(miss) < (1e-6 if degrees_of_freedom == np.inf else 3e-3):
                        guess = mean - miss / derivative
                        break
                    if abs(guess) > _FARTHEST:
                        guess *= np.inf
                        break
                    if guess == mean:
                        break
                    mean = guess
                    value, derivative = _log_odds(mean, limits[row], own, splits[row], walk)
                result[i, t] = guess
    return result
