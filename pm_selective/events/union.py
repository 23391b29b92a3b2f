"""The randomization of a selection that may be a union of several."""

import math

from pm_selective.events.record import Call, Record
from pm_selective.randomization.base import Randomization

Part = Randomization | str | None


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
