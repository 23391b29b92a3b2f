"""For a rule whose event is not a set of linear inequalities, but which can be run again."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from pm_selective.data.design import Design
from pm_selective.errors import check_count, check_jobs, held_back
from pm_selective.events.line_search import LEAST_GRID_BUDGET, LineSearch, Outcome
from pm_selective.events.query import Query, no_variables
from pm_selective.events.reruns import Reruns
from pm_selective.events.targets.refit import fit, identified
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, Auto
from pm_selective.randomization.noise import Noise
from pm_selective.selection import Selection


def opaque_query(design: Design, noise: Noise | None) -> Query:
    """Return the query that holds all that a target can depend on: the noisy X'y and mean."""
    n, loadings = len(design.X), design.span
    if len(design.names) + design.intercept >= design.n:
        loadings = Span(np.eye(n))
    elif design.intercept and design.has_rows:
        loadings = Span(np.column_stack([design.X, design.likelihood.unit]))
    directions = np.empty((loadings.matrix.shape[1], 0))
    return Query(loadings, directions, no_variables(), noise, preimage=np.empty((n, 0)))


@dataclass(frozen=True)
class Effort:
    """The arguments of `select` that govern the reruns, and two more of `LineSearch`."""

    budget: int | None = None
    n_jobs: int = 1
    progressbar: bool = True
    precision: float = LineSearch.precision
    shortcut: Outcome | None = None

    def __post_init__(self) -> None:
        if self.budget is not None:
            check_count("budget", self.budget, 0)
        check_jobs(self.n_jobs)


def rerunnable(auto: Auto, after: Selection | None) -> Auto:
    """Narrow a rule's randomizations to those that go with ``condition_on="selected"``."""

    def objection(option: Randomization, design: Design) -> str | None:
        if after is not None or not design.likelihood.is_quadratic:
            needs = "the Gaussian family" if after is None else "to be the only stage"
        elif option is UNRANDOMIZED or option._on_response:
            return auto.objection(option, design)
        else:
            needs = "noise on the response, or none"
        return f'condition_on="selected" runs the rule again on other responses, and needs {needs}.'

    return replace(auto, objection=objection, otherwise="It works if you leave condition_on out.")


def with_reruns(
    selection: Selection, outcome: Outcome, observed: Hashable, effort: Effort | None = None
) -> Selection:
    """The selection, given only that ``outcome`` is the ``observed`` one, and not its signs.

    It must have one stage, a linear family, and normal noise on the rows or none.
    ``outcome(change)`` runs the rule with ``change`` added to the ``y`` of its `RandomizedData`.
    """
    record, effort = selection._record, effort or Effort()
    noise, design = record.queries[0].noise, record.data
    if noise is None and effort.budget is not None and effort.budget < LEAST_GRID_BUDGET:
        raise ValueError(
            f"Without randomization, budget must be {LEAST_GRID_BUDGET} or more, got "
            f"{effort.budget}: a coarse grid misses parts of the truncation. With "
            "randomization=pms.ResponseNoise(0.8), any budget is valid."
        )
    search = LineSearch(
        outcome, observed, effort.n_jobs, effort.progressbar, effort.precision, effort.shortcut
    )
    reruns = Reruns((opaque_query(design, noise),), search=search, budget=effort.budget)
    record = replace(record, conditioning=reruns, signed=np.zeros(len(record.selected), dtype=bool))
    try:
        with held_back():  # the table will give the warnings, and any error
            kept = identified(record)
            target = fit(kept, design, kept.selected, np.arange(len(kept.selected)))
    except ValueError:
        return Selection(record)
    # The rule is run now, so that a file has the pieces.
    reruns.pieces("selected", target.only(target.supported), record.degrees_of_freedom)
    return Selection(record)
