"""A response of right-censored times, in any of the forms that users bring."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import read_table
from pm_selective.data.kinds import read_column
from pm_selective.errors import quoted, warn
from pm_selective.families.base import Family

_PARTS = ("time", "event")
# CNSR is the clinical trials' standard name for the opposite of an event.
_NO_EVENT = re.compile(
    r"Surv\(.*,\s*(?:event=)?`?((?:is[_. ]?)?(?:censor(?:ed|ing)?|cnsr|alive|survived))`?\)",
    re.IGNORECASE,
)


def read_times(y: Any, family: Family) -> tuple[Array, str | None, pd.Index | None]:
    """The time and the event as two columns, with missing values kept; a name; the row labels."""
    if isinstance(y, tuple | list) and len(y) == 2:
        y = {"time": y[0], "event": y[1]}
    table = read_table(y, argument="y") if isinstance(y, Mapping) or np.ndim(y) else None
    if table is None or len(table.names) != 2:
        raise ValueError(
            f'family="{family}" needs two columns as y: the time, and 1 for an event or 0 for '
            'censoring. Pass them, their names as ("time", "event"), a structured array as in '
            'scikit-survival, or a formula "Surv(time, event) ~ ...".'
        )
    if table.realigned:
        raise ValueError("The time and the event in y differ in their index. Give both that of X.")
    # scikit-survival puts the event first, and its type tells it from a time.
    order = (1, 0) if pd.api.types.is_bool_dtype(table.typed_column(0)) else (0, 1)
    parts = [
        read_column(table.column(j), f"The {part} in y")
        for j, part in zip(order, _PARTS, strict=True)
    ]
    for part, column in zip(_PARTS, parts, strict=True):
        if isinstance(column, pd.Categorical):
            raise ValueError(
                f"The {part} in y holds text or categories "
                f"({quoted(column.categories.tolist(), 3)}). Give times as numbers, and the event "
                'as 1 and 0, as from status == "dead".'
            )
    time, event = (table.names[j] for j in order)
    name = f"Surv({time}, {event})" if isinstance(time, str) else None
    return np.column_stack(parts), name, table.index


def warn_of_censoring(name: Hashable) -> None:
    """Of an event that the response's name, ``Surv(time, event)``, calls its opposite."""
    if found := _NO_EVENT.fullmatch(str(name)):
        warn(
            f"The event in y is named {found[1]!r}, and its 1s are taken as events. If they mark "
            f'censoring, pass "Surv(time, {found[1]} == 0) ~ ..." or such a column as "event"; if '
            "they mark events, rename the column."
        )
