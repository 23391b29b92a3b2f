"""The pivot of one estimate with the variables of a box integrated out.

Given the selection, the estimate x has a density proportional to ``exp(mean·x - x²/2) h(x)``, where
``h(x)`` is the probability of the box given x. That function does not depend on the parameter, and
its logarithm is smooth and concave. So it is estimated at a few nodes, and interpolated.
Every end point and p-value then follows by quadrature, small tails included.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.sov import spline, sweep, tilting
from pm_selective.numerics.sov.box import Box, by_scramble
from pm_selective.numerics.sov.expansion import Expansion
from pm_selective.numerics.sov.sobol import round_up, scramble_error
from pm_selective.numerics.sov.windows import Windows

_FIRST_POINTS = 256
# The expansion leaves out this share of its terms in pairs (tests/simulations/expansion.py).
_LEFT_OVER = 0.35

_SPACING = 1.25
_MOST_NODES = 120
_NONE = np.empty(0)


class SampledProfile:
    """Estimates of ``log h`` at nodes, by separation of variables.

    Given x, the variables are ``N(centre + slope·x, cov)``. All nodes share their points and their
    order of variables. Their errors therefore move together, and mostly cancel in the pivot, which
    is a ratio.
    """

    first_nodes: tuple[int, ...] = (0, -1, 1, -2, 2)

    def __init__(
        self,
        centre: Array,
        slope: Array,
        cov: Array,
        lower: Array,
        upper: Array,
        points: Callable[[int], Array],
        most_points: int,
    ) -> None:
        # Order the variables for the worst that two standard deviations of x do to each.
        toward = np.where(centre - lower < upper - centre, -2.0, 2.0)
        box = Box.around(centre + toward * np.abs(slope), cov, lower, upper)
        self.unit, self.coupling = box.unit_form
        self.lower, self.upper = box.scaled(lower - centre), box.scaled(upper - centre)
        self.slope = box.scaled(slope)
        self.points, self.n_points, self.most_points = points, _FIRST_POINTS, most_points
        self.tilts: dict[float, tuple[Array, Array]] = {}
        self.rows: dict[float, tuple[float, float, Array]] = {}

    def add(self, nodes: list[float]) -> None:
        """Estimate ``log h`` and its slope at these nodes too."""
        for node in nodes:
            lower, upper = self.lower - node * self.slope, self.upper - node * self.slope
            if node not in self.tilts:
                nearest = min(self.tilts, key=lambda other: abs(other - node), default=None)
                shift = np.zeros(len(lower)) if nearest is None else self.tilts[nearest][1].copy()
                tilt, _ = tilting.minimax_tilt(self.unit, self.coupling, lower, upper, shift, 1e-3)
                self.tilts[node] = tilt, shift
            log_scale, lanes, by_lower, by_upper, _ = sweep.sweep(
                self.unit, lower, upper, self.tilts[node][0], self.points(self.n_points), False
            )
            total = lanes.sum()
            rise = -(self.slope @ by_lower + self.slope @ by_upper).sum() / total
            self.rows[node] = log_scale + np.log(total / self.n_points), rise, lanes / total

    def table(self) -> tuple[Array, Array, Array]:
        """Return the sorted nodes, and the values and slopes there."""
        nodes = sorted(self.rows)
        values, slopes, _ = zip(*(self.rows[node] for node in nodes), strict=True)
        return np.array(nodes), np.array(values), np.array(slopes)

    def errors(self, by_node: Array) -> Array:
        """Return the errors of weighted sums of the values, one for each row of weights."""
        shares = by_scramble(np.array([self.rows[node][2] for node in sorted(self.rows)]))
        return scramble_error(by_node @ shares * shares.shape[1])

    def refine(self, excess: float) -> bool:
        """Plan for errors ``excess`` times smaller. Return whether there are points left."""
        before, wanted = self.n_points, self.n_points * np.clip(excess**1.5, 2, 16)
        self.n_points = max(before, min(round_up(int(wanted)), self.most_points))
        return self.n_points > before


class ExpandedProfile:
    """Values of ``log h`` at nodes, from an `Expansion`. They cannot be refined."""

    first_nodes: tuple[int, ...] = (0, -1, 1, -2, 2, -3, 3, -4, 4)

    def __init__(self, expansion: Expansion, slope: Array) -> None:
        self.expansion, self.pull = expansion, expansion.precision @ slope
        self.sharpness = float(slope @ self.pull)
        self.nodes, self.rows = np.empty(0), np.empty((0, 4))
        self.sites = np.empty((0, 2, len(slope)))

    def add(self, nodes: list[float]) -> None:
        """Expand at these nodes too, or raise `FloatingPointError` if that fails."""
        new = np.array(nodes)
        if len(self.nodes):
            starts = self.sites[np.abs(self.nodes - new[:, None]).argmin(axis=1)]
        else:
            starts = np.tile(self.expansion.sites, (len(new), 1, 1))
        terms = self.expansion.along(self.pull, self.sharpness, new, starts)
        rows = np.column_stack([terms.values, terms.slopes, *terms.pairs])
        if not np.isfinite(rows).all():
            raise FloatingPointError("The sites of the expansion did not settle.")
        order = np.argsort(merged := np.append(self.nodes, new))
        self.nodes, self.rows = merged[order], np.vstack([self.rows, rows])[order]
        self.sites = np.concatenate([self.sites, terms.sites])[order]

    def table(self) -> tuple[Array, Array, Array]:
        pairs = self.rows[:, 2] + self.rows[:, 3]
        return self.nodes, self.rows[:, 0] + pairs, self.rows[:, 1] + np.gradient(pairs, self.nodes)

    def errors(self, by_node: Array) -> Array:
        return _LEFT_OVER * np.abs(by_node @ self.rows[:, 2:]).sum(axis=1)

    def refine(self, excess: float) -> bool:
        return False


class WindowedProfile:
    """A box's profile ``log h``, plus the log probability of windows that move with a scalar x."""

    def __init__(self, box: SampledProfile | ExpandedProfile, windows: Windows) -> None:
        self.box, self.windows, self.first_nodes = box, windows, box.first_nodes
        self.errors, self.refine = box.errors, box.refine
        self.rows: dict[float, tuple[float, float]] = {}

    def add(self, nodes: list[float]) -> None:
        """Evaluate both at these nodes too."""
        self.box.add(nodes)
        for node in set(nodes) - set(self.rows):
            log_masses, means, _ = self.windows.moments(node * self.windows.slope)
            self.rows[node] = log_masses.sum(), means @ self.windows.slope

    def table(self) -> tuple[Array, Array, Array]:
        """Return the sorted nodes, and the values and slopes there."""
        nodes, values, slopes = self.box.table()
        own = np.array([self.rows[node] for node in nodes])
        return nodes, values + own[:, 0], slopes + own[:, 1]


