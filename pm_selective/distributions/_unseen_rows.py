"""Any distribution with independent rows, on those that no selector saw."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    change_dist_size,
    rv_size_is_none,
    to_tuple,
)
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.distributions._law import as_vectors, log_indicator, model_logp
from pm_selective.distributions._new_rows import SameRows, data_behind, with_length
from pm_selective.distributions._observed import checked_logp


class UnseenRowsRV(SymbolicRandomVariable):
    """The ``unseen`` rows of a distribution, with the others as ``observed``."""

    _print_name = ("Selective", "\\operatorname{Selective}")
    observed: Array
    unseen: Indices


def _resized(dist: TensorVariable, batch: Any, length: int) -> TensorVariable:
    """One entry a row. Where the parameters tell the rows, new data can reach the check."""
    node = dist.owner
    if batch is None and isinstance(node.op, RandomVariable):
        parameters = node.op.dist_params(node)
        free = node.op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters)
        if (rows := free.default_output()).ndim and not rows.type.broadcastable[-1]:
            return rows
    leading = tuple(dist.shape)[:-1] if batch is None else tuple(batch)
    return change_dist_size(dist, (*leading, length))


def _wrapped(dist: TensorVariable, data: Any, observed: Array, unseen: Indices) -> TensorVariable:
    length, inner = len(observed), [each.type() for each in (dist, *data)]
    rows = SameRows(length)(*inner) if data else with_length(inner[0], length)
    draws = pt.switch(np.isin(np.arange(length), unseen), rows, observed.astype(dist.dtype))
    op = UnseenRowsRV(inputs=inner, outputs=[draws], ndim_supp=1)
    op.observed, op.unseen = observed, unseen
    return op(dist, *data)


def on_unseen_rows(
    dist: TensorVariable, observed: Array, unseen: Indices, batch: Any = None
) -> TensorVariable:
    """The random variable; ``batch`` gives its leading axes."""
    if dist.ndim and dist.type.shape[-1] not in (None, 1, len(observed)):
        raise ValueError(
            f"dist has shape {dist.type.shape}, but its last axis must have {len(observed)} "
            "entries, one for each row of the response, seen or not."
        )
    if dist.dtype.startswith("int") and np.any(observed % 1):
        raise ValueError("dist is discrete, and the response does not hold whole numbers.")
    batch = None if batch is None or len(batch) == 0 else batch
    data = data_behind(dist.owner.inputs)
    return _wrapped(_resized(dist, batch, len(observed)), data, observed, unseen)


@_change_dist_size.register(UnseenRowsRV)
def _change_size(op: UnseenRowsRV, rv: TensorVariable, new_size: Any, expand: bool = False) -> Any:
    dist, *data = rv.owner.inputs
    kept = tuple(dist.shape)[:-1] if expand else ()
    batch = () if rv_size_is_none(new_size) else tuple(to_tuple(new_size))
    dist = change_dist_size(dist, (*batch, *kept, len(op.observed)))
    return _wrapped(dist, data, op.observed, op.unseen)


@_support_point.register(UnseenRowsRV)
def _observed_point(op: UnseenRowsRV, rv: TensorVariable, *_: Any) -> TensorVariable:
    return pt.full(rv.shape, op.observed.astype(rv.dtype))


@_logprob.register(UnseenRowsRV)
def _logp(op: UnseenRowsRV, values: Any, dist: TensorVariable, *_: Any, **__: Any) -> Any:
    seen = np.setdiff1d(np.arange(len(op.observed)), op.unseen)

    def logp(value: TensorVariable) -> TensorVariable:
        value = as_vectors(value, len(op.observed), "The value", "row of the response")
        same = pt.eq(value.astype(dist.dtype), op.observed.astype(dist.dtype))[..., seen]
        terms = pm.logp(dist, value.astype(dist.dtype), warn_rvs=False)[..., op.unseen]
        return terms + log_indicator(same)[..., None]

    def observed_logp(value: TensorVariable, logp: Any) -> TensorVariable:
        return checked_logp(value, op.observed, logp)

    return model_logp(values[0], logp, observed_logp, is_pointwise=True)
