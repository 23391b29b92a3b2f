"""The probability of an interval under the standard normal distribution."""

from collections.abc import Sequence
from typing import Any

from pytensor.tensor.variable import TensorVariable

from pm_selective.numerics.normal.univariate import intervals_with_densities
from pm_selective.ops.elementwise import Elementwise
from pm_selective.ops.graph import finite_part


class LogInterval(Elementwise):
    """``(lower, upper)`` to the log probability, and the truncated density at each end."""

    kernel = intervals_with_densities
    n_outputs = 3

    def derivatives(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[dict[int, Any]]:
        _, at_lower, at_upper = outputs
        return [
            {0: -at_lower, 1: at_upper},
            {0: -finite_part(inputs[0]) * at_lower},
            {1: -finite_part(inputs[1]) * at_upper},
        ]


def log_interval_probability(lower: Any, upper: Any) -> TensorVariable:
    """``log P(lower < Z < upper)`` for a standard normal Z, element by element.

    The probability has small relative error at any depth of tail, and for any width.

    Parameters
    ----------
    lower, upper : tensor_like
        The ends, which broadcast and may be infinite.

    Returns
    -------
    TensorVariable
        In float64. Where ``lower >= upper`` it is minus infinity, with a gradient of 0.

    Examples
    --------
    >>> round(float(log_interval_probability(40, 41).eval()), 4)
    -804.6084
    """
    return LogInterval()(lower, upper)[0]
