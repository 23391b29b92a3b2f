"""The model behind `Selection.density`: the estimates and the optimization variables."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pm_selective.distributions._coordinates import Boxed, Regression
from pm_selective.distributions.model import started_flat
from pm_selective.errors import UnsupportedError
from pm_selective.events.event import Event
from pm_selective.inference.table import per_estimate
from pm_selective.numerics.mcmc.log_concave import LAPLACE, LOGISTIC, NORMAL, Density
from pm_selective.numerics.mcmc.preconditioner import Preconditioner, precondition
from pm_selective.ops import log_interval_probability


class Source(NamedTuple):
    """What a model was made from, for the step methods."""

    density: Density
    preconditioner: Preconditioner
    regression: Regression
    boxed: Boxed
    free: list[Any]
    potential: Any


def _log_rows(kind: int, start: Any, stop: Any, width: Any) -> Any:
    """`numerics.mcmc.log_concave.log_rows` as a graph, for rows of one kind."""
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
    """The model at the parameter ``beta``.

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
    with pm.Model(coords={"feature": event.labels}, model=None) as model:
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
    """The source of a model from `density_model`, if nothing added changes its distribution."""
    source = getattr(model, "_selective_source", None)
    if source is None:
        raise UnsupportedError(
            f"{step} samples only the model from selection.density(). Create it inside "
            "`with selection.density():`; for any other model, leave the step to PyMC."
        )
    if model.basic_RVs != source.free or model.potentials != [source.potential]:
        raise UnsupportedError(
            f"{step} would ignore the variables or potentials that were added to the model from "
            "selection.density(). Remove them, or leave the step to PyMC."
        )
    return source
