"""The pivot of one estimate with the variables of a box integrated out.

Given the selection, the estimate x has a density proportional to ``exp(mean·x - x²/2) h(x)``, where
``h(x)`` is the probability of the box given x. That function does not depend on the parameter, and
its logarithm is smooth and concave. So it is estimated at a few nodes, and interpolated.
Every end point and p-value then follows by quadrature, small tails included.
"""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.sov import spline
from pm_selective.numerics.sov.profiles import ExpandedProfile, SampledProfile

_SPACING = 1.25
_MOST_NODES = 120
_NONE = np.empty(0)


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
    profile: SampledProfile | ExpandedProfile,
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
