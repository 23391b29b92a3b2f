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
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node

# Each is a decorator that registers a function for a class of Ops.
register_logp = _logprob.register
register_support_point = _support_point.register
register_resize = _change_dist_size.register
register_default_transform = _default_transform.register
register_vectorize = _vectorize_node.register


class Labelled:
    """A random variable's Op inherits this to appear as ``label`` when a model is printed."""

    label: str

    @property
    def _print_name(self) -> tuple[str, str]:
        return self.label, f"\\operatorname{{{self.label}}}"


def name_of(dist: Any) -> str:
    """Return the name under which PyMC prints this distribution."""
    op = dist.owner.op
    return getattr(op, "_print_name", (type(op).__name__,))[0]


def is_model(model: Any) -> bool:
    """Tell whether this is a PyMC model. A frozen one shares only a base class with the others."""
    return isinstance(model, getattr(pm.model.core, "BaseModel", pm.Model))


def is_bambi_model(model: Any) -> bool:
    """Tell whether this is a Bambi model, without importing Bambi."""
    return (bambi := sys.modules.get("bambi")) is not None and isinstance(model, bambi.Model)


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
