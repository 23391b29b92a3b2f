"""`adjust` adapts to a selection a model that was written with no thought of one."""

import sys
from typing import Any

import pymc as pm
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pymc.pytensorf import replace_vars_in_graphs
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array
from pm_selective.adapters.pymc import WithoutStarts
from pm_selective.data.estimates import Estimates
from pm_selective.distributions._law import N_POINTS
from pm_selective.distributions._observed import (
    current_values,
    difference,
    record_of,
    refusing,
    response_of,
)
from pm_selective.distributions._winners import adjusted_estimates
from pm_selective.distributions.selective import Selective, is_distribution
from pm_selective.errors import UnsupportedError, quoted


def _observed(model: pm.Model, var_name: str | None) -> list[TensorVariable]:
    """List the observed variables that may hold what the selection saw."""
    names = None if var_name is None else (var_name, model.name_for(var_name))
    candidates = [rv for rv in model.observed_RVs if names is None or rv.name in names]
    if not candidates:
        raise ValueError(
            f"The model has no observed variable{'' if var_name is None else f' {var_name!r}'}. "
            "Give its likelihood observed=selection.response."
        )
    for rv in candidates:
        if isinstance(rv.owner.op, MinibatchRandomVariable):
            raise UnsupportedError(
                f"{rv.name!r} is observed in minibatches, and a selection ties all rows together. "
                "Observe the whole response, without total_size."
            )
    return candidates


def _holder(model: pm.Model, response: Array, candidates: list[TensorVariable]) -> TensorVariable:
    """Find the one observed variable that holds the response."""
    found = {
        rv.name: difference(current_values(model.rvs_to_values[rv]), response) for rv in candidates
    }
    matches = [name for name, how in found.items() if how is None]
    if len(matches) > 1:
        raise ValueError(
            f"Several observed variables hold the selection's response: {quoted(matches)}. Name "
            "the one to adjust with var_name=."
        )
    if not matches:
        reasons = "; ".join(f"for {name!r}, {how}" for name, how in found.items())
        raise ValueError(
            f"No observed variable holds the response that the selection saw: {reasons}. Observe "
            "selection.response: the same order and units, not centred, and without the rows that "
            "were dropped."
        )
    return model[matches[0]]


def adjust_pymc(model: pm.Model, selection: Any, var_name: str | None, n_points: int) -> pm.Model:
    """Copy a PyMC model, and wrap the likelihood of its response in `Selective`."""
    record = record_of(selection)
    if isinstance(record.data, Estimates):
        observed = _observed(model, var_name)
        return _replaced(model, *adjusted_estimates(model, observed, record, n_points))
    with refusing("adjust"):
        response = response_of(record)
    plain = _holder(model, response, _observed(model, var_name))
    if not is_distribution(plain):
        raise UnsupportedError(
            f"{plain.name!r} is not a plain PyMC distribution. Write it as one, such as pm.Normal. "
            "With pymc.dims, give that the .values of its parameters."
        )
    return _replaced(model, plain, Selective._wrap(plain, selection, n_points, _in_model=True))


def _replaced(model: pm.Model, plain: TensorVariable, selective: TensorVariable) -> pm.Model:
    """Copy the model, with another distribution for one observed variable."""
    # PyMC copies no model that has starting values, so they are carried over by hand.
    graph, memo = fgraph_from_model(WithoutStarts(model), inlined_views=True)
    (replacement,) = replace_vars_in_graphs([selective], memo)
    graph.replace(memo[plain].owner.inputs[0], replacement, import_missing=True)
    adjusted = model_from_fgraph(graph, mutate_fgraph=True)
    places = {rv.name: place for place, rv in enumerate(model.free_RVs)}
    adjusted.free_RVs.sort(key=lambda rv: places[rv.name])
    named = {variable: adjusted[name] for name, variable in model.named_vars.items()}
    for rv, start in model.rvs_to_initial_values.items():
        if isinstance(start, TensorVariable):
            (start,) = replace_vars_in_graphs([start], named)
        adjusted.rvs_to_initial_values[adjusted[rv.name]] = start
    return adjusted


@explains_keywords
def adjust(
    model: Any, selection: Any, *, var_name: str | None = None, n_points: int = N_POINTS
) -> Any:
    """Return a new model, whose likelihood is that of the response given the selection.

    It finds the observed variable that holds ``selection.response``, and wraps its distribution in
    `Selective`. ``model`` itself is untouched: sample the new one, and give that posterior to the
    old one to predict new rows. After `winners` it takes a normal model of the winners' estimates,
    ``selection.event().estimate``.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        A Bambi model comes back as one whose ``fit`` is adjusted, and whose ``predict`` is the
        ordinary one.
    selection : Selection
    var_name : str, optional
        The variable to wrap, if several hold the response.
    n_points : int, default 128
        As for `Selective`.

    Raises
    ------
    ValueError
        If no observed variable holds the response, or several do.
    UnsupportedError
        If its distribution has no density given this selection. It names what works instead.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pm_selective as pms
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 5))
    >>> y = (X[:, 0] + rng.logistic(size=200) > 0).astype(int)
    >>> selection = pms.lasso(X, y, family="binomial", random_seed=1)
    >>> with pm.Model(coords=selection.coords) as model:
    ...     beta = pm.Normal("beta", dims="feature")
    ...     _ = pm.Bernoulli("y", logit_p=selection.design.to_numpy() @ beta, observed=y)
    >>> adjusted = pms.adjust(model, selection)
    """
    if isinstance(model, pm.Model):
        return adjust_pymc(model, selection, var_name, n_points)
    if (bambi := sys.modules.get("bambi")) is not None and isinstance(model, bambi.Model):
        from pm_selective.adapters.bambi import AdjustedModel

        return AdjustedModel(model, lambda built: adjust_pymc(built, selection, var_name, n_points))
    raise TypeError(
        f"model must be a pymc.Model or a bambi.Model, got {type(model).__name__}. The call is "
        "pms.adjust(model, selection)."
    )
