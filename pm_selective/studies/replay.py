"""Running the analysis behind a selection again, with fresh noise."""

from typing import Any

import pandas as pd

import pm_selective
from pm_selective.data.design import Design
from pm_selective.data.estimates import Estimates
from pm_selective.events.record import Call, Unavailable
from pm_selective.randomization.base import Randomization
from pm_selective.seeds import as_seed, stream
from pm_selective.selection import Selection


def replay(call: Call, design: Design | Estimates, seed: int, **changes: Any) -> Selection:
    """Follow the call on this design. ``changes`` replace arguments wherever they occur."""
    if call.parts:
        seeds = (as_seed(stream(seed, index)) for index in range(len(call.parts)))
        parts = [replay(part, design, next(seeds), **changes) for part in call.parts]
        return pm_selective.combine(*parts)
    arguments = {name: changes.get(name, value) for name, value in call.arguments.items()}
    if isinstance(used := arguments.get("randomization"), Randomization):
        arguments["randomization"] = used._fresh(design if isinstance(design, Design) else None)
    if isinstance(design, Estimates):
        estimates = pd.Series(design.values, pd.Index(design.names, tupleize_cols=False))
        return getattr(pm_selective, call.rule)(estimates, **arguments, random_seed=seed)
    if call.after is not None:
        arguments["after"] = replay(call.after, design, seed, **changes)
    return getattr(pm_selective, call.rule)(X=design, y=None, **arguments, random_seed=seed)


def require_complete(call: Call) -> None:
    """Refuse a call of which a file could not keep every argument."""
    for stage in call.stages():
        for value in stage.arguments.values():
            if isinstance(value, Unavailable):
                value.refuse()
