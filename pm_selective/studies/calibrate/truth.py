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
from pm_selective.events.record import Outcome, Recipe
from pm_selective.events.targets.refit import Refit
from pm_selective.numerics.solvers import glm

# The rules whose events fix the signs of what they select.
_SIGNED_RULES = ("lasso", "screen", "slope", "stepwise", "winners", "holdout")

# The binomial family for responses between 0 and 1.
_SHARES = glm.FAMILIES["binomial"]._replace(
    residual=lambda y, eta: y - special.expit(eta),
    deviance=lambda y, eta: 2 * (np.logaddexp(0.0, eta) - y * eta),
)


def looks(recipe: Recipe) -> Iterator[Recipe]:
    """Each rule that the recipe runs."""
    if not recipe.parts:
        yield recipe
    for other in (*recipe.parts, recipe.after):
        if other is not None:
            yield from looks(other)


def fitted_mean(outcome: Outcome) -> Array:
    """The mean of the response under the unpenalized fit on the selected columns."""
    return outcome.data.response - Refit.of(outcome.data, outcome.selected).residual


def true_values(outcome: Outcome, mean: Array, target: Any, *, held_out: bool) -> Array:
    """The target's estimate, had the data been their own mean.

    After a split, ``held_out`` takes it on the unseen rows, which is what "holdout" estimates.
    """
    outcome, data = replace(outcome, covariance="parametric"), outcome.data
    if not isinstance(data, Design):
        data = replace(data, values=mean)
    elif data.family == "binomial":
        # Least squares on the fit's linear predictor gives its coefficients back.
        data = replace(data, family="gaussian", response=_logits(outcome, mean, target, held_out))
    else:
        data = replace(data, response=mean)
    event = build_event(replace(outcome, data=data), target)
    return event._held_out()[0] if held_out else event.estimate


def _logits(outcome: Outcome, chances: Array, target: Any, held_out: bool) -> Array:
    """The linear predictor of the target's logistic model, fitted to probabilities."""
    design, rows = outcome.data, outcome.unseen_rows if held_out else slice(None)
    X = design.X[rows]
    if not (isinstance(target, str) and target == "full"):
        linear = build_event(replace(outcome, data=replace(design, family="gaussian")), target)
        assert isinstance(linear, QueryEvent)
        names = set(linear._base.names)
        X = X[:, [name in names for name in design.names]]
    logits = np.zeros(design.n)
    fit = glm.solve_glm(_SHARES, X, chances[rows], design.intercept, np.zeros(X.shape[1]))
    logits[rows] = fit.predictor
    return logits


def _fixed_signs(outcome: Outcome) -> dict[Hashable, float]:
    """The selected signs on which inference conditions."""
    if outcome.cuts is not None:
        return {} if outcome.cuts.outside else dict.fromkeys(outcome.names, 1.0)
    signs = dict(zip(outcome.names, outcome.signs, strict=True))
    for look in looks(outcome.recipe):
        unpenalized = look.rule == "lasso" and look.arguments["penalty"] == 0
        if unpenalized or look.rule not in _SIGNED_RULES:
            return {}
        weights = look.arguments.get("penalty_weights")
        if weights is not None and isinstance(outcome.data, Design):
            for forced in np.flatnonzero(outcome.data.per_column(weights, "weights", 1.0) == 0):
                signs.pop(outcome.data.names[forced], None)
    return signs


def directions(outcome: Outcome, names: Sequence[Hashable], truth: Array) -> Array:
    """The sign by which to orient each pivot, so that errors on the two sides do not cancel.

    It is the selected sign only where inference conditions on that: a pivot that is uniform given
    the selection need not be uniform given more. Elsewhere it is the sign of the truth.
    """
    fixed = _fixed_signs(outcome)
    pairs = zip(names, np.where(truth < 0, -1.0, 1.0), strict=True)
    return np.array([fixed.get(name, otherwise) for name, otherwise in pairs])
