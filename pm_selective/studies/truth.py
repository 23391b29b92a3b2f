"""What a simulated selection is measured against: the target's true value, and a direction."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.events.build import build_event
from pm_selective.events.fit import fit
from pm_selective.events.outcome import Outcome, Recipe

# The rules whose events fix the signs of what they select.
_SIGNED_RULES = ("lasso", "screen", "slope", "from_sklearn")


def looks(recipe: Recipe) -> Iterator[Recipe]:
    """Each rule that the recipe runs."""
    if not recipe.parts:
        yield recipe
    for other in (*recipe.parts, recipe.after):
        if other is not None:
            yield from looks(other)


def fitted_mean(outcome: Outcome) -> Array:
    """The mean of the response under the unpenalized fit on the selected columns."""
    design, selected = outcome.data, outcome.selected
    if design.family == "gaussian":
        coefficients = fit(outcome, design, selected, np.arange(len(selected))).estimate
        slopes = design.X[:, selected] @ (coefficients * design.scale[selected])
        return slopes + (design.response.mean() if design.intercept and design.has_rows else 0.0)
    estimate = fit(
        replace(outcome, covariance="parametric"),
        design,
        selected,
        np.arange(len(selected)),
        with_intercept=design.intercept,
    ).estimate
    columns = design.X[:, selected] * design.scale[selected] + design.center[selected]
    predictor = columns @ estimate[: len(selected)] + estimate[len(selected) :].sum()
    return special.expit(predictor) if design.family == "binomial" else np.exp(predictor)


def true_values(outcome: Outcome, mean: Array, target: Any, *, held_out: bool) -> Array:
    """The target's estimate, had the data been their own mean.

    After a split, ``held_out`` takes it on the unseen rows, which is what "holdout" estimates.
    """
    data = replace(outcome.data, response=mean)
    event = build_event(replace(outcome, data=data, covariance="parametric"), target)
    return event._held_out()[0] if held_out else event.estimate


def _fixed_signs(outcome: Outcome) -> dict[Hashable, float]:
    """The selected signs on which inference conditions."""
    if outcome.cuts is not None and outcome.cuts.outside:
        return {}
    signs = dict(zip(outcome.names, outcome.signs, strict=True))
    for look in looks(outcome.recipe):
        if look.rule not in _SIGNED_RULES:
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
