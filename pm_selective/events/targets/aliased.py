"""Selected columns that earlier ones determine, as the other indicators do a factor's last."""

from dataclasses import replace

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted, warn
from pm_selective.events.record import Record
from pm_selective.numerics.linear import Span


def independent(design: Design, columns: Indices) -> Indices:
    """These columns less the aliased ones; all of them if it is the rows that are too few."""
    room = design.n - design.intercept
    if not 1 < len(columns) <= 2 * room:
        return columns
    span = Span(design.X[:, columns])
    if span.has_full_rank or span.rank >= room:
        return columns
    units = span.basis.T @ (span.matrix / np.where(span.norms > 0, span.norms, 1.0))
    kept = []
    for j in range(len(columns)):  # Gram and Schmidt, in the order of the columns
        if (length := np.linalg.norm(units[:, j])) > 1e-6:
            kept.append(j)
            units -= np.outer(units[:, j] / length**2, units[:, j] @ units)
    return columns[kept]


def identified(record: Record, *, announce: bool = False) -> Record:
    """The record of the selected columns that have coefficients.

    Which those are follows from the selected set and ``X``, and so needs no further conditioning.
    """
    if not isinstance(record.data, Design):
        return record
    kept = np.isin(record.selected, independent(record.data, record.selected))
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
