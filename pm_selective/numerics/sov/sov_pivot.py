"""The pivot of one estimate with the variables of a box integrated out.

Given the selection, the estimate x has a density proportional to ``exp(mean·x - x²/2) h(x)``, where
``h(x)`` is the probability of the box given x. That function does not depend on the parameter, and
its logarithm is smooth and concave. So it is estimated at a few nodes, each with its own tilt, and
interpolated. Every end point and p-value then follows by quadrature, small tails included.

All nodes share their points and their order of variables. Their errors therefore move together,
and mostly cancel in the pivot, which is a ratio.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pm_selective.numerics.sov import spline, sweep, tilting
from pm_selective.numerics.sov.box import Box, by_scramble
from pm_selective.numerics.sov.sobol import round_up, scramble_error

Array = NDArray[np.float64]

_SPACING = 1.25
_FIRST_POINTS = 256
_MOST_NODES = 120
_NONE = np.empty(0)


class Inversion(NamedTuple):
    """The means at the target log odds, with errors; the log odds at the given means."""

    means: Array
    errors: Array
    log_odds: Array
    converged: bool


class _Profile:
    """Estimates of ``log h`` at nodes."""

    def __init__(self, centre: Array, slope: Array, cov: Array, lower: Array, upper: Array) -> None:
        # Order the variables for the worst that two standard deviations of x do to each.
        toward = np.where(centre - lower < upper - centre, -2.0, 2.0)
        box = Box.around(centre + toward * np.abs(slope), cov, lower, upper)
        self.unit, self.coupling = box.unit_form
        self.lower, self.upper = box.scaled(lower - centre), box.scaled(upper - centre)
        self.slope = box.scaled(slope)
        self.tilts: dict[float, tuple[Array, Array]] = {}
        self.rows: dict[float, tuple[float, float, Array]] = {}

    def add(self, node: float, points: Array) -> None:
        lower, upper = self.lower - node * self.slope, self.upper - node * self.slope
        if node not in self.tilts:
            nearest = min(self.tilts, key=lambda other: abs(other - node), default=None)
            shift = np.zeros(len(lower)) if nearest is None else self.tilts[nearest][1].copy()
            tilt, _ = tilting.minimax_tilt(self.unit, self.coupling, lower, upper, shift, 1e-3)
            self.tilts[node] = tilt, shift
        log_scale, lanes, by_lower, by_upper, _ = sweep.sweep(
            self.unit, lower, upper, self.tilts[node][0], points, False
        )
        total = lanes.sum()
        rise = -(self.slope @ by_lower + self.slope @ by_upper).sum() / total
        self.rows[node] = log_scale + np.log(total / points.shape[1]), rise, lanes / total

    def table(self) -> tuple[Array, Array, Array, Array]:
        """Sorted nodes, the values and slopes there, and each lane's share of the weight."""
        nodes = sorted(self.rows)
        values, slopes, lanes = zip(*(self.rows[node] for node in nodes), strict=True)
        return np.array(nodes), np.array(values), np.array(slopes), np.array(lanes)


def _missing_nodes(
    nodes: Array,
    pieces: Array,
    masses: spline.Masses,
    budget: Array,
    sharpness: float,
    degrees_of_freedom: float,
) -> list[float]:
    """Nodes that halve the doubtful pieces, and extend the range to where the mass is."""
    weight = masses.by_piece / budget[:, None]
    widths = np.diff(nodes)
    # log h changes on the scale of the noise, 1/√sharpness; finer pieces would only chase noise.
    halve = (weight[:, 1:-1].max(axis=0) * spline.doubts(pieces) > 1) & (
        widths**2 * sharpness > 0.5
    )
    missing = (nodes[:-1] + widths / 2)[halve].tolist()
    for end, direction in ((0, -1.0), (-1, 1.0)):
        beyond = np.maximum(direction * (masses.mode - nodes[end]), 0.0)
        # The second derivative of log h lies between -sharpness and 0.
        doubtful = weight[:, end] * sharpness / 2 * (beyond + 0.5) ** 2 > 1
        if doubtful.any():
            # With an estimated variance the mass thins out as Student's does, and so do the nodes.
            spacing = _SPACING * np.sqrt(1.0 + nodes[end] ** 2 / degrees_of_freedom)
            missing.append(nodes[end] + direction * (beyond[doubtful].min() + spacing))
    return missing


def solve(
    centre: Array,
    slope: Array,
    cov: Array,
    lower: Array,
    upper: Array,
    *,
    sharpness: float,
    scale: spline.Scale,
    targets: Array,
    means: Array,
    tolerance: float,
    points: Callable[[int], Array],
    most_points: int,
) -> Inversion:
    """Invert the pivot, where the variables given x are ``N(centre + slope·x, cov)``.

    ``sharpness`` is ``slope' cov⁻¹ slope``. Points are added until the error of each mean at a
    target is below ``tolerance``, or below that share of a tenth of their range if it is longer.
    """
    profile = _Profile(centre, slope, cov, lower, upper)
    n_points, n_targets = _FIRST_POINTS, len(targets)
    pending = [_SPACING * step for step in (0, -1, 1, -2, 2)]
    # The roots at the estimated variance are cheap, and start the search for the averaged ones.
    roots, known = _NONE, spline.Scale()
    while True:
        for node in pending:
            profile.add(node, points(n_points))
        nodes, values, slopes, lanes = profile.table()
        pieces = spline.interpolate(nodes, values, slopes, 5)
        starts = _NONE
        if scale.degrees_of_freedom < np.inf:
            starts = roots
            if not len(roots):
                starts = spline.analyse(nodes, pieces, targets, _NONE, known, _NONE).mean
        masses = spline.analyse(nodes, pieces, targets, means, scale, starts)
        roots, derivative = masses.mean[:n_targets], masses.derivative[:n_targets]
        allowed = tolerance * max(1.0, np.ptp(roots) / 10 if n_targets else 0.0)
        size = np.abs(masses.log_odds[n_targets:])
        # A p-value needs its leading digits; one that underflows needs only to be seen to.
        budget = np.append(
            allowed * derivative / 4, tolerance / 3 + size * np.where(size > 900, 0.1, 1e-3)
        )
        pending = _missing_nodes(nodes, pieces, masses, budget, sharpness, scale.degrees_of_freedom)
        if pending and len(nodes) < _MOST_NODES:
            continue

        shares = by_scramble(lanes)
        noise = scramble_error(masses.by_node[:n_targets] @ shares * shares.shape[1]) / derivative
        excess = noise.max(initial=0.0) / (0.9 * allowed)
        if excess > 1 and n_points < most_points:
            n_points = min(round_up(int(n_points * np.clip(excess**1.5, 2, 16))), most_points)
            pending = nodes.tolist()
            continue

        # The step from cubic to quintic pieces gauges what interpolation leaves wrong.
        cubic = spline.analyse(
            nodes, spline.interpolate(nodes, values, slopes, 3), _NONE, roots.copy(), scale, _NONE
        )
        bias = np.abs(cubic.log_odds - targets) / derivative
        errors = np.hypot(noise, 0.5 * bias + 0.02 * allowed)
        converged = not pending and bool(np.all(errors <= allowed))
        return Inversion(roots, errors, masses.log_odds[n_targets:], converged)
