"""Tail masses of ``exp(mean·x - x²/2) h(x)``, for a concave ``log h`` known at a few nodes."""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.normal import scale_average
from pm_selective.numerics.roots import next_guess

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_NODES, _WEIGHTS = (_NODES + 1.0) / 2.0, _WEIGHTS / 2.0
# Columns of a piece: six coefficients in (x - start)/width, lowest power first; then these.
_START, _WIDTH, _BEND, _DOUBT = 6, 7, 8, 9


class Scale(NamedTuple):
    """The degrees of freedom of the variance, and the arguments of `scale_average.tilted`."""

    degrees_of_freedom: float = np.inf
    origin: float = 0.0
    share: float = 1.0


class Masses(NamedTuple):
    """The tails' masses at each of several means, with one row for each.

    ``by_piece`` is the share of each tail that lies on each piece. ``by_node`` is the derivative
    of the log odds in ``log h`` at each node. ``mode`` is where the integrand peaks.
    """

    mean: Array
    log_odds: Array
    derivative: Array
    mode: Array
    by_piece: Array
    by_node: Array


@kernel
def interpolate(nodes: Array, values: Array, slopes: Array, order: int) -> Array:
    """Return the pieces before, between and after the nodes, as (nodes + 1, 10).

    Between two nodes a piece is Hermite's cubic, which with ``order`` 5 is corrected to pass
    through the neighbouring nodes too. Outside the nodes it is a parabola. The last column
    estimates the cubic's error.
    """
    count = len(nodes)
    pieces = np.zeros((count + 1, 10))
    for i in range(1, count):
        width, rise = nodes[i] - nodes[i - 1], values[i] - values[i - 1]
        first, last = slopes[i - 1] * width, slopes[i] * width
        piece = pieces[i]
        piece[0], piece[1] = values[i - 1], first
        piece[2], piece[3] = 3.0 * rise - 2.0 * first - last, first + last - 2.0 * rise
        piece[_START], piece[_WIDTH] = nodes[i - 1], width
        piece[_BEND] = max(first - last, 0.0) / width**2
        # What the cubic misses at a neighbour, as a multiple of u²(1 - u)². A close neighbour
        # would magnify noise, and is not used.
        found, at, miss, level, tilt, doubt = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        for neighbour in (i - 2, i + 1):
            if 0 <= neighbour < count:
                u = (nodes[neighbour] - nodes[i - 1]) / width
                if abs(u - 0.5) > 0.74:
                    cubic = piece[0] + u * (piece[1] + u * (piece[2] + u * piece[3]))
                    this = (values[neighbour] - cubic) / (u * (1.0 - u)) ** 2
                    tilt = (this - miss) / (u - at) if found else 0.0
                    level, doubt = this - tilt * u, max(doubt, abs(this) / 16.0)
                    found, at, miss = found + 1, u, this
        # A concave function lies between its chord and its tangents.
        gap = max(abs(first - rise), abs(rise - last)) / 4.0
        piece[_DOUBT] = min(doubt, gap) if found else gap
        if order == 5 and doubt < gap:
            piece[2] += level
            piece[3] += tilt - 2.0 * level
            piece[4], piece[5] = level - 2.0 * tilt, tilt
    for outer, inner, node in ((0, 1, 0), (count, count - 1, count - 1)):
        piece = pieces[outer]
        piece[0], piece[1], piece[2] = values[node], slopes[node], -0.5 * pieces[inner, _BEND]
        piece[_START], piece[_WIDTH], piece[_BEND] = nodes[node], 1.0, pieces[inner, _BEND]
    return pieces


@kernel
def _log_integrand(
    x: float, mean: float, curvature: float, pieces: Array, i: int
) -> tuple[float, float]:
    u = (x - pieces[i, _START]) / pieces[i, _WIDTH]
    value = rise = 0.0
    for power in range(5, -1, -1):
        rise = rise * u + value
        value = value * u + pieces[i, power]
    fall = curvature * x
    return value + x * (mean - 0.5 * fall), rise / pieces[i, _WIDTH] + mean - fall


