"""Each estimate's distribution from reruns of the rule along its line.

With all else held, the rule sees the response change by ``δ·Cov(y, t)/Var(t)``, where δ is the
change of the estimate t plus its noise. Given δ modulo a spacing, a lattice is left, and the rule
is run at each point: that is exact, however rough the rule. Without noise, δ is the estimate's own
change, and lies in a union of intervals.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError
from pm_selective.events.conditioning import Conditioning, Estimand
from pm_selective.events.event import Event
from pm_selective.events.groups import GroupRule
from pm_selective.events.line_search import Search, grid, lattice
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.events.univariate import Standardization, UnivariateLaws
from pm_selective.numerics.linear import column_norms
from pm_selective.randomization.noise import Noise

Pieces = tuple[Array, Indices]
"""The ``pieces`` and ``first`` of `UnivariateLaws`, as values of δ."""


class _Lines(NamedTuple):
    """Each estimate has a direction in the response, and noise with a scale and a draw."""

    std_error: Array
    directions: Array
    noise_scale: Array
    draw: Array

    @classmethod
    def of(cls, target: Target, noise: Noise | None) -> "_Lines":
        variance = target.cov.diagonal()
        directions, zeros = target.covariation / variance, np.zeros(len(variance))
        if noise is None:
            return cls(np.sqrt(variance), directions, zeros, zeros)
        whitened = noise.standardize(directions)
        scale = 1.0 / column_norms(whitened)
        return cls(np.sqrt(variance), directions, scale, scale * (noise.draw @ whitened))


@dataclass(frozen=True, eq=False, kw_only=True)
class Reruns(Conditioning):
    """A rule's outcome is held, and running the rule again shows where that outcome repeats.

    Its one query is opaque, and holds all that the rule saw.

    Attributes
    ----------
    search
        Runs the rule along lines. It is code, so a file does not keep it.
    rule
        A rule that is no code of the user's. A file keeps it, and it takes the place of ``search``.
    is_exact
        Whether the rule solves for the sets, and needs no grid.
    budget
        The points on each line; None for the default.
    found
        A cache of the selected target's `Pieces`, under that name, which a file keeps too.
    """

    search: Search | None = field(default=None, metadata={"stored": False})
    rule: GroupRule | None = None
    is_exact: bool = False
    budget: int | None = None
    found: dict[str | None, Pieces] = field(default_factory=dict)

    def event(self, estimand: Estimand) -> Event:
        return _RerunEvent(estimand.fit(None), self, estimand.name)

    def require_joinable(self, joiner: str) -> None:
        if self.queries[0].noise is None:
            raise UnsupportedError(
                f"{joiner} cannot take a selection without noise that rests on reruns. Put all the "
                "steps in one function for pms.select, or randomize this one."
            )

    @property
    def limitation(self) -> str | None:
        if self.is_exact or self.queries[0].noise is not None:
            return None
        return "the truncation is from reruns on a grid, which can miss narrow pieces"

    def require_pieces(self, name: str | None) -> None:
        """Refuse a target for which the rule was not run, if it cannot be run now."""
        if name not in self.found and self.search is None and self.rule is None:
            raise UnsupportedError(
                'a file keeps the reruns for target="selected" alone, and no code for more. Call '
                "the rule again with the same arguments and random_seed"
            )

    def pieces(self, name: str | None, target: Target, degrees_of_freedom: float) -> Pieces:
        """Run the rule along the lines of the target of this name, unless that was done."""
        # An older file may have pieces for estimates that now get no interval.
        if name in self.found and len(self.found[name][1]) == len(target.names) + 1:
            return self.found[name]
        self.require_pieces(name)
        search = self.search if self.rule is None else self.rule.search()
        assert search is not None
        lines = _Lines.of(target, noise := self.queries[0].noise)
        each = (
            _intervals(search, self.budget, lines)
            if noise is None
            else _points(search, self.budget, lines, degrees_of_freedom)
        )
        pieces = np.vstack([np.empty((0, 2)), *each]), np.cumsum([0, *map(len, each)])
        if name == "selected":
            self.found[name] = pieces
        return pieces


class _RerunEvent(QueryEvent):
    """Each estimate has a distribution of its own. Jointly, all that the rule saw is held fixed."""

    def __init__(self, target: Target, reruns: Reruns, name: str | None) -> None:
        super().__init__(target, reruns.queries)
        self._reruns, self._name, self._noise = reruns, name, reruns.queries[0].noise

    @cached_property
    def _pieces(self) -> Pieces:
        return self._reruns.pieces(self._name, self._target, self.degrees_of_freedom)

    def require_univariate_laws(self) -> None:
        self._reruns.require_pieces(self._name)

    def univariate_laws(self) -> UnivariateLaws:
        (pieces, first), noise = self._pieces, self._noise
        lines, counts = _Lines.of(self._target, noise), np.diff(first)
        endless = np.full(len(counts), np.inf)
        unit = lines.std_error if noise is None else lines.noise_scale
        slope = endless if noise is None else lines.std_error / unit
        pieces = pieces / unit.repeat(counts)[:, None] + lines.draw.repeat(counts)[:, None]
        axes = Standardization(
            self.estimate, lines.std_error, lines.std_error, np.zeros(len(counts))
        )
        return UnivariateLaws(axes, np.column_stack([-endless, endless, slope]), pieces, first)

    def _require_known_outcome(self) -> None:
        raise UnsupportedError(
            "it needs the whole selection event, and reruns give it only along each "
            "coefficient's line"
        )

    def truncated_gaussian(self) -> TruncatedGaussian:
        if self._noise is None:
            self._require_known_outcome()
        return super().truncated_gaussian()


def _intervals(search: Search, budget: int | None, lines: _Lines) -> list[Array]:
    found = search.intervals(lines.directions * lines.std_error, grid(budget))
    return [own * unit for own, unit in zip(found, lines.std_error, strict=True)]


def _points(search: Search, budget: int | None, lines: _Lines, freedom: float) -> list[Array]:
    spread = np.hypot(lines.std_error, lines.noise_scale)
    fractions = (lines.std_error / spread) ** 2
    steps = [
        lattice(fraction, draw, budget, freedom)
        for fraction, draw in zip(fractions, lines.draw, strict=True)
    ]
    masks = search.repeats(lines.directions * spread, steps)
    return [
        np.outer(own[mask], [unit, unit])
        for own, mask, unit in zip(steps, masks, spread, strict=True)
    ]