Profile = SampledProfile | ExpandedProfile | WindowedProfile


class Inversion(NamedTuple):
    """The means at the target log odds, and the log odds at the given means, with errors."""

    means: Array
    errors: Array
    log_odds: Array
    log_odds_errors: Array
    converged: bool


def _missing_nodes(
    nodes: Array,
    pieces: Array,
    masses: spline.Masses,
    budget: Array,
    sharpness: float,
    degrees_of_freedom: float,
) -> list[float]:
    """Return nodes that halve the doubtful pieces, and extend the range to where the mass is."""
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
    profile: Profile,
    *,
    sharpness: float,
    scale: spline.Scale,
    targets: Array,
    means: Array,
    tolerance: float,
) -> Inversion:
    """Invert the pivot.

    ``sharpness`` is ``slope' cov⁻¹ slope``. Points are added until the error of each mean at a
    target is below ``tolerance``, or below that share of a tenth of their range if it is longer.
    """
    n_targets, pending = len(targets), [_SPACING * step for step in profile.first_nodes]
    # The roots at the estimated variance are cheap, and start the search for the averaged ones.
    roots, known = _NONE, spline.Scale()
    while True:
        profile.add(pending)
        nodes, values, slopes = profile.table()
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

        in_log_odds = profile.errors(masses.by_node)
        noise = in_log_odds[:n_targets] / derivative
        excess = noise.max(initial=0.0) / (0.9 * allowed)
        if excess > 1 and profile.refine(excess):
            pending = nodes.tolist()
            continue

        # The step from cubic to quintic pieces gauges what interpolation leaves wrong.
        cubic = spline.analyse(
            nodes, spline.interpolate(nodes, values, slopes, 3), _NONE, roots.copy(), scale, _NONE
        )
        bias = np.abs(cubic.log_odds - targets) / derivative
        errors = np.hypot(noise, 0.5 * bias + 0.02 * allowed)
        converged = not pending and bool(np.all(errors <= allowed))
        return Inversion(
            roots, errors, masses.log_odds[n_targets:], in_log_odds[n_targets:], converged
        )
