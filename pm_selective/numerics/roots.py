"""One safeguarded step of Newton's method."""

import numpy as np

from pm_selective.numerics.compile import kernel


@kernel
def next_guess(
    x: float, value: float, derivative: float, left: float, right: float
) -> tuple[float, float, float]:
    """The next guess at the root of an increasing function, and the narrowed bracket.

    The bracket may start unbounded; the step then grows with ``x``, so that a root any distance
    out is reached. Once it is bounded, a step that would leave it, or reach almost across it as
    in a cycle, becomes a bisection.
    """
    if value > 0.0:
        right = x
    else:
        left = x
    step = -value / derivative
    if right - left < np.inf:
        if not (derivative > 0.0 and abs(step) <= 0.75 * (right - left)):
            return 0.5 * (left + right), left, right
    elif not (derivative > 0.0 and abs(step) < 1e3 * (1.0 + abs(x))):
        step = (1.0 + abs(x)) * (-10.0 if value > 0.0 else 10.0)
    return x + step, left, right
