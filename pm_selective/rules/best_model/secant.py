"""Linear inequalities that stand in for quadratic ones.

A tangent plane at the observed response puts the boundary in the wrong place: for ``z² > c`` it
asks for ``z > (z₀² + c) / 2z₀``, not ``z > √c``. The planes here pass through the true boundary
on each of some lines through the observed response.
"""

import numpy as np

from pm_selective._typing import Array


def secant_slopes(gaps: Array, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
    """For ``gap + slope·δ + curvature·δ² ≥ 0``, the slopes of lines with the same gap and roots.

    The first has the root nearest to 0, and the second the one on the other side of 0. Where
    there is no such root the slope is 0. The gaps are 0 or more.
    """
    discriminant = slopes**2 - 4 * gaps * curvatures
    root = np.where(slopes < 0, -1.0, 1.0) * np.sqrt(np.maximum(discriminant, 0.0))
    near = np.where(discriminant > 0, (slopes + root) / 2, 0.0)
    return near, np.where(curvatures < 0, (slopes - root) / 2, 0.0)
