"""`adjust` adapts to a selection a model that was written with no thought of one."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import replace_vars_in_graphs
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._keywords import explains_keywords
from pm_selective.adapters.pymc import is_bambi_model, is_model, with_settings_of
from pm_selective.adapters.pymc_copies import copy_of
from pm_selective.data.estimates import Estimates
from pm_selective.distributions._effects import named_effects
from pm_selective.distributions._law import N_POINTS
from pm_selective.distributions._model_law import adjust_own
from pm_selective.distributions._observed import (
    as_transform,
    current_values,
    difference,
    record_of,
    refusing,
    response_of,
)
from pm_selective.distributions._unseen import only_unseen, unseen_dims, unseen_part
from pm_selective.distributions._winners import adjusted_estimates
from pm_selective.distributions._wrapping import seeming_effects
from pm_selective.distributions.formula import formula_rows
from pm_selective.distributions.log_likelihood import compute_log_likelihood
from pm_selective.distributions.selective import Selective, is_distribution
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.model_fit import ModelConditioning
from pm_selective.events.record import Record

_HARDLY = "so a predictor at the level of the groups is hardly adjusted"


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


def _holder(model: pm.Model, record: Record, var_name: str | None) -> TensorVariable:
    """Find the one observed variable that holds the response."""
    with refusing("adjust"):
        response = response_of(record)
    candidates = _observed(model, var_name)
    values = {rv.name: current_values(model.rvs_to_values[rv]) for rv in candidates}
    found = {name: difference(each, response) for name, each in values.items()}
    matches = [name for name, how in found.items() if how is None] or [
        name for name, each in values.items() if as_transform(record, each) is not None
    ]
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


def _wrapped(
    model: pm.Model,
    plain: Any,
    selection: Any,
    n_points: int,
    random_effects: Any,
    found: Sequence[str],
) -> TensorVariable:
    """Wrap a likelihood, with the random effects that were named, or else with those found."""
    record = record_of(selection)
    transformed = as_transform(record, current_values(model.rvs_to_values[plain]))
    wrap = partial(
        Selective._wrap, plain, selection, n_points, _in_model=True, _transformed=transformed
    )
    if random_effects is not None:
        return wrap(_effects=named_effects(model, random_effects))
    # A split by clusters keeps the groups whole, so the unseen groups are a sample of their own.
    if record.unseen_rows is not None and record.data.clusters is not None:
        return wrap()
    try:
        selective = wrap(_effects=(effects := named_effects(model, found)))
    except UnsupportedError as reason:
        selective = wrap()
        warn(f"The group effects count as fixed parameters, {_HARDLY}. {reason}")
        return selective
    if names := [rv.name for rv in seeming_effects(record, plain) if rv not in effects]:
        warn(
            f"{quoted(names)} may hold group effects. They count as fixed parameters, {_HARDLY}. "
            f"If they were drawn with the data, pass random_effects={[*found, *names]}. If there "
            "are no such effects, pass random_effects=[]."
        )
    return selective


def _observe_unseen(graph: Any, observed: TensorVariable, whole: TensorVariable) -> None:
    """Observe the unseen rows alone. What the model makes of the variable keeps all its rows."""
    (response, rows), (plain, value, *dims) = unseen_part(whole), observed.owner.inputs
    value = pt.constant(value.data[rows]) if hasattr(value, "data") else value[rows]
    unseen = only_unseen(whole)
    unseen.name = plain.name
    new = observed.owner.op(unseen, value, *dims)
    filled = pt.set_subtensor(pt.constant(response.astype(new.dtype))[rows], new)
    graph.replace(observed, filled, import_missing=True)


def adjust_pymc(
    model: pm.Model,
    selection: Any,
    var_name: str | None,
    n_points: int,
    random_effects: Any = None,
    found: Sequence[str] = (),
) -> pm.Model:
    """Copy a PyMC model, and wrap the likelihood of its response in `Selective`.

    ``found`` names the group effects that the model is known to have.
    """
    record = record_of(selection)
    if isinstance(record.conditioning, ModelConditioning):
        if random_effects is not None and len(random_effects):
            raise UnsupportedError("The model that selected has no random_effects. Leave them out.")
        return with_settings_of(model, adjust_own(model, record, var_name, n_points))
    if isinstance(record.data, Estimates):
        observed, effects = _observed(model, var_name), random_effects
        return _replaced(model, *adjusted_estimates(model, observed, record, n_points, effects))
    plain = _holder(model, record, var_name)
    if not is_distribution(plain):
        raise UnsupportedError(
            f"{plain.name!r} is not a plain PyMC distribution. Write it as one, such as pm.Normal. "
            "With pymc.dims, give that the .values of its parameters."
        )
    selective = _wrapped(model, plain, selection, n_points, random_effects, found)
    return _replaced(model, plain, selective)


def _replaced(model: pm.Model, plain: TensorVariable, selective: TensorVariable) -> pm.Model:
    """Copy the model, with another distribution for one observed variable."""
    rows = unseen_part(selective)[1]

    def replace(graph: Any, memo: dict[Any, Any]) -> None:
        (replacement,) = replace_vars_in_graphs([selective], memo)
        if rows is None:
            graph.replace(memo[plain].owner.inputs[0], replacement, import_missing=True)
        else:
            _observe_unseen(graph, memo[plain], replacement)

    adjusted = copy_of(model, replace)
    if rows is not None:
        dims = model.named_vars_to_dims.get(plain.name)
        adjusted.named_vars_to_dims[plain.name] = unseen_dims(adjusted, plain.name, dims, rows)
    return with_settings_of(model, adjusted)


@explains_keywords
def adjust(
    model: Any,
    selection: Any,
    *,
    var_name: str | None = None,
    random_effects: Sequence[str] | None = None,
    n_points: int = N_POINTS,
) -> Any:
    """Return a new model, whose likelihood is that of the response given the selection.

    It finds the observed variable that holds ``selection.response``, and wraps its distribution in
    `Selective`. ``model`` itself is untouched: sample the new one, and give that posterior to the
    old one to predict new rows. After `winners` it takes a normal model of the winners' estimates,
    ``selection.event().estimate``.

    Where only the unseen rows of a `Split` count, the new variable holds those alone, under their
    own labels, and may be a monotone transform of the response.

    After ``lasso(model, "beta")`` it takes that model, or one with the same likelihood on the
    selected features. The unselected coefficients become 0, and an approximate adjustment is added
    as a potential. Predictive draws are then ordinary ones: new responses, which no selection saw.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        A Bambi model comes back as one whose ``fit`` is adjusted, and whose ``predict`` is the
        ordinary one.
    selection : Selection
    var_name : str, optional
        The variable to wrap, if several hold the response. After the lasso on a model, the
        coefficients, if they now have another name.
    random_effects : list of str, optional
        The normal variables that were drawn with the data, such as group intercepts and slopes.
        They are still sampled, but the probability of the selection is averaged over them. That is
        exact for a normal response, and approximate for counts. Bambi's group terms are found
        without it. ``[]`` says that there are none.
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
    if is_model(model):
        return adjust_pymc(model, selection, var_name, n_points, random_effects)
    if is_bambi_model(model):
        from pm_selective.adapters.bambi import AdjustedModel

        def of_built(built: pm.Model, found: Sequence[str]) -> pm.Model:
            return adjust_pymc(built, selection, var_name, n_points, random_effects, found)

        new_rows = partial(formula_rows, record_of(selection))
        return AdjustedModel(model, of_built, new_rows, compute_log_likelihood)
    raise TypeError(
        f"model must be a pymc.Model or a bambi.Model, got {type(model).__name__}. The call is "
        "pms.adjust(model, selection)."
    )
