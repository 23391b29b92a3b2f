"""Copies of a PyMC model, and changes to such a copy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import replace_vars_in_graphs
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Indices
from pm_selective.adapters.pymc import WithoutStarts


def copy_of(model: pm.Model, edit: Callable[[Any, Any], None] | None = None) -> pm.Model:
    """Copy a model with its starting values. ``edit`` gets its graph, and each variable's copy."""
    # PyMC copies no model that has starting values, so they are carried over by hand.
    graph, memo = fgraph_from_model(WithoutStarts(model), inlined_views=True)
    if edit is not None:
        edit(graph, memo)
    copy = model_from_fgraph(graph, mutate_fgraph=True)
    places = {rv.name: place for place, rv in enumerate(model.free_RVs)}
    copy.free_RVs.sort(key=lambda rv: places[rv.name])
    named = {variable: copy[name] for name, variable in model.named_vars.items()}
    for rv, start in model.rvs_to_initial_values.items():
        if isinstance(start, TensorVariable):
            (start,) = replace_vars_in_graphs([start], named)
        copy.rvs_to_initial_values[copy[rv.name]] = start
    return copy


def _free_entries(
    model: pm.Model, rv: TensorVariable, shape: tuple[int, ...], entries: Indices
) -> TensorVariable:
    """Put a new free variable in the place of this one, and return these entries of it.

    Where the prior's entries are independent and unbounded, the new variable has no others.
    """
    op, transform = rv.owner.op, model.rvs_to_transforms.pop(rv)
    start = model.rvs_to_initial_values.pop(rv)
    del model.values_to_rvs[model.rvs_to_values.pop(rv)]
    model.free_RVs.remove(rv)
    if not len(entries):
        return pt.zeros(0, rv.dtype)
    is_plain = isinstance(op, RandomVariable) and not op.ndim_supp and not any(op.ndims_params)
    if not is_plain or transform is not None:
        whole = rv.owner.clone().outputs[rv.index]
        model.register_rv(whole, f"{rv.name}_all", default_transform=transform, initval=start)
        return whole.ravel()[entries]
    parameters = [
        pt.broadcast_to(each, shape).ravel()[entries] for each in op.dist_params(rv.owner)
    ]
    part = op.make_node(pytensor.shared(np.random.default_rng()), (len(entries),), *parameters)
    if isinstance(start, TensorVariable):
        start = pt.broadcast_to(start, shape).ravel()[entries]
    elif not (start is None or isinstance(start, str)):
        start = np.broadcast_to(start, shape).ravel()[entries]
    return model.register_rv(
        part.default_output(), f"{rv.name}_selected", default_transform=None, initval=start
    )


def with_zeros(
    model: pm.Model, variable: TensorVariable, shape: tuple[int, ...], entries: Indices
) -> TensorVariable:
    """Change a copied model, so that this variable is 0 outside these entries, and return it."""
    if len(entries) == (size := int(np.prod(shape))):
        return variable
    name, nodes = variable.name, {each.owner for each in ancestors(model.named_vars.values())}
    dims = model.named_vars_to_dims.pop(name, None)
    del model.named_vars[name]
    if variable in model.free_RVs:
        values = _free_entries(model, variable, shape, entries)
    else:
        model.deterministics.remove(variable)
        values, variable.name = variable.ravel()[entries], None
    filled = pt.zeros(size, variable.dtype)[entries].set(values).reshape(shape)
    new = pm.Deterministic(name, variable.type.filter_variable(filled), model=model, dims=dims)
    for node in nodes - {None}:
        node.inputs[:] = [new if each is variable else each for each in node.inputs]
    return new
