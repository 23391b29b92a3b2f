"""The unconstrained values that PyMC samples in `Selection.density`.

They map to and from the coordinates of the `Density`, which are ``(value - observed) / unit``:
as graphs for the model, and in NumPy for the step methods.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import special

from pm_selective._typing import Array
from pm_selective.numerics.mcmc.preconditioner import Preconditioner

# A point on a wall has no unconstrained value, so it is moved this far inside.
_SMALLEST_GAP = 1e-12


class Regression:
    """For the estimates: the coordinates are their regression on the variables, plus a residual.

    The two are tied closely when there is little noise. The residual is about standard normal,
    and about independent of the variables.
    """

    def __init__(self, preconditioner: Preconditioner, size: int) -> None:
        t, o, cov = slice(size), slice(size, None), preconditioner.cov
        self.slopes = np.linalg.solve(cov[o, o], cov[o, t])
        self.intercept = preconditioner.centre[t] - preconditioner.centre[o] @ self.slopes
        self.factor = np.linalg.cholesky(cov[t, t] - cov[t, o] @ self.slopes).T
        self.inverse = np.linalg.inv(self.factor)

    def to_coordinates(self, residual: Any, variables: Any) -> Any:
        fitted = self.intercept + variables @ self.slopes if len(self.slopes) else self.intercept
        return residual @ self.factor + fitted

    def to_residual(self, estimates: Array, variables: Array) -> Array:
        return (estimates - self.intercept - variables @ self.slopes) @ self.inverse


class Boxed(Transform):
    """For the variables: the coordinates are ``wall + span * link(free + shift)``, each on its own.

    The link is the identity without walls, and the logistic function between two. Beside one wall
    it is the softplus, which, unlike the exponential, leaves correlations linear away from it.
    """

    name = "boxed"
    ndim_supp = 0

    def __init__(
        self, observed: Array, unit: Array, lower: Array, upper: Array, centre: Array, spread: Array
    ) -> None:
        self.observed, self.unit = observed, unit
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self.one, self.two = has_lower ^ has_upper, has_lower & has_upper
        self.wall = np.where(has_lower, lower, np.where(has_upper, upper, centre))
        self.span = np.where(self.two, upper - lower, np.where(has_lower, spread, -spread))
        # Far-apart walls would make a unit of the free value many standard deviations.
        slope = (centre - self.wall) * (1 - (centre - self.wall) / self.span)
        self.rate = np.divide(spread, slope, out=np.ones(len(unit)), where=self.two)
        self.shift = self._unlink(centre)

    def _unlink(self, coordinates: Array) -> Array:
        linked = (coordinates - self.wall) / self.span
        gap = np.clip(linked, _SMALLEST_GAP, np.where(self.two, 1 - _SMALLEST_GAP, np.inf))
        rest = np.where(self.two, -np.log1p(-gap * self.two), np.log(-np.expm1(-gap)))
        return np.where(self.one, gap + rest, np.where(self.two, np.log(gap) + rest, linked))

    def to_free(self, coordinates: Array) -> Array:
        return (self._unlink(coordinates) - self.shift) / self.rate

    def to_coordinates(self, free: Array) -> Array:
        x = self.shift + self.rate * free
        linked = np.where(self.one, np.logaddexp(0.0, x), np.where(self.two, special.expit(x), x))
        return self.wall + self.span * linked

    def _by_walls(self, none: Any, one: Any, two: Any) -> Any:
        for mask, value in ((self.one, one), (self.two, two)):
            if mask.any():
                none = value if mask.all() else pt.switch(mask, value, none)
        return none

    def forward(self, value: Any, *inputs: Any) -> Any:
        gap = ((pt.as_tensor(value) - self.observed) / self.unit - self.wall) / self.span
        x = self._by_walls(gap, gap + pt.log1mexp(-gap), pt.log(gap) - pt.log1p(-gap))
        return (x - self.shift) / self.rate

    def backward(self, value: Any, *inputs: Any) -> Any:
        x = self.shift + self.rate * pt.as_tensor(value)
        linked = self._by_walls(x, pt.softplus(x), pt.sigmoid(x))
        return self.observed + self.unit * self.wall + self.unit * self.span * linked

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        x = self.shift + self.rate * pt.as_tensor(value)
        slope = self._by_walls(
            pt.zeros_like(x), -pt.softplus(-x), -pt.softplus(-x) - pt.softplus(x)
        )
        return slope + np.log(np.abs(self.unit * self.span * self.rate))
