"""After a split, a distribution holds on the rows that the selection did not see."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none, to_tuple
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.adapters.pymc import (
    Labelled,
    register_logp,
    register_resize,
    register_support_point,
)
from pm_selective.distributions._joint import marked_joint
from pm_selective.distributions._law import LawRV, as_vectors, log_indicator
from pm_selective.distributions._new_rows import SameRows, with_length
from pm_selective.distributions._observed import checked_logp, current_values
from pm_selective.ops.graph import as_double, is_data


class UnseenRowsRV(Labelled, SymbolicRandomVariable):
    """This Op draws the ``unseen`` rows of any distribution, and keeps the rest as observed.

    ``in_model`` means what it does for a `LawRV`.
    """

    label = "Selective"
    observed: Array
    unseen: Indices
    in_model: bool


def resized(dist: TensorVariable, batch: Any, length: int) -> TensorVariable:
    """Give ``dist`` one entry a row. If its parameters set that length, they go on doing so.

    New data of another length then reach `SameRows`, which explains what is wrong.
    """
    node = dist.owner
    batch = None if batch is None or len(batch) == 0 else batch
    if batch is None and isinstance(node.op, RandomVariable):
        parameters = node.op.dist_params(node)
        free = node.op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters)
        if (rows := free.default_output()).ndim and not rows.type.broadcastable[-1]:
            return rows
    leading = tuple(dist.shape)[:-1] if batch is None else tuple(batch)
    return change_dist_size(dist, (*leading, length))


def on_unseen_rows(
    dist: TensorVariable, data: Any, observed: Array, unseen: Indices, in_model: bool
) -> TensorVariable:
    length, inner = len(observed), [each.type() for each in (dist, *data)]
    rows = SameRows(length)(*inner) if data else with_length(inner[0], length)
    draws = pt.switch(np.isin(np.arange(length), unseen), rows, observed.astype(dist.dtype))
    op = UnseenRowsRV(inputs=inner, outputs=[draws], ndim_supp=1)
    op.observed, op.unseen, op.in_model = observed, unseen, in_model
    return op(dist, *data)


@register_resize(UnseenRowsRV)
def _change_size(op: UnseenRowsRV, rv: TensorVariable, new_size: Any, expand: bool = False) -> Any:
    dist, *data = rv.owner.inputs
    kept = tuple(dist.shape)[:-1] if expand else ()
    is_given = isinstance(new_size, tuple) or not rv_size_is_none(new_size)
    batch = tuple(to_tuple(new_size)) if is_given else ()
    dist = change_dist_size(dist, (*batch, *kept, len(op.observed)))
    return on_unseen_rows(dist, data, op.observed, op.unseen, op.in_model)


@register_support_point(UnseenRowsRV)
def _observed_point(op: UnseenRowsRV, rv: TensorVariable, *_: Any) -> TensorVariable:
    return pt.full(rv.shape, op.observed.astype(rv.dtype))


@register_logp(UnseenRowsRV)
def _logp(op: UnseenRowsRV, values: Any, dist: TensorVariable, *_: Any, **__: Any) -> Any:
    seen = np.setdiff1d(np.arange(len(op.observed)), op.unseen)

    def logp(value: TensorVariable) -> TensorVariable:
        value = as_vectors(value, len(op.observed), "The value", "row of the response")
        same = pt.eq(value.astype(dist.dtype), op.observed.astype(dist.dtype))[..., seen]
        terms = pm.logp(dist, value.astype(dist.dtype), warn_rvs=False)[..., op.unseen]
        return terms + log_indicator(same)[..., None]

    (value,) = values
    is_observed = op.in_model and is_data(value)
    terms = as_double(checked_logp(value, op.observed, logp) if is_observed else logp(value))
    return terms if op.in_model else terms.sum(axis=-1)


def unseen_part(whole: TensorVariable) -> tuple[Any, Indices | None]:
    """Return a selective variable's response, and its unseen rows if it holds the others fixed."""
    op = whole.owner.op
    if isinstance(op, UnseenRowsRV):
        return op.observed, op.unseen
    return (op.law.observed, op.law.rows) if isinstance(op, LawRV) else (None, None)


class OnlyUnseenRV(Labelled, SymbolicRandomVariable):
    """This Op leaves the seen rows out of a selective variable, so that no check counts them.

    Its length is not declared, because its log density also takes the whole response.
    """

    label = "SelectiveUnseen"


def only_unseen(whole: TensorVariable) -> TensorVariable:
    """Return the variable of the unseen rows alone."""
    inner, rows = whole.type(), pt.lvector()
    op = OnlyUnseenRV(inputs=[inner, rows], outputs=[inner[..., rows]], ndim_supp=1)
    return op(whole, np.asarray(unseen_part(whole)[1], np.int64))


@register_logp(OnlyUnseenRV)
def _only_logp(op: OnlyUnseenRV, values: Any, whole: TensorVariable, *_: Any, **__: Any) -> Any:
    (value,), (response, rows) = values, unseen_part(whole)

    def logp(value: TensorVariable) -> TensorVariable:
        return pm.logp(whole, value, warn_rvs=False)

    if not is_data(value):
        return logp(pt.set_subtensor(pt.constant(response)[rows], value))
    if current_values(value).shape == response.shape:
        return logp(value)
    terms = checked_logp(value, response[rows], lambda _: logp(pt.constant(response)))
    return terms if terms.ndim else marked_joint(terms)


def unseen_dims(model: pm.Model, name: str, dims: Any, rows: Indices) -> tuple[str]:
    """Give the model a dimension with the labels of the unseen rows, and return its name."""
    (dim,) = (dims,) if isinstance(dims, str) else dims or (None,)
    labels = model.coords.get(dim)
    unseen = f"{name}_dim_0" if dim is None else f"{dim}_unseen"
    model.add_coord(unseen, rows.tolist() if labels is None else [labels[row] for row in rows])
    return (unseen,)
