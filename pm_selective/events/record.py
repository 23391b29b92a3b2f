"""Everything that a rule leaves behind."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.conditioning import Conditioning
from pm_selective.events.query import Query
from pm_selective.events.response import ResponseEvent, rows_of
from pm_selective.families.base import Sigma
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

    def carving_problem(self, design: Design, covariance: str) -> str | None:
        """Say why a stage's split of the rows cannot be taken for normal noise, or return None."""
        used = (stage.arguments.get("randomization") for stage in self.stages())
        found = (
            each._carving_problem(design, covariance)
            for each in used
            if isinstance(each, Randomization)
        )
        return next(filter(None, found), None)


def _unpickle(rule: str, arguments: bytes, *rest: Any) -> Call:
    return Call(rule, cloudpickle.loads(arguments), *rest)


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
    conditioning
        What inference holds fixed.
    sigma
        The errors' standard deviation; None where the data have none of their own.
    caveats
        Why the guarantee is asymptotic, if the rule makes it so: phrases that follow "because".
    details
        Further scalars and arrays that the rule reports.
    """

    call: Call
    data: Any
    conditioning: Conditioning
    selected: Indices
    signs: Array
    seed: int
    sigma: Sigma | None = None
    penalty: float | Array | None = None
    ridge: float | None = None
    randomization: Randomization | None = None
    covariance: str = "parametric"
    caveats: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    signed: NDArray[np.bool_] | None = None

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names of what was selected."""
        return tuple(self.data.names[position] for position in self.selected)

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of the covariances' scale; infinite if it counts as known."""
        if not isinstance(self.data, Design):
            return float(self.details.get("degrees_of_freedom", np.inf))
        if self.data.clusters is not None:
            return float(self.data.n_units - 1)
        if self.covariance != "parametric":
            return np.inf
        return self.sigma.degrees_of_freedom if self.sigma else self.data.family.dispersion_freedom

    @property
    def dispersion(self) -> float:
        """The factor that turns a regression's information into the covariance of its scores."""
        return self.sigma.value**2 if self.sigma else float(self.data.family.dispersion)

    @property
    def has_estimated_sigma(self) -> bool:
        """Whether the data have a sigma, and it was not given."""
        return self.sigma is not None and self.sigma.fit is not None

    @property
    def fixed_signs(self) -> Array:
        """The `signs` on which inference conditions, and 0 for the others."""
        return self.signs * (False if self.signed is None else self.signed)

    @property
    def queries(self) -> tuple[Query, ...]:
        """Each use that the rules made of the data."""
        return self.conditioning.queries

    @property
    def unseen_rows(self) -> Indices | None:
        """The rows that no query saw, if every query was made on a split."""
        return self.conditioning.unseen_rows

    def response_event(self) -> ResponseEvent:
        """Return what the selection says of the response, or raise an `UnsupportedError`."""
        # The noise of a split grows with the errors, unless residuals have set its size.
        follows_sigma = self.sigma is not None and self.covariance == "parametric"
        return self.conditioning.response_event(rows_of(self.data), self.selected, follows_sigma)


class Randomizations(tuple[Part, ...]):
    """One for each selection that `combine` joined; None for one without noise."""

    @property
    def fraction(self) -> float:
        """The fraction of one noise that reveals as much as these together; NaN if not recorded."""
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


@dataclass(frozen=True, repr=False)
class Unavailable:
    """An argument of a rule that was not stored, such as a function. ``text`` was its ``repr``.

    Tables and models never need it; running the rule again does. ``reason`` is why, if not a file.
    """

    text: str
    reason: str = ""

    def refuse(self) -> NoReturn:
        """Say why the rule cannot be run again."""
        if self.reason:
            raise UnsupportedError(
                f"The rule cannot be run again from this selection: {self.reason}. To study it, "
                "pass pms.calibrate a function of X and y that makes the selection."
            )
        raise UnsupportedError(
            f"The rule cannot be run again: this selection was loaded from a file, which holds no "
            f"code, and so lacks {self.text}. Call the rule again with the same arguments and "
            "random_seed, and use that selection."
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        self.refuse()

    def __repr__(self) -> str:
        return f"<not stored: {self.text}>"
