"""This module builds `Selection.model` from a flat prior and the selective likelihood."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.logprob.transforms import Transform
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import register_support_point
from pm_selective.distributions.mv_normal import SelectiveMvNormal
from pm_selective.events.build import build_event
from pm_selective.events.event import SelectionEvent
from pm_selective.events.record import Record


class _StartedFlatRV(FlatRV):
    """This is ``pm.Flat`` with its own support point, at which samplers start.

    An ``initval`` would do the same, but PyMC then refuses to copy the model, as ``pm.do`` and
    ``pm.compute_log_likelihood`` must.
    """

    __props__ = (*FlatRV.__props__, "start")

    def __init__(self, start: tuple[float, ...], **properties: Any) -> None:
        super().__init__(**properties)
        self.start = start


@register_support_point(_StartedFlatRV)
def _start(op: _StartedFlatRV, rv: TensorVariable, rng: Any, size: Any) -> TensorVariable:
    return pt.full(size, np.array(op.start, dtype=rv.dtype))


def started_flat(start: Array) -> TensorVariable:
    """Return an unnamed flat vector that starts here. It is double, as are the kernels."""
    inputs = pm.Flat.dist(size=len(start)).owner.inputs
    return (
        _StartedFlatRV(tuple(start.tolist()), dtype="float64").make_node(*inputs).default_output()
    )


class _Standardized(Transform):
    """This transform lets a sampler or optimizer work in standard errors from the estimate."""

    name = "standardized"
    ndim_supp = 0

    def __init__(self, centre: Array, scale: Array) -> None:
        self.centre, self.scale = centre, scale

    def forward(self, value: Any, *inputs: Any) -> Any:
        return (value - self.centre) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.centre + self.scale * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.zeros_like(value) + np.log(self.scale)


class _FlatModel(pm.Model):
    """This model gives ``pm.find_hessian`` in the data's units, though "beta" is standardized."""

    def compile_d2logp(self, vars: Any = None, *arguments: Any, **keywords: Any) -> Any:
        hessian = super().compile_d2logp(vars, *arguments, **keywords)
        vars = [vars] if isinstance(vars, TensorVariable) else vars
        chosen = self.continuous_value_vars if vars is None else vars

        def in_units(point: dict[str, Array]) -> Array:
            units: list[float] = []
            for variable in chosen:
                rv = self.values_to_rvs.get(variable, variable)
                transform, value = self.rvs_to_transforms[rv], point[self.rvs_to_values[rv].name]
                is_ours = isinstance(transform, _Standardized)
                units.extend(transform.scale if is_ours else np.ones(np.size(value)))
            return hessian(point) / np.outer(units, units)

        return in_units


def _suits_defaults(std_error: Array) -> bool:
    """Tell whether the scales are alike and near 1, as PyMC's jitter and tolerances assume."""
    least, most = std_error.min(), std_error.max()
    return bool(least > 1e-3 and most < min(200.0, 50 * least))


def flat_model(record: Record, target: Any, normalizer: str) -> pm.Model:
    """Give "beta" a flat prior that starts at the estimate, and observe that as "estimate"."""
    event = build_event(record, target)
    estimate, std_error = event.estimate, event.std_error
    with _FlatModel(coords={"feature": event.labels}, model=None) as model:
        beta = started_flat(estimate)
        likelihood = SelectiveMvNormal.dist(
            beta, SelectionEvent._of(event), normalizer=normalizer, _in_model=True
        )
        transform = None if _suits_defaults(std_error) else _Standardized(estimate, std_error)
        model.register_rv(beta, "beta", dims=("feature",), default_transform=transform)
        model.register_rv(likelihood, "estimate", observed=pt.constant(estimate), dims=("feature",))
    return model
