"""What the rules that choose groups of columns share.

Their events are not linear in the response, so they state no query but an opaque one. Inference
finds where the outcome repeats along a line, or uses what the rule did not see.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.groups import Groups, read_groups
from pm_selective.errors import UnsupportedError
from pm_selective.events.groups import GroupRule, SelectedGroups
from pm_selective.events.query import Query
from pm_selective.events.reruns import Reruns
from pm_selective.families.base import Likelihood
from pm_selective.fitting.baseline import Baseline
from pm_selective.numerics.groups import Blocks
from pm_selective.numerics.linear import column_norms
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, Auto
from pm_selective.randomization.residual import ResidualNoise
from pm_selective.randomization.response import ResponseNoise
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.randomized_data import Perturbed, SeenLoss, randomize
from pm_selective.rules._core.reruns import opaque_query
from pm_selective.selection import Selection


def _objection(option: Randomization, design: Design) -> str | None:
    if not option._on_score:
        return None
    return f"{option!r} adds noise to each column's score, which depends on how a group is coded."


ON_ROWS = Auto((ResponseNoise(), ResidualNoise()), objection=_objection)
"""Noise on the rows does not depend on how a group is coded."""


@dataclass(frozen=True, eq=False)
class GroupedData:
    """Groups of the design's columns as a rule sees them: on some rows, or with noise."""

    design: Design
    members: tuple[Indices, ...]
    rows: Indices | None = None
    noise: Array | float = 0.0

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the seen rows."""
        whole = self.design.likelihood
        return whole if self.rows is None else whole.on(self.rows)

    @property
    def n(self) -> int:
        """The number of seen rows."""
        return self.design.n if self.rows is None else len(self.rows)

    @cached_property
    def blocks(self) -> Blocks:
        """The groups' orthonormal bases on the seen rows."""
        design = self.design if self.rows is None else self.design.on(self.rows)
        X = self.baseline.residuals(design.X)
        if design.keep:  # what is left of a column that the kept ones determine is rounding error
            X = X * (column_norms(X) > 1e-6 * design.span.norms)
        return Blocks.of(X, self.members)

    @cached_property
    def baseline(self) -> Baseline:
        """The seen rows' fit on the kept columns."""
        whole = Baseline.of(self.design)
        return whole if self.rows is None else whole.on(self.rows)

    @cached_property
    def y(self) -> Array:
        """The seen rows' noisy scores at the baseline."""
        return self.baseline.refitted(self.baseline.score + self.noise)

    def seen(self, change: Array | float) -> SeenLoss:
        """The loss, with a change of the rows' scores."""
        return SeenLoss(self.likelihood, Perturbed(self.likelihood, self.noise + change))


@dataclass(frozen=True, eq=False)
class GroupStage:
    """A rule's groups, with its randomization applied."""

    context: Context
    groups: Groups
    argument: Any
    data: GroupedData
    query: Query

    @classmethod
    def of(cls, context: Context, groups: Any) -> "GroupStage":
        """Check the groups, and draw the randomization."""
        design = context.design
        found, argument = read_groups(groups, design)
        found = found.among(context.columns)
        chosen = context.randomization
        if chosen is UNRANDOMIZED and context.earlier is not None:
            raise UnsupportedError(
                "Without randomization, groups cannot be chosen after another rule. Leave "
                'randomization at "auto".'
            )
        randomized = randomize(context)
        noise, rows = randomized.noise(), randomized.rows
        added = 0.0 if noise is None or rows is not None else noise.values
        data = GroupedData(design, found.members, rows, added)
        return cls(context, found, argument, data, opaque_query(design, noise))

    def finish(
        self,
        name: str,
        arguments: dict[str, Any],
        rule: GroupRule,
        chosen: Indices,
        details: dict[str, Any],
        **fields: Any,
    ) -> Selection:
        """The selection of the ``chosen`` groups. The rest is as in `Context.finish`."""
        context, data = self.context, self.data
        members = tuple(data.members[group] for group in chosen)
        columns = np.concatenate([np.empty(0, dtype=np.intp), *members])
        X = context.design.X[:, columns]
        X = X if data.rows is None else data.likelihood.centred(X[data.rows])[0]
        X = data.baseline.residuals(X)
        reruns = data.rows is None and context.earlier is None
        labels = tuple(self.groups.labels[group] for group in chosen)
        outcome: list[Query] | Reruns = [self.query]
        if reruns:  # the rule can be run from the record, so they wait until a table needs them
            outcome = Reruns((self.query,), rule=rule, is_exact=rule.search().is_exact)
        return context.finish(
            name,
            arguments | {"groups": self.argument},
            outcome,
            np.searchsorted(context.columns, columns),
            np.where(np.linalg.lstsq(X, data.y)[0] < 0, -1.0, 1.0),
            details=details | {"groups": SelectedGroups(labels, members, rule if reruns else None)},
            **fields,
        )
