"""What a simulated selection is measured against: the target's true value, and a direction."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.build import build_event
from pm_selective.events.event import Event
from pm_selective.events.record import Record
from pm_selective.events.targets import debiased
from pm_selective.events.targets.aliased import identified
from pm_selective.events.targets.refit import Refit


def fitted_mean(record: Record) -> Array:
    """The mean of the response under the unpenalized fit on the selected columns."""
    return record.data.likelihood.mean(Refit.of(record.data, identified(record).selected).fitted)


def require_known_truth(event: Event, record: Record) -> None:
    """Refuse a target whose true value does not follow from the true mean."""
    if debiased.CAVEAT in (*record.caveats, *event.caveats):
        raise UnsupportedError(
            "With more columns than rows the true mean does not determine the full model's "
            'coefficients. Calibrate target="selected", or simulate from coefficients of your own.'
        )


def true_values(record: Record, mean: Array, target: Any, *, held_out: bool) -> Array:
    """The target's estimate, had the data been their own mean.

    After a split, ``held_out`` takes it on the unseen rows, which is what "holdout" estimates.
    """
    data = record.data
    data = replace(data, response=mean) if isinstance(data, Design) else replace(data, values=mean)
    event = build_event(replace(record, data=data, covariance="parametric"), target)
    require_known_truth(event, record)
    return event.held_out().estimate if held_out else event.estimate


def directions(record: Record, names: Sequence[Hashable], truth: Array) -> Array:
    """The sign by which to orient each pivot, so that errors on the two sides do not cancel.

    It is the selected sign only where inference conditions on that: a pivot that is uniform given
    the selection need not be uniform given more. Elsewhere it is the sign of the truth.
    """
    fixed = dict(zip(record.names, record.fixed_signs, strict=True))
    pairs = zip(names, np.where(truth < 0, -1.0, 1.0), strict=True)
    return np.array([fixed.get(name) or otherwise for name, otherwise in pairs])
