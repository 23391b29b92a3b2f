"""Separation of variables (Genz 1992) with a tilt: weights, draws and their derivatives.

The variables of a box in unit form (see `tilting`) are drawn one by one, each from a normal
distribution around its tilt, truncated to the interval that the earlier ones leave it. A point's
weight is the product of those intervals' probabilities and the tilt's likelihood ratio. The last
variable has no tilt, so the weight does not depend on its draw: it is integrated out.

Points are the inner loop, ``LANES`` at a time, and sums are kept per lane.
"""

import math

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import inlined, kernel
from pm_selective.numerics.normal import vectorized
from pm_selective.numerics.normal.univariate import edge_densities, log_interval, truncated_quantile
from pm_selective.numerics.sov.simd import LANES, combine_rows
from pm_selective.numerics.sov.tilting import dot, minimax_tilt, unit_form

# The work array has one row a variable, with slots of LANES entries: with constant offsets
# inside one row, the compiler can tell that the slots do not overlap.
# Per variable: its draw; the derivatives of the log probability and of the draw in each bound.
_DRAW, _BY_LOWER, _BY_UPPER, _DRAW_BY_LOWER, _DRAW_BY_UPPER = range(0, 5 * LANES, LANES)
_UNIFORM, _CENTRE, _PROBABILITY, _TAIL = range(5 * LANES, 9 * LANES, LANES)
# An odd number of slots spreads one slot of successive rows over the processor's cache.
_WIDTH = 9 * LANES
_DENSITY = 1.0 / math.sqrt(2.0 * math.pi)
# Beyond this, probabilities could underflow, and the careful path takes over.
_DEEPEST = 25.0
# A bound this far away excludes less than 1e-17.
_UNFELT = 8.5
_CLIP = vectorized.LARGEST_DISTANCE


@kernel
def _draw_from_tails(row: Array) -> None:
    """Turn the smaller tails into quantiles. A tail is negative if it lies below the draw."""
    for lane in range(LANES):
        row[_DRAW + lane] = -2.0 * vectorized.log(abs(row[_TAIL + lane]))
    for lane in range(LANES):
        point = vectorized.upper_quantile_of_radius(np.sqrt(row[_DRAW + lane]))
        row[_DRAW + lane] = point if row[_TAIL + lane] > 0.0 else -point


@inlined
def _cut(row: Array, lower: float, upper: float, two_sided: bool) -> None:
    """Draw one variable in every lane, for bounds that are not deep in a tail.

    Four short loops, which hand on their results in the slots. In one long loop the processor
    waits on a single chain of dependent operations, and takes half as long again.
    """
    for lane in range(LANES):
        share = row[_UNIFORM + lane]
        low = lower - row[_CENTRE + lane]
        low_tail, low_height = vectorized.tail_and_height(min(abs(low), _CLIP))
        below = low_tail if low < 0.0 else 1.0 - low_tail
        probability = 1.0 - low_tail if low < 0.0 else low_tail
        above = high_height = 0.0
        if two_sided:
            high = upper - row[_CENTRE + lane]
            high_tail, high_height = vectorized.tail_and_height(min(abs(high), _CLIP))
            above = high_tail if high > 0.0 else 1.0 - high_tail
            probability = probability - high_tail if high > 0.0 else high_tail - low_tail
        below, above = below + share * probability, above + (1.0 - share) * probability
        row[_TAIL + lane] = above if above < below else -below
        row[_PROBABILITY + lane] = probability
        row[_BY_LOWER + lane], row[_BY_UPPER + lane] = low_height, high_height
    _draw_from_tails(row)
    for lane in range(LANES):
        share, draw = row[_UNIFORM + lane], row[_DRAW + lane]
        per_height = vectorized.exp(0.5 * draw * draw)
        per_probability = _DENSITY / row[_PROBABILITY + lane]
        row[_DRAW_BY_LOWER + lane] = (1.0 - share) * row[_BY_LOWER + lane] * per_height
        row[_DRAW_BY_UPPER + lane] = share * row[_BY_UPPER + lane] * per_height
        row[_BY_LOWER + lane] *= -per_probability
        row[_BY_UPPER + lane] *= per_probability


@kernel
def _cut_below(row: Array, lower: float) -> None:
    _cut(row, lower, np.inf, np.bool_(False))


@kernel
def _cut_both(row: Array, lower: float, upper: float) -> None:
    _cut(row, lower, upper, np.bool_(True))


