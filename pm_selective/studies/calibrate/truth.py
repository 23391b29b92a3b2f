"""What a simulated selection is measured against: the target's true value, and a direction."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.events.build import build_event
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.record import Call, Record
from pm_selective.events.targets.refit import Refit
from pm_selective.numerics.solvers import glm

# The rules whose events fix the signs of what they select.
_SIGNED_RULES = ("lasso", "screen", "slope", "stepwise", "winners", "holdout")

# The binomial family for responses between 0 and 1.
_SHARES = glm.FAMILIES["binomial"]._replace(
    residual=lambda y, eta: y - special.expit(eta),
    deviance=lambda y, eta: 2 * (np.logaddexp(0.0, eta) - y * eta),
)


def stages(call: Call) -> Iterator[Call]:
    """Each rule that the recipe runs."""
    if not call.parts:
        yield call
    for other in (*call.parts, call.after):
        if other is not None:
            yield from stages(other)


def fitted_mean(record: Record) -> Array:
    """The mean of the response under the unpenalized fit on the selected columns."""
    return record.data.response - Refit.of(record.data, record.selected).residual


def true_values(record: Record, mean: Array, target: Any, *, held_out: bool) -> Array:
    """The target's estimate, had the data been their own mean.

    After a split, ``held_out`` takes it on the unseen rows, which is what "holdout" estimates.
    """
    record, data = replace(record, covariance="parametric"), record.data
    if not isinstance(data, Design):
        data = replace(data, values=mean)
    elif data.family == "binomial":
        # Least squares on the fit's linear predictor gives its coefficients back.
        data = replace(data, family="gaussian", response=_logits(record, mean, target, held_out))
    else:
        data = replace(data, response=mean)
    event = build_event(replace(record, data=data), target)
    return event._held_out()[0] if held_out else event.estimate


def _logits(record: Record, chances: Array, target: Any, held_out: bool) -> Array:
    """The linear predictor of the target's logistic model, fitted to probabilities."""
    design, rows = record.data, record.unseen_rows if held_out else slice(None)
    X = design.X[rows]
    if not (isinstance(target, str) and target == "full"):
        linear = build_event(replace(record, data=replace(design, family="gaussian")), target)
        assert isinstance(linear, QueryEvent)
        names = set(linear._base.names)
        X = X[:, [name in names for name in design.names]]
    logits = np.zeros(design.n)
    fit = glm.solve_glm(_SHARES, X, chances[rows], design.intercept, np.zeros(X.shape[1]))
    logits[rows] = fit.predictor
    return logits


def _fixed_signs(record: Record) -> dict[Hashable, float]:
    """The selected signs on which inference conditions."""
    if record.regions is not None:
        return {} if record.regions.outside else dict.fromkeys(record.names, 1.0)
    signs = dict(zip(record.names, record.signs, strict=True))
    for context in stages(record.call):
        unpenalized = context.rule == "lasso" and context.arguments["penalty"] == 0
        if unpenalized or context.rule not in _SIGNED_RULES:
            return {}
        weights = context.arguments.get("penalty_weights")
        if weights is not None and isinstance(record.data, Design):
            for forced in np.flatnonzero(record.data.per_column(weights, "weights", 1.0) == 0):
                signs.pop(record.data.names[forced], None)
    return signs


def directions(record: Record, names: Sequence[Hashable], truth: Array) -> Array:
    """The sign by which to orient each pivot, so that errors on the two sides do not cancel.

    It is the selected sign only where inference conditions on that: a pivot that is uniform given
    the selection need not be uniform given more. Elsewhere it is the sign of the truth.
    """
    fixed = _fixed_signs(record)
    pairs = zip(names, np.where(truth < 0, -1.0, 1.0), strict=True)
    return np.array([fixed.get(name, otherwise) for name, otherwise in pairs])
