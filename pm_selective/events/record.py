"""Everything that a rule leaves behind."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.events.query import Query
from pm_selective.events.reruns import Reruns
from pm_selective.fitting.sigma import sigma_freedom
from pm_selective.randomization.base import Randomization

Part = Randomization | str | None


@dataclass(frozen=True, eq=False)
class Call:
    """How to run the same analysis on other data: ``getattr(pms, rule)(X, y, **arguments)``.

    ``after`` is the stage whose result is passed as ``after=``; ``parts`` are those that
    ``combine`` joins. The arguments are as the user gave them, less the data and the seed.
    ``shown`` names those that the ``repr`` shows; the default is what files without it meant.
    """

    rule: str
    arguments: dict[str, Any]
    after: "Call | None" = None
    parts: tuple["Call", ...] = ()
    shown: tuple[str, ...] = ("threshold", "top", "fdr", "steps", "criterion")

    def __reduce__(self) -> tuple[Any, ...]:
        """An argument may be a lambda or a local function, which plain pickle cannot take."""
        rest = self.after, self.parts, self.shown
        return _unpickle, (self.rule, cloudpickle.dumps(self.arguments), *rest)

    def stages(self) -> Iterator["Call"]:
        """Each rule that the call runs."""
        if not self.parts:
            yield self
        for other in (*self.parts, self.after):
            if other is not None:
                yield from other.stages()


def _unpickle(rule: str, arguments: bytes, *rest: Any) -> Call:
    return Call(rule, cloudpickle.loads(arguments), *rest)


@dataclass(frozen=True, eq=False)
class SelectionRegions:
    """Each selected estimate was kept because it, plus noise, lay within or outside bounds.

    All in the data's own units, one entry per selected feature. ``noise_scale`` is 0 without noise.
    """

    lower: Array
    upper: Array
    outside: bool
    noise_scale: Array | float = 0.0
    noise_draw: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class Record:
    """The state behind a `Selection`: plain arrays and scalars, so that it can be stored.

    Attributes
    ----------
    data
        A `Design`, or other data with ``names``.
    selected, signs
        Ascending positions in ``data.names``, and the sign with which each was selected.
    signed
        For each, whether inference conditions on its sign; None if that is not known.
    regions
        Replaces the queries where each estimate has an event of its own.
    reruns
        What running the rule again showed, beside one query that holds all that it saw.
    sigma_source
        "given", or how sigma was estimated, which ends in its degrees of freedom.
    caveats
        Why the guarantee is asymptotic, if the rule makes it so: phrases that follow "because".
    details
        Further scalars and arrays that the rule reports.
    """

    call: Call
    data: Any
    queries: tuple[Query, ...]
    selected: Indices
    signs: Array
    seed: int
    sigma: float | None = None
    sigma_source: str = "given"
    penalty: float | Array | None = None
    ridge: float | None = None
    randomization: Randomization | None = None
    covariance: str = "parametric"
    regions: SelectionRegions | None = None
    caveats: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    signed: NDArray[np.bool_] | None = None
    reruns: Reruns | None = None

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names of what was selected."""
        return tuple(self.data.names[position] for position in self.selected)

    @property
    def degrees_of_freedom(self) -> float:
        """Of the estimated scale of a regression's covariances; infinite if it counts as known."""
        if not isinstance(self.data, Design):
            return np.inf
        if self.data.clusters is not None:
            return float(self.data.n_units - 1)
        if self.covariance != "parametric":
            return np.inf
        family = self.data.family
        return sigma_freedom(self.sigma_source) if family.is_linear else family.dispersion_freedom

    @property
    def rests_on_grid(self) -> bool:
        """Whether all that is known of the event comes from reruns without noise."""
        return self.reruns is not None and self.queries[0].noise is None

    @property
    def fixed_signs(self) -> Array:
        """The `signs` on which inference conditions, and 0 for the others."""
        return self.signs * (False if self.signed is None else self.signed)

    @property
    def carving_problem(self) -> str | None:
        """Why a stage's split of the rows cannot be taken for normal noise; None if it can."""
        used = (stage.arguments.get("randomization") for stage in self.call.stages())
        found = (
            each._carving_problem(self.data, self.covariance)
            for each in used
            if isinstance(each, Randomization)
        )
        return next(filter(None, found), None)

    @property
    def noise_residuals(self) -> Array | None:
        """The residuals that shaped any stage's noise."""
        found = (query.noise.residuals for query in self.queries if query.noise is not None)
        return next((each for each in found if each is not None), None)

    @property
    def unseen_rows(self) -> Indices | None:
        """The rows that no query saw, if every query was made on a split."""
        seen = [None if query.noise is None else query.noise.seen_rows for query in self.queries]
        if not seen or any(rows is None for rows in seen):
            return None
        return np.setdiff1d(np.arange(self.data.n), np.concatenate(seen))  # type: ignore[arg-type]


class Randomizations(tuple[Part, ...]):
    """One for each selection that `combine` joined; None for one without noise."""

    @property
    def fraction(self) -> float:
        """That of the one noise which reveals as much as they do together; NaN if not recorded."""
        if any(part is None for part in self):
            return 1.0
        shares = [getattr(part, "fraction", math.nan) for part in self]
        precision = sum(share / (1.0 - share) for share in shares)
        return precision / (1.0 + precision)


def _asked(call: Call) -> tuple[Part, ...]:
    if not call.parts:
        return (call.arguments.get("randomization", "auto"),)
    return tuple(each for part in call.parts for each in _asked(part))


def parts_of(record: Record) -> tuple[Part, ...]:
    """Each joined selection's. Files of release 0.1.0 hold only the argument, such as "auto"."""
    if not record.call.parts:
        return (record.randomization,)
    return tuple(record.details.get("randomizations", _asked(record.call)))


def randomization_of(record: Record) -> Randomization | Randomizations | None:
    """See `Selection.randomization`."""
    parts = parts_of(record)
    if record.call.parts and any(part is not None for part in parts):
        return Randomizations(parts)
    return record.randomization
