"""What `adjust` makes of a model of the estimates that `winners` reported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import name_of
from pm_selective.distributions._effects import named_effects
from pm_selective.distributions._observed import current_values, refusing
from pm_selective.distributions._priors import shape_of
from pm_selective.distributions.mv_normal import SelectiveMvNormal
from pm_selective.distributions.soft_truncated import SoftTruncatedNormal
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.build import build_event
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.event import Event, SelectionEvent
from pm_selective.events.record import Record
from pm_selective.ops.graph import is_data

_ROUTES = (
    "If the effects have an exchangeable prior and all the candidates are at hand, fit the "
    "ordinary hierarchy to them all: it needs no adjustment, and has the best point estimates. "
    "With only the winners, integrate the effects out, as in pm.Normal(name, mean, "
    "pm.math.sqrt(spread**2 + std_errors**2), observed=selection.event().estimate), and adjust that"
)


def _holds(model: pm.Model, rv: TensorVariable, estimate: Array, std_error: Array) -> bool:
    values = np.atleast_1d(current_values(model.rvs_to_values[rv]))
    return values.shape == estimate.shape and bool(
        np.all(abs(values - estimate) <= 1e-3 * std_error)
    )


def _holder(
    model: pm.Model, observed: Sequence[TensorVariable], record: Record
) -> tuple[TensorVariable, Event]:
    """Find the variable that holds the winners' pooled or first estimates, and their event."""
    data = record.data
    stages = [record] + [replace(record, data=replace(data, follow_up=None))] * bool(data.follow_up)
    for event in (
        build_event(stage, target) for stage in stages for target in ("selected", "full")
    ):
        found = [rv for rv in observed if _holds(model, rv, event.estimate, event.std_error)]
        if len(found) > 1:
            raise ValueError(
                f"Several observed variables hold the winners' estimates: "
                f"{quoted([rv.name for rv in found])}. Name the one to adjust with var_name=."
            )
        if found:
            return found[0], event
    if any(_holds(model, rv, data.values, data.std_errors) for rv in observed):
        raise UnsupportedError(
            "This model observes all the candidates. If their effects have an exchangeable prior, "
            "it needs no adjustment, and has the best point estimates: sample it as it is. For "
            "effects that are fixed, as under a vague prior, observe only the winners, "
            "selection.event().estimate, and adjust that."
        )
    raise ValueError(
        f"No observed variable holds the {len(record.selected)} estimates that were selected. "
        "Observe selection.event().estimate, which is in the order of selection.selected."
    )


def _check_effects(model: pm.Model, mu: TensorVariable, count: int) -> None:
    """Warn of a latent effect for each winner under a prior that has parameters of its own."""
    behind = set(ancestors([mu]))
    free = [rv for rv in model.free_RVs if rv in behind]
    if len(free) < 2 or count < 2:
        return
    if latent := [rv.name for rv in free if shape_of(rv) == (count,)]:
        warn(
            f"adjust takes the effects in {quoted(latent)} as fixed. If they were drawn from their "
            "prior along with the estimates, they were selected too, and this posterior is "
            f"biased. {_ROUTES}. If they are fixed, pass random_effects=[]."
        )


def _require_covariance(plain: TensorVariable, spread: TensorVariable, event: Event) -> None:
    """Refuse a model whose errors are not those with which the estimates were selected."""
    if is_data(spread):
        cov = current_values(spread)
        if isinstance(plain.owner.op, NormalRV):
            cov = np.diag(np.broadcast_to(cov**2, len(event.names)))
        if np.all(abs(cov - event.cov) <= 1e-4 * np.outer(event.std_error, event.std_error)):
            return
    raise UnsupportedError(
        "the errors of these estimates must be those with which they were selected, so write "
        "pm.MvNormal with cov=selection.event().cov. Only independent estimates in a "
        "pm.Normal may have a sigma of their own. With an exchangeable prior, give all the "
        "candidates an ordinary hierarchy, which needs no adjustment"
    )


def adjusted_estimates(
    model: pm.Model,
    observed: Sequence[TensorVariable],
    record: Record,
    n_points: int,
    random_effects: Any,
) -> tuple[TensorVariable, TensorVariable]:
    """Return the variable that holds the winners' estimates, and its law given the selection."""
    if len(record.selected) == 0:
        raise UnsupportedError("Nothing was selected, so there is no estimate to model.")
    if random_effects is not None and named_effects(model, random_effects):
        raise UnsupportedError(f"After winners, adjust takes no random_effects. {_ROUTES}.")
    plain, event = _holder(model, observed, record)
    op = plain.owner.op
    with refusing("adjust"):
        if not isinstance(op, NormalRV | MvNormalRV):
            raise UnsupportedError(
                f"the estimates must be a pm.Normal or a pm.MvNormal, and not {name_of(plain)}"
            )
        mu, spread = op.dist_params(plain.owner)
        is_apart = isinstance(event, SeparableEvent) and isinstance(op, NormalRV)
        if not is_apart:
            _require_covariance(plain, spread, event)
    if random_effects is None:
        _check_effects(model, mu, len(event.names))
    if is_apart:
        assert isinstance(event, SeparableEvent)
        cut, shape = event.regions, (len(event.names),) * plain.ndim
        lower, upper, noise = (np.resize(v, shape) for v in (cut.lower, cut.upper, cut.noise_scale))
        each = SoftTruncatedNormal.dist(mu, spread, lower, upper, noise, cut.outside, size=shape)
        return plain, each
    if plain.ndim == 0:
        raise ValueError(f"{plain.name!r} must observe a vector: selection.event().estimate.")
    given = SelectionEvent._of(event)
    return plain, SelectiveMvNormal.dist(mu, given, n_points=n_points, _in_model=True)
