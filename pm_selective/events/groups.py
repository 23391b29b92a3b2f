"""What a rule that chooses groups of columns leaves for their tests."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.events.line_search import LineSearch, Search, grid


@dataclass(frozen=True, eq=False)
class Arc:
    """The responses that differ from the observed one only in a group's F statistic.

    At the angle θ, the response's parts along the ``group`` and in the ``residual``, which are
    orthogonal, have the lengths ``radius·sin θ`` and ``radius·cos θ``.
    """

    group: Array
    residual: Array
    residual_df: int

    @property
    def angle(self) -> float:
        """The observed one."""
        return float(np.arctan2(np.linalg.norm(self.group), np.linalg.norm(self.residual)))

    @property
    def axes(self) -> Array:
        """The (n, 3) matrix that turns ``(1, sin θ, cos θ)`` into the change of the response."""
        sine, cosine = np.sin(self.angle), np.cos(self.angle)
        both = self.group + self.residual
        return np.column_stack([-both, self.group / sine, self.residual / cosine])

    def intervals(self, repeats: Callable[[Array, float], bool]) -> Array:
        """Find by a grid the angles at which ``repeats(change, factor of the residual)`` holds."""
        axes, angle, unit = self.axes, self.angle, self.residual_df**-0.5

        def outcome(turn: Array) -> bool:
            sine, cosine = np.sin(angle + turn[0]), np.cos(angle + turn[0])
            return repeats(axes @ [1.0, sine, cosine], cosine / np.cos(angle))

        ends = (1 - 1e-6) * np.array([-angle, np.pi / 2 - angle]) / unit
        steps = np.unique(np.clip(grid(None), *ends))
        found = LineSearch(outcome, True).intervals(np.array([[unit]]), steps)[0]
        return np.clip(angle + unit * found, 0.0, np.pi / 2)


class GroupRule(Protocol):
    """A rule with the data that it saw, so that it can be run again, also from a file."""

    def search(self) -> Search:
        """Return the search that finds where the rule's outcome repeats along lines."""

    def on_arc(self, arc: Arc) -> Array:
        """The (m, 2) intervals of angles on which its outcome repeats."""


@dataclass(frozen=True, eq=False)
class SelectedGroups:
    """The labels of the selected groups, and their columns in the design.

    Without a ``rule``, tests can use only what the selection did not see.
    """

    labels: tuple[Hashable, ...]
    members: tuple[Indices, ...]
    rule: GroupRule | None
