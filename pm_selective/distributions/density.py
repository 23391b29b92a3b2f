"""This module builds `Selection.density`, a model of the estimates and optimization variables.

PyMC samples unconstrained values. `Regression` and `Boxed` map them to and from the coordinates of
the `Density`, ``(value - observed) / unit``: as graphs for the model, in NumPy for step methods.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from scipy import special

from pm_selective._typing import Array
from pm_selective.distributions.model import started_flat
from pm_selective.errors import UnsupportedError
from pm_selective.events.event import Event
from pm_selective.inference.table import per_estimate
from pm_selective.numerics.mcmc.log_concave import LAPLACE, LOGISTIC, NORMAL, Density
from pm_selective.numerics.mcmc.preconditioner import Preconditioner, precondition
from pm_selective.ops import log_interval_probability

# A point on a wall has no unconstrained value, so it is moved this far inside.
_SMALLEST_GAP = 1e-12


class Regression:
    """The estimates' coordinates are their regression on the variables, plus a residual.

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
    """Each variable's coordinate is ``wall + span * link(free + shift)``, for a free value.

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


class Source(NamedTuple):
    """The step methods need these parts, from which the model was made."""

    density: Density
    preconditioner: Preconditioner
    regression: Regression
    boxed: Boxed
    free: list[Any]
    potential: Any


class _DensityModel(pm.Model):
    """This model remembers its `Source`. A copy is a plain model, and does not."""

    _selective_source: Source


def _log_rows(kind: int, start: Any, stop: Any, width: Any) -> Any:
    """Build `numerics.mcmc.log_concave.log_rows` as a graph, for rows of one kind."""
    if kind == NORMAL:
        return log_interval_probability(start, stop)
    if kind == LOGISTIC:
        return -pt.softplus(start) - pt.softplus(-stop)
    if not width.any():
        return -pt.abs(start)
    # Outside the window the two exponentials are those at its nearer edge, whose sum is constant.
    tails = pt.maximum(start, 0.0), pt.maximum(-stop, 0.0)
    mass = pt.expm1(start - tails[0] + tails[1]) + pt.expm1(-stop - tails[1] + tails[0])
    return pt.log(mass / np.expm1(-width)) - tails[0] - tails[1]


def _log_density(density: Density, point: Any) -> Any:
    total = pt.dot(point, density.linear - 0.5 * pt.dot(density.precision, point))
    has_window = density.low < density.high
    for kind in (NORMAL, LAPLACE, LOGISTIC):
        for window in (False, True):
            rows = (density.kinds == kind) & (has_window == window)
            if rows.any():
                noise = density.offset[rows] + pt.dot(point, density.rows[:, rows])
                # No noise is this large, and infinite ends would turn gradients into NaN.
                low, high = np.maximum(density.low[rows], -1e6), np.minimum(density.high[rows], 1e6)
                total += _log_rows(kind, noise + low, noise + high, high - low).sum()
    return total


def _is_symbolic(beta: Any) -> bool:
    if isinstance(beta, dict):
        beta = list(beta.values())
    if isinstance(beta, list | tuple) or getattr(beta, "dtype", None) == np.dtype(object):
        return any(map(_is_symbolic, beta))
    return isinstance(beta, Variable)


def density_model(event: Event, beta: Any) -> pm.Model:
    """Build the model at the parameter ``beta``.

    "variables" holds the optimization variables, if there are any. "estimate", dims "feature", is
    a function of them and of "residual". The potential "selective" is their log density.
    """
    if _is_symbolic(beta):
        raise UnsupportedError(
            "beta must be numbers, not a random or symbolic variable. This density leaves out its "
            "normaliser, which depends on beta, so a posterior from it would ignore the selection. "
            "For a posterior use pms.SelectiveMvNormal(name, beta, event=selection.event(), ...)."
        )
    if not event.names:
        raise UnsupportedError("Nothing was selected, so there is no density.")
    parameter = event.estimate if beta is None else per_estimate(beta, event.names, "beta")
    try:
        selective = event.density()
        density = selective.of_all(parameter)
    except UnsupportedError as reason:
        raise UnsupportedError(f"density() does not support this selection: {reason}.") from None

    shape, size, count = precondition(density), len(parameter), len(selective.unit)
    observed, unit, centre = selective.box.value, selective.unit, shape.centre[size:]
    walls, spread = (density.lower[size:], density.upper[size:]), np.sqrt(shape.cov.diagonal())
    regression, boxed = (
        Regression(shape, size),
        Boxed(observed, unit, *walls, centre, spread[size:]),
    )
    with _DensityModel(coords={"feature": event.labels}, model=None) as model:
        residual, variables = started_flat(np.zeros(size)), np.empty(0)
        model.register_rv(residual, "residual", dims=("feature",))
        if count:
            model.add_coord("optimization", np.arange(count))
            sizes = started_flat(observed + unit * centre)
            model.register_rv(sizes, "variables", dims=("optimization",), default_transform=boxed)
            variables = (sizes - observed) / unit
        estimates = regression.to_coordinates(residual, variables)
        pm.Deterministic("estimate", event.estimate + event.std_error * estimates, dims="feature")
        point = pt.concatenate([estimates, variables])
        potential = pm.Potential("selective", _log_density(density, point))
    model._selective_source = Source(density, shape, regression, boxed, model.basic_RVs, potential)
    return model


def source_of(model: pm.Model, step: str) -> Source:
    """Return the source of a model from `density_model`, unless more was added to the model."""
    if not isinstance(model, _DensityModel):
        raise UnsupportedError(
            f"{step} samples only the model from selection.density(). Create it inside "
            "`with selection.density():`; for any other model, leave the step to PyMC."
        )
    source = model._selective_source
    if model.basic_RVs != source.free or model.potentials != [source.potential]:
        raise UnsupportedError(
            f"{step} would ignore the variables or potentials that were added to the model from "
            "selection.density(). Remove them, or leave the step to PyMC."
        )
    return source
