"""Where many quadratic inequalities all hold, along a line or an arc."""

import numpy as np

from pm_selective._typing import Array


def _outside(gaps: Array, low: float, high: float) -> Array:
    """The (m, 2) intervals between low and high that none of the gaps covers."""
    gaps = gaps[gaps[:, 0] < gaps[:, 1]]
    gaps = gaps[np.argsort(gaps[:, 0])]
    starts = np.maximum.accumulate(np.append(low, gaps[:, 1]))
    pieces = np.column_stack([starts, np.minimum(np.append(gaps[:, 0], high), high)])
    return pieces[pieces[:, 0] < pieces[:, 1]]


def on_line(constant: Array, half_slope: Array, curvature: Array) -> Array:
    """The intervals of x on which every ``constant + 2·half_slope·x + curvature·x² ≥ 0``.

    The constants must not be negative.
    """
    real = half_slope**2 > constant * curvature
    falls = ~real & (curvature < 0)  # both the others are 0
    a, b, c = constant[real], half_slope[real], curvature[real]
    # This form of the roots has no cancellation. Without curvature the far one is infinite.
    lead = -(b + np.copysign(np.sqrt(b * b - a * c), b))
    with np.errstate(divide="ignore", over="ignore"):
        roots = np.sort(np.column_stack([a / lead, lead / (c + 0.0)]), axis=1)
    inner = roots[c < 0] if not falls.any() else np.zeros((1, 2))
    low, high = inner[:, 0].max(initial=-np.inf), inner[:, 1].min(initial=np.inf)
    return _outside(roots[c >= 0], low, high)


def on_arc(forms: Array) -> Array:
    """The intervals of θ in [0, π/2] on which every ``v'Fv ≥ 0``, for ``v = (1, sin θ, cos θ)``.

    In ``t = tan(θ/2)`` each of the (m, 3, 3) forms is a quartic over a square.
    """
    factors = np.array([[1.0, 0.0, 1.0], [0.0, 2.0, 0.0], [-1.0, 0.0, 1.0]])
    products = np.array([[np.convolve(one, other) for other in factors] for one in factors])
    gaps = [np.empty((0, 2))]
    for quartic in np.einsum("mij,ijk->mk", forms, products):
        quartic[np.abs(quartic) < 1e-14 * np.abs(quartic).max()] = 0.0
        # The real part of a complex root adds only an edge at which nothing changes.
        edges = np.unique([0.0, *np.clip(np.roots(quartic).real, 0.0, 1.0), 1.0])
        negative = np.polyval(quartic, (edges[:-1] + edges[1:]) / 2) < 0
        gaps.append(np.column_stack([edges[:-1], edges[1:]])[negative])
    return 2 * np.arctan(_outside(np.vstack(gaps), 0.0, 1.0))
