"""A record of format version 1, which releases 0.1.0 and 0.2.0 wrote, as one of today's.

It held its queries, regions and reruns side by side, and sigma's degrees of freedom in a sentence.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.events.conditioning import (
    Conditioning,
    OwnRegions,
    SelectionRegions,
    conditioning_on,
)
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.events.reruns import Reruns
from pm_selective.families.base import Sigma

# The words by which such a sentence named its fit. They stay as they are if today's words change.
_FITS = {"all columns": "full", "cross-validated lasso": "lasso", "held-out rows": "held_out"}


class OldReruns(NamedTuple):
    """The fields of the type "reruns"."""

    budget: int | None = None
    pieces: Array | None = None
    first: Indices | None = None
    is_exact: bool = False


def _sigma(value: float | None, source: str) -> Sigma | None:
    if value is None or source == "the null fit":  # families without a sigma stored their spread
        return None
    if source == "given":
        return Sigma(value)
    if not (found := re.search(rf"({'|'.join(_FITS)}), (\d+) degrees of freedom", source)):
        raise ValueError(f"the source of its sigma is {source!r}")
    return Sigma(value, _FITS[found[1]], float(found[2]))


def record(
    call: Call,
    data: Any,
    queries: tuple[Query, ...],
    selected: Indices,
    signs: Array,
    seed: int,
    sigma: float | None = None,
    sigma_source: str = "given",
    penalty: float | Array | None = None,
    ridge: float | None = None,
    randomization: Any = None,
    covariance: str = "parametric",
    regions: SelectionRegions | None = None,
    caveats: tuple[str, ...] = (),
    details: dict[str, Any] | None = None,
    signed: np.ndarray | None = None,
    reruns: OldReruns | None = None,
) -> Record:
    """Build the record from the fields of the type "outcome"."""
    conditioning, details = Conditioning(queries), details or {}
    if regions is not None:
        conditioning = OwnRegions(queries, regions=regions)
    elif reruns is not None:
        rule = details["groups"].rule if "groups" in details else None
        conditioning = Reruns(queries, rule=rule, is_exact=reruns.is_exact, budget=reruns.budget)
        if reruns.pieces is not None and reruns.first is not None:
            conditioning.found["selected"] = reruns.pieces, reruns.first
    elif isinstance(data, Design):
        conditioning = conditioning_on(queries, data.n, call.carving_problem(data, covariance))
    settings = _sigma(sigma, sigma_source), penalty, ridge, randomization, covariance
    return Record(
        call, data, conditioning, selected, signs, seed, *settings, caveats, details, signed
    )
