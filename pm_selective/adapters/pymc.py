"""This module holds the private names of PyMC and PyTensor, and what differs by version.

No other module spells such a name, and ``tests/adapters/test_pymc_names.py`` fails if one moves.
"""

import sys
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.model.transform import optimization
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Erf, Erfc, Sigmoid, Sub

# Each is a decorator that registers a function for a class of Ops.
register_logp = _logprob.register
register_support_point = _support_point.register
register_resize = _change_dist_size.register
register_default_transform = _default_transform.register
register_vectorize = _vectorize_node.register

ADJUSTED = "Adjusted for a selection. For LOO, call pms.compute_log_likelihood."


class Labelled:
    """A random variable's Op inherits this to appear as ``label`` when a model is printed."""

    label: str

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.label, f"\\operatorname{{{self.label}}}"


def name_of(dist: Any) -> str:
    """Return the name under which the user wrote this distribution.

    PyMC builds some of them from others, and prints those.
    """
    op = dist.owner.op
    name = getattr(op, "_print_name", (type(op).__name__,))[0]
    inner = [each for each in dist.owner.inputs if each.owner and each.name is None]
    parts = [
        name_of(each)
        for each in inner
        if isinstance(each.owner.op, MeasurableOp) and hasattr(each, "ndim")
    ]
    if name in ("Mixture", "Hurdle") and parts[:1] == ["DiracDelta"] and len(parts) == 2:
        base = parts[1].removeprefix("Truncated")
        return f"{'Hurdle' if name == 'Hurdle' or base != parts[1] else 'ZeroInflated'}{base}"
    if name == "Mixture" and set(parts) == {"Normal"}:
        return "NormalMixture"
    if name == "Censored" and parts:
        return f"Censored {parts[0]}"
    if name == "Categorical":
        steps = {type(getattr(v.owner.op, "scalar_op", None)) for v in ancestors(inner) if v.owner}
        if Sub in steps and steps & {Sigmoid, Erfc, Erf}:
            return "OrderedLogistic" if Sigmoid in steps else "OrderedProbit"
    return name


def is_model(model: Any) -> bool:
    """Tell whether this is a PyMC model. A frozen one shares only a base class with the others."""
    return isinstance(model, getattr(pm.model.core, "BaseModel", pm.Model))


def is_bambi_model(model: Any) -> bool:
    """Tell whether this is a Bambi model, without importing Bambi."""
    return (bambi := sys.modules.get("bambi")) is not None and isinstance(model, bambi.Model)


class _AdjustedModel(pm.Model):
    """This model says what it is when printed, where PyMC's gives only its address."""

    def __repr__(self) -> str:
        return f"{self.str_repr()}\n{ADJUSTED}"


def with_settings_of(model: Any, copy: pm.Model) -> Any:
    """Give an adjusted copy what PyMC's copying drops: the name, the checks, and being frozen."""
    if isinstance(model, pm.Model):
        copy.__class__ = _AdjustedModel
    else:
        copy = optimization.freeze_model(copy)
    copy.name, copy.check_bounds = model.name, model.check_bounds
    return copy


def set_group(idata: Any, name: str, dataset: Any) -> None:
    """Add or replace a group of a sampler's result, whose class differs between PyMC 5 and 6."""
    if not hasattr(idata, "add_groups"):
        idata[name] = dataset
    elif name in idata:
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


class StatefulStep(BlockedStep):
    """PyMC saves and restores the attributes of this step method that ``state_type`` lists."""

    state_type: type

    @property
    def _state_class(self) -> type:
        return self.state_type


class WithoutStarts:
    """This view of a model hides its starting values, as PyMC copies no model that has any."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        self.rvs_to_initial_values: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)


class PortableOp(Op):
    """An Op that defines ``pullback`` and ``output_shapes`` works in PyTensor 2 and 3 alike."""

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        """Return the symbolic shape of each output."""
        raise NotImplementedError

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """The shapes come last; only PyTensor 2 passes the graph before the node."""
        return self.output_shapes(arguments[-1])

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            """Call ``pullback``, which has this name in PyTensor 2."""
            return self.pullback(inputs, outputs, cotangents)
