"""The probability of a quadrant or a rectangle under a bivariate normal distribution."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pm_selective.numerics.normal.bivariate import rectangles_with_densities
from pm_selective.ops.elementwise import Elementwise
from pm_selective.ops.graph import as_double, constant_value, finite_part

# Positions among the inputs, and the direction in which each bound widens the rectangle.
_X_BOUNDS, _Y_BOUNDS, _RHO = (0, 1), (2, 3), 4
_OUTWARD = (-1.0, 1.0, -1.0, 1.0)


class LogRectangle(Elementwise):
    """Four bounds and rho to the log probability, and densities on four edges and four corners."""

    kernel = rectangles_with_densities
    n_outputs = 9

    def derivatives(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[dict[int, Any]]:
        bounds, rho = [finite_part(bound) for bound in inputs[:_RHO]], inputs[_RHO]
        edges, corners = outputs[1:5], outputs[5:]
        # At a perfect correlation the corners' densities are 0, and any finite factor will do.
        precision = 1.0 / pt.switch(abs(rho) < 1.0, (1.0 - rho) * (1.0 + rho), 1.0)
        of_total = {k: _OUTWARD[k] * edges[k] for k in range(4)} | {_RHO: 0.0}
        of_edges = [{k: -bounds[k] * edges[k], _RHO: 0.0} for k in range(4)]
        of_corners = []
        for (i, j), corner in zip(product(_X_BOUNDS, _Y_BOUNDS), corners, strict=True):
            # Plackett (1954): the density's derivative in rho is its mixed one in x and y.
            of_total[_RHO] += _OUTWARD[i] * _OUTWARD[j] * corner
            slopes = {}
            for own, other in ((i, j), (j, i)):
                slopes[own] = (rho * bounds[other] - bounds[own]) * precision
                signed = _OUTWARD[other] * corner
                of_edges[own][own] -= rho * signed
                of_edges[own][other] = signed
                of_edges[own][_RHO] += signed * slopes[own]
            slopes[_RHO] = rho * precision + slopes[i] * slopes[j]
            of_corners.append({k: corner * slope for k, slope in slopes.items()})
        return [of_total, *of_edges, *of_corners]


def log_rectangle_probability(
    x_lower: Any, x_upper: Any, y_lower: Any, y_upper: Any, rho: Any
) -> TensorVariable:
    """``log P(x_lower < X < x_upper, y_lower < Y < y_upper)`` for standard normal X and Y."""
    return LogRectangle()(x_lower, x_upper, y_lower, y_upper, rho)[0]


def log_bivariate_cdf(x: Any, y: Any, rho: Any) -> TensorVariable:
    """``log P(X < x, Y < y)`` for standard normal X and Y, element by element.

    The probability has small relative error at any depth of tail, so a ratio of two is safe.

    Parameters
    ----------
    x, y : tensor_like
        The upper bounds, which may be infinite.
    rho : tensor_like
        The correlation, from -1 to 1. All three arguments broadcast.

    Returns
    -------
    TensorVariable
        In float64. It is NaN where a symbolic ``rho`` lies outside its range.

    Examples
    --------
    >>> round(float(log_bivariate_cdf(0, 0, 0.5).exp().eval()), 4)
    0.3333
    """
    rho = as_double(rho)
    if (known := constant_value(rho)) is not None and not np.all(np.abs(known) <= 1):
        raise ValueError(
            f"rho must lie between -1 and 1, got {known}. Pass a correlation, not a covariance."
        )
    return log_rectangle_probability(-np.inf, x, -np.inf, y, rho)