@kernel
def _cut_nothing(row: Array) -> None:
    for lane in range(LANES):
        share = row[_UNIFORM + lane]
        row[_TAIL + lane] = 1.0 - share if share > 0.5 else -share
        row[_PROBABILITY + lane] = 1.0
        row[_BY_LOWER + lane] = row[_BY_UPPER + lane] = 0.0
        row[_DRAW_BY_LOWER + lane] = row[_DRAW_BY_UPPER + lane] = 0.0
    _draw_from_tails(row)


@kernel
def _cut_carefully(row: Array, lower: float, upper: float, log_weights: Array) -> None:
    """Do the work of `_cut` in log space, one lane at a time, for bounds at any depth."""
    for lane in range(LANES):
        share = row[_UNIFORM + lane]
        low, high = lower - row[_CENTRE + lane], upper - row[_CENTRE + lane]
        log_probability = log_interval(low, high)
        draw = truncated_quantile(low, high, share)
        at_low, at_high = edge_densities(low, high, log_probability)
        log_weights[lane] += log_probability
        row[_DRAW + lane] = draw
        row[_PROBABILITY + lane] = 1.0
        row[_BY_LOWER + lane], row[_BY_UPPER + lane] = -at_low, at_high
        row[_DRAW_BY_LOWER + lane] = (1.0 - share) * np.exp(0.5 * (draw - low) * (draw + low))
        row[_DRAW_BY_UPPER + lane] = share * np.exp(0.5 * (draw - high) * (draw + high))


@kernel
def _forward(
    unit: Array, lower: Array, upper: Array, tilt: Array, points: Array, start: int, work: Array
) -> Array:
    """Draw the points from ``start`` on into ``work``, and return their log weights."""
    log_weights, product = np.zeros(LANES), np.ones(LANES)
    for k in range(len(lower)):
        row = work[k]
        combine_rows(row, _CENTRE, tilt[k], unit[k], work, _DRAW, 0, k)
        uniforms = points[k, start : start + LANES]
        low, high = lower[k], upper[k]
        n_deep = n_low = n_high = 0
        for lane in range(LANES):
            row[_UNIFORM + lane] = uniforms[lane]
            centre = row[_CENTRE + lane]
            n_deep += not max(low - centre, centre - high) < _DEEPEST
            n_low += low - centre > -_UNFELT
            n_high += high - centre < _UNFELT
        if n_deep > 0 or high - low < 1e-3:
            _cut_carefully(row, low, high, log_weights)
        elif n_low + n_high == 0:
            _cut_nothing(row)
        elif high == np.inf:
            _cut_below(row, low)
        else:
            _cut_both(row, low, high)
        shift = tilt[k]
        for lane in range(LANES):
            # The running product keeps only its mantissa, which saves a logarithm per variable.
            product[lane], log_rest = vectorized.split_exponent(
                product[lane] * row[_PROBABILITY + lane]
            )
            log_weights[lane] += log_rest - shift * (row[_DRAW + lane] + 0.5 * shift)
            row[_DRAW + lane] += shift
    for lane in range(LANES):
        log_weights[lane] += vectorized.log(product[lane])
    return log_weights


