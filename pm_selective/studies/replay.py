"""Running the analysis behind a selection again, with fresh noise."""

from dataclasses import replace
from typing import Any

import pandas as pd

import pm_selective
from pm_selective.data.design import Design
from pm_selective.data.estimates import Estimates
from pm_selective.events.record import Call
from pm_selective.randomization.split import Split
from pm_selective.seeds import as_seed, stream
from pm_selective.selection import Selection


def _fresh(randomization: Any, design: Any) -> Any:
    """The same randomization without the draw that it replays."""
    if isinstance(randomization, Split) and randomization.rows is not None:
        share = len(design.row_positions(randomization.rows, "rows")) / design.n
        return replace(randomization, fraction=share, rows=None)
    if getattr(randomization, "draw", None) is not None:
        return replace(randomization, draw=None)
    return randomization


def replay(call: Call, design: Design | Estimates, seed: int, **changes: Any) -> Selection:
    """Follow the recipe on this design. ``changes`` replace arguments wherever they occur."""
    if call.parts:
        seeds = (as_seed(stream(seed, index)) for index in range(len(call.parts)))
        parts = [replay(part, design, next(seeds), **changes) for part in call.parts]
        return pm_selective.combine(*parts)
    arguments = {name: changes.get(name, value) for name, value in call.arguments.items()}
    if "randomization" in arguments:
        arguments["randomization"] = _fresh(arguments["randomization"], design)
    if isinstance(design, Estimates):
        estimates = pd.Series(design.values, pd.Index(design.names, tupleize_cols=False))
        return pm_selective.winners(estimates, **arguments, random_seed=seed)
    if call.after is not None:
        arguments["after"] = replay(call.after, design, seed, **changes)
    return getattr(pm_selective, call.rule)(X=design, y=None, **arguments, random_seed=seed)
