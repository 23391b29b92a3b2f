"""Selected columns that earlier ones determine, as the other indicators do a factor's last."""

from dataclasses import replace

import numpy as np

from pm_selective.data.design import Design
from pm_selective.errors import quoted, warn
from pm_selective.events.record import Record
from pm_selective.fitting.refit import unaliased


def identified(record: Record, *, announce: bool = False) -> Record:
    """The record of the selected columns that have coefficients.

    Which those are follows from the selected set and ``X``, and so needs no further conditioning.
    """
    if not isinstance(record.data, Design):
        return record
    kept = np.isin(record.selected, unaliased(record.data, record.selected))
    if kept.all():
        return record
    if announce:
        aliased = [record.data.names[j] for j in record.selected[~kept]]
        warn(
            f"The selected columns {quoted(aliased)} are collinear with earlier ones, which stand "
            "for them: they get no coefficient, as the baseline of a factor gets none. For another "
            "baseline, pass as target a list of columns."
        )
    signed = None if record.signed is None else record.signed[kept]
    return replace(record, selected=record.selected[kept], signs=record.signs[kept], signed=signed)
