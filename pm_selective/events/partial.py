"""The event of a target in which some estimates have no standard error."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from pm_selective._typing import Indices
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.events.event import Event
from pm_selective.events.targets.target import Target


class PartialEvent(Event):
    """Only the estimates in ``rows`` have a distribution, which is that of the event ``part``.

    The others rest on rows or clusters that the model fits exactly, so that no residual shows
    their noise; or they separate the response. Their standard errors are infinite.
    """

    def __init__(self, whole: Target, part: Event) -> None:
        self.part, self.rows = part, whole.supported
        super().__init__(whole.names, whole.estimate, np.full(len(whole.names), np.inf))
        self.std_error[self.rows] = part.std_error
        self.degrees_of_freedom, self.caveats = part.degrees_of_freedom, part.caveats
        self.promise, self.candidates = part.promise, part.candidates
        lacking = [whole.names[row] for row in np.flatnonzero(np.isinf(self.std_error))]
        self.reason = (
            f"the variance of {quoted(lacking, 6)} cannot be estimated, as the model fits the rows "
            "or clusters that determine it exactly (a level seen once, or a cluster's indicator)"
        )
        self.cure = " Pool rare levels, or take the clusters' own effects out with absorb=."
        if whole.blind_because is not None:
            self.cure = ""
            self.reason = f"the data do not bound {quoted(lacking, 6)}, as {whole.blind_because}"

    @property
    def cov(self) -> NoReturn:
        self._refuse()

    def density(self) -> NoReturn:
        self._refuse()

    def held_out(self) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(
            f"{self.reason}. Pass as target contrasts that pick the other coefficients"
        )


def where_supported(
    fit: Callable[[Indices | None], Target],
    build: Callable[[Callable[[Indices | None], Target]], Event],
) -> Event:
    """Return the event that ``build`` makes of ``fit``, less the estimates that it cannot have."""
    whole = fit(None)
    kept = whole.supported
    part = build(lambda rows: (whole if rows is None else fit(rows)).only(kept))
    return part if len(kept) == len(whole.names) else PartialEvent(whole, part)