@kernel
def _odds(
    mean: float, curvature: float, nodes: Array, pieces: Array, shares: Array
) -> tuple[float, float, float]:
    """The log odds of x > 0, their derivative, and the mode. 0 must be a node.

    ``curvature`` multiplies ``-x²/2``.
    Fills ``shares``, (2 tails, 2, pieces): each tail's share by piece, and by nearby node.
    """
    count = len(nodes)
    # The integrand peaks on the first piece whose right end descends.
    peak = 0
    while (
        peak < count
        and mean - curvature * nodes[peak] + pieces[peak + 1, 1] / pieces[peak + 1, _WIDTH] > 0.0
    ):
        peak += 1
    rise = mean - curvature * pieces[peak, _START] + pieces[peak, 1] / pieces[peak, _WIDTH]
    mode = pieces[peak, _START] + rise / (curvature + pieces[peak, _BEND])
    if 0 < peak < count:
        mode = min(max(mode, nodes[peak - 1]), nodes[peak])
    zero = 0
    while nodes[zero] < 0.0:
        zero += 1

    log_odds = derivative = 0.0
    shares[:] = 0.0
    for tail in range(2):
        first, last = (zero + 1, count) if tail else (0, zero)
        home = min(max(peak, first), last)
        top = mode if home == peak else 0.0
        log_top = _log_integrand(top, mean, curvature, pieces, home)[0]
        mass = moment = 0.0
        for direction in (-1, 1):
            x, i = top, home
            for _ in range(400):
                if not first <= i <= last:
                    break
                value, rise = _log_integrand(x, mean, curvature, pieces, i)
                if value < log_top - 14.0:
                    break
                width = min(1.5 / np.sqrt(curvature + pieces[i, _BEND]), 3.5 / abs(rise))
                edge = i if direction > 0 else i - 1
                ends = 0 <= edge < count and abs(nodes[edge] - x) <= width
                step = nodes[edge] - x if ends else direction * width
                for q in range(len(_NODES)):
                    point = x + step * _NODES[q]
                    log_term = min(
                        _log_integrand(point, mean, curvature, pieces, i)[0] - log_top, 300.0
                    )
                    term = abs(step) * _WEIGHTS[q] * np.exp(log_term)
                    mass, moment = mass + term, moment + term * point
                    u = (point - pieces[i, _START]) / pieces[i, _WIDTH] if 0 < i < count else 0.0
                    shares[tail, 0, i] += term
                    shares[tail, 1, max(i - 1, 0)] += term * (1.0 - u)
                    shares[tail, 1, i] += term * u
                x, i = x + step, i + direction * ends
        sign = 2.0 * tail - 1.0
        log_odds += sign * (log_top + np.log(mass))
        derivative += sign * moment / mass
        for i in range(count + 1):
            shares[tail, 0, i] /= mass
            shares[tail, 1, i] /= mass
    return log_odds, derivative, mode


@kernel
def _averaged_odds(
    mean: float, nodes: Array, pieces: Array, shares: Array, scale: Scale, walk: Array
) -> tuple[float, float, float]:
    """Average `_odds` over the variance. Each node counts by its part in the derivative."""
    derivative = mode = 0.0
    own = np.empty(shares.shape)
    flat, own_flat = shares.reshape(-1), own.reshape(-1)
    flat[:] = 0.0
    while walk[scale_average.PRECISION] > 0.0:
        precision = walk[scale_average.PRECISION]
        linear, curvature = scale_average.tilted(mean, precision, scale.origin, scale.share)
        log_odds, slope, peak = _odds(linear, curvature, nodes, pieces, own)
        share = scale_average.advance(walk, log_odds)
        derivative += share * (slope * precision - derivative)
        mode += share * (peak - mode)
        for i in range(len(flat)):
            flat[i] += share * (own_flat[i] - flat[i])
    log_odds, gain = scale_average.finish(walk)
    for i in range(len(flat)):
        flat[i] *= gain
    return log_odds, gain * derivative, mode


@kernel
def _analyse(
    nodes: Array, pieces: Array, targets: Array, means: Array, scale: Scale, starts: Array
) -> tuple[Array, Array]:
    n_rows = len(targets) + len(means)
    scalars, shares = np.empty((4, n_rows)), np.empty((n_rows, 2, 2, len(pieces)))
    mean = 0.0
    for row in range(n_rows):
        solving, walk = row < len(targets), scale_average.begin(scale.degrees_of_freedom)
        if not solving:
            mean = means[row - len(targets)]
        elif len(starts):
            mean = starts[row]
        left, right = -np.inf, np.inf
        log_odds = derivative = mode = 0.0
        for _ in range(100):
            log_odds, derivative, mode = _averaged_odds(
                mean, nodes, pieces, shares[row], scale, walk
            )
            if not solving:
                break
            miss = log_odds - targets[row]
            # Newton's last step squares the miss.
            if abs(miss) < (1e-3 if scale.degrees_of_freedom == np.inf else 2e-2):
                mean -= miss / derivative
                break
            mean, left, right = next_guess(mean, miss, derivative, left, right)
        scalars[0, row], scalars[1, row] = mean, log_odds
        scalars[2, row], scalars[3, row] = derivative, mode
    return scalars, shares


def analyse(
    nodes: Array, pieces: Array, targets: Array, means: Array, scale: Scale, starts: Array
) -> Masses:
    """Return `Masses` at the means whose log odds meet each target, then at the given means.

    ``starts`` has a guess for each target, or is empty.
    """
    scalars, shares = _analyse(nodes, pieces, targets, means, scale, starts)
    by_node = shares[:, 1, 1, :-1] - shares[:, 0, 1, :-1]
    return Masses(*scalars, by_piece=shares[:, 0, 0] + shares[:, 1, 0], by_node=by_node)  # type: ignore[misc]


def doubts(pieces: Array) -> Array:
    """The estimated error of the cubic on each piece between two nodes."""
    return pieces[1:-1, _DOUBT]
