"""After double selection, a treatment's estimate is normal without any conditioning.

A control that both lassos miss bears little on the outcome and little on the treatment, so it
biases the estimate only by the product of two small numbers.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.events.conditioning import Conditioning
from pm_selective.events.event import Event
from pm_selective.events.partial import where_supported
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import as_contrasts, is_column_list
from pm_selective.events.targets.refit import Combinations, fit
from pm_selective.events.targets.target import Target

_NO_ADJUSTMENT = (
    "no adjustment is needed after treatment_effect. Sample an ordinary model of "
    "selection.response on all of selection.design, with a wide prior on the controls, and read "
    "only the treatment's coefficient"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Controls(Conditioning):
    """Nothing is held. The record's columns are so many treatments, and then their controls.

    ``residuals`` are those of the fit on all of them, corrected for the sandwich.
    """

    n_treatments: int
    residuals: Array

    def chosen(self, values: np.ndarray) -> np.ndarray:
        return values[self.n_treatments :]

    def response_event(self, design: Design, selected: Indices, follows_sigma: bool) -> NoReturn:
        raise UnsupportedError(_NO_ADJUSTMENT)

    def modelled_rows(self, what: str, *, can_carve: bool) -> NoReturn:
        raise UnsupportedError(_NO_ADJUSTMENT)

    def require_joinable(self, joiner: str) -> NoReturn:
        raise UnsupportedError(
            f"{joiner} cannot take the result of treatment_effect, whose controls are chosen for "
            "the treatment's sake alone. To add controls of your own, pass it keep=."
        )

    @property
    def limitation(self) -> str:
        return "it assumes that no confounder is unmeasured, and that few matter"

    @property
    def noise_residuals(self) -> Array:
        return self.residuals


class PlainEvent(Event):
    """The estimates have the distribution that they would have had without any selection."""

    def __init__(self, target: Target, degrees_of_freedom: float = np.inf) -> None:
        super().__init__(target.names, target.estimate, np.sqrt(target.cov.diagonal()))
        self._cov, self.is_determined = target.cov, target.is_determined
        self.degrees_of_freedom = degrees_of_freedom

    @property
    def cov(self) -> Array:
        return self._cov

    def density(self) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(_NO_ADJUSTMENT)


def build_event(record: Record, target: Any) -> Event:
    """Return the event of the treatments' coefficients, or of contrasts among them."""
    assert isinstance(record.conditioning, Controls)
    own = np.arange(record.conditioning.n_treatments)
    is_default = isinstance(target, str) and target == "selected"
    if not is_default and (isinstance(target, str | Combinations) or is_column_list(target)):
        raise UnsupportedError(
            f"After treatment_effect only {quoted(record.names[: len(own)])} can have intervals: "
            "the controls were chosen for that alone. Leave out target and intercept, or pass "
            "contrasts of the treatments. For a control's own effect, make it a treatment."
        )
    found = fit(record, record.data, record.selected, own)
    if not is_default:
        contrasts = as_contrasts(target)
        found = found.combined(contrasts.over(found.names), contrasts.rows)
    freedom = record.degrees_of_freedom
    return where_supported(lambda _: found, lambda part: PlainEvent(part(None), freedom))
