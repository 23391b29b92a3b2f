"""The event of a rule that is known only through its reruns."""

from functools import cached_property

from pm_selective.errors import UnsupportedError
from pm_selective.events.query import Query
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.reruns import Reruns
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.events.univariate import UnivariateLaws


class RerunEvent(QueryEvent):
    """Each estimate has a distribution of its own. Jointly, all that the rule saw is held fixed.

    ``is_kept`` says that the reruns are this target's; otherwise they are made when first needed.
    """

    def __init__(self, target: Target, query: Query, reruns: Reruns, *, is_kept: bool) -> None:
        super().__init__(target, (query,))
        self._reruns, self._is_kept, self._noise = reruns, is_kept, query.noise

    @cached_property
    def _own_reruns(self) -> Reruns:
        if self._is_kept and self._reruns.pieces is not None:
            return self._reruns
        made = self._reruns.along(self._target, self._noise, self.degrees_of_freedom)
        if self._is_kept:
            self._reruns.keep(made)
        return made

    def univariate_laws(self) -> UnivariateLaws:
        return self._own_reruns.laws(self._target, self._noise)

    def _require_known_outcome(self) -> None:
        raise UnsupportedError(
            "it needs the whole selection event, and reruns give it only along each "
            "coefficient's line"
        )

    def truncated_gaussian(self) -> TruncatedGaussian:
        if self._noise is None:
            self._require_known_outcome()
        return super().truncated_gaussian()