@kernel
def sweep(
    unit: Array, lower: Array, upper: Array, tilt: Array, points: Array, with_unit: bool
) -> tuple[float, Array, Array, Array, Array]:
    """Sum the weights, and their derivatives with the tilt held fixed.

    Returns a log scale, and in units of it the sums per lane of the weights (LANES,) and of their
    derivatives in ``lower`` and in ``upper`` (d, LANES); then, if asked, the sum over all points
    of the derivative in ``unit`` (d, d). ``points`` is (d, a multiple of LANES).
    """
    size = len(lower)
    work, transposed = np.empty((size, _WIDTH)), np.empty((size, size))
    for k in range(size):
        for j in range(size):
            transposed[j, k] = unit[k, j]
    total, by_lower, by_upper = np.zeros(LANES), np.zeros((size, LANES)), np.zeros((size, LANES))
    by_unit, weighted = np.zeros((size, size)), np.empty((1, LANES))
    log_scale = -np.inf
    for start in range(0, points.shape[1], LANES):
        weights = _forward(unit, lower, upper, tilt, points, start, work)
        largest = -np.inf
        for lane in range(LANES):
            largest = max(largest, weights[lane])
        if largest > log_scale + 100.0:
            # The earlier points, if any, weigh less than 1e-40 of this one.
            log_scale = largest
            total[:], by_lower[:], by_upper[:], by_unit[:] = 0.0, 0.0, 0.0, 0.0
        for lane in range(LANES):
            weights[lane] = vectorized.exp(max(weights[lane] - log_scale, -600.0))
            total[lane] += weights[lane]
        # The reverse sweep. _UNIFORM is free now, and takes the derivative in the centre.
        for k in range(size - 1, -1, -1):
            row = work[k]
            combine_rows(row, _CENTRE, -tilt[k], transposed[k], work, _UNIFORM, k + 1, size)
            for lane in range(LANES):
                by_draw = row[_CENTRE + lane]
                low = row[_BY_LOWER + lane] + by_draw * row[_DRAW_BY_LOWER + lane]
                high = row[_BY_UPPER + lane] + by_draw * row[_DRAW_BY_UPPER + lane]
                row[_UNIFORM + lane] = -(low + high)
                by_lower[k, lane] += weights[lane] * low
                by_upper[k, lane] += weights[lane] * high
            if with_unit:
                for lane in range(LANES):
                    weighted[0, lane] = weights[lane] * row[_UNIFORM + lane]
                for j in range(k):
                    by_unit[k, j] += dot(weighted, np.intp(0), work, j, np.intp(LANES))
    return log_scale, total, by_lower, by_upper, by_unit


@kernel
def weighted_draws(
    unit: Array, lower: Array, upper: Array, tilt: Array, points: Array
) -> tuple[Array, Array]:
    """Draws of z, (d, n), and their log weights, (n,)."""
    size, n_points = len(lower), points.shape[1]
    work = np.empty((size, _WIDTH))
    draws, log_weights = np.empty((size, n_points)), np.empty(n_points)
    for start in range(0, n_points, LANES):
        block = _forward(unit, lower, upper, tilt, points, start, work)
        for lane in range(LANES):
            log_weights[start + lane] = block[lane]
        for k in range(size):
            target = draws[k, start : start + LANES]
            for lane in range(LANES):
                target[lane] = work[k, _DRAW + lane]
    return draws, log_weights


@kernel
def log_probability_and_gradient(
    mean: Array, factor: Array, lower: Array, upper: Array, points: Array, with_factor: bool
) -> tuple[float, Array, Array, Array]:
    """Return ``log P(lower < mean + factor @ z < upper)`` and its gradient in bounds and factor.

    The gradient in the mean is minus the sum of those in the bounds. That in the lower-triangular
    factor is zero unless asked for. The tilt is solved anew from a fixed start, so the result is a
    smooth function of the arguments alone. An empty box gives minus infinity; NaN in an argument,
    or a pivot that is not positive, gives NaN.
    """
    size = len(mean)
    by_lower, by_upper, by_factor = np.zeros(size), np.zeros(size), np.zeros((size, size))
    low, high = np.empty(size), np.empty(size)
    for k in range(size):
        low[k], high[k] = (lower[k] - mean[k]) / factor[k, k], (upper[k] - mean[k]) / factor[k, k]
        if not (factor[k, k] > 0.0 and low[k] < high[k]):
            empty = factor[k, k] > 0.0 and low[k] >= high[k]
            return -np.inf if empty else np.nan, by_lower, by_upper, by_factor
    unit, coupling = unit_form(factor)
    tilt, _ = minimax_tilt(unit, coupling, low, high, np.zeros(size), 1e-9)
    log_scale, total, lane_lower, lane_upper, by_unit = sweep(
        unit, low, high, tilt, points, with_factor
    )
    weight = total.sum()
    for k in range(size):
        scale = 1.0 / (weight * factor[k, k])
        by_lower[k] = lane_lower[k].sum() * scale if low[k] > -np.inf else 0.0
        by_upper[k] = lane_upper[k].sum() * scale if high[k] < np.inf else 0.0
        if with_factor:
            for j in range(k):
                by_factor[k, j] = by_unit[k, j] * scale
                by_factor[k, k] -= by_factor[k, j] * unit[k, j]
            by_factor[k, k] -= by_lower[k] * low[k] if low[k] > -np.inf else 0.0
            by_factor[k, k] -= by_upper[k] * high[k] if high[k] < np.inf else 0.0
    return log_scale + np.log(weight / points.shape[1]), by_lower, by_upper, by_factor
