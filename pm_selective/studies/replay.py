"""Running the analysis behind a selection again, with fresh noise."""

from typing import Any

import pandas as pd

import pm_selective
from pm_selective.data.design import Design
from pm_selective.data.estimates import Estimates
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Call, Record, Unavailable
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


def randomized_record(selection: Selection, study: str) -> Record:
    """Return the record of a selection whose noise can be drawn anew, or refuse for ``study``."""
    if not isinstance(selection, Selection):
        raise TypeError(
            f"selection must come from a rule such as pms.lasso, got {selection!r:.60}."
        )
    record = selection._record
    if not isinstance(record.data, Design):
        raise UnsupportedError(
            f"{study} supports the regression rules, and this selection was made by winners. Pass "
            "pms.Estimates(estimate, cov) to a rule such as pms.screen."
        )
    asked = [stage.arguments.get("randomization", "auto") for stage in record.call.stages()]
    drawn = [query.noise for query in record.queries] or asked
    if all(each is None for each in asked) or all(each is None for each in drawn):
        raise UnsupportedError(
            f"{study} draws the noise anew, and this selection was not randomized, so every run "
            'gives the same features. Select again with randomization="auto"; in place of a '
            "fitted scikit-learn model, use pms.lasso or pms.select."
        )
    require_complete(record.call)
    return record


def settled(record: Record) -> dict[str, Any]:
    """Return the dear results that every run on the same data would find again, as arguments."""
    call, known = record.call, dict[str, Any]()
    # After an arbitrary selector, sigma may come from the rows of the split.
    noises = [query.noise for query in record.queries if query.is_opaque]
    varies = any(noise is not None and noise.seen_rows is not None for noise in noises)
    if not varies and all(stage.arguments.get("sigma") is None for stage in call.stages()):
        known["sigma"] = record.sigma
    if call.rule == "lasso" and call.after is None and call.arguments["penalty"] == "theory":
        known["penalty"] = record.penalty
    return known
