"""Each estimate's distribution from reruns of the rule along its line.

With all else held, the rule sees the response change by ``δ·Cov(y, t)/Var(t)``, where δ is the
change of the estimate t plus its noise. Given δ modulo a spacing, a lattice is left, and the rule
is run at each point: that is exact, however rough the rule. Without noise, δ is the estimate's own
change, and lies in a union of intervals.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError
from pm_selective.events.line_search import Search, grid, lattice
from pm_selective.events.targets.target import Target
from pm_selective.events.univariate import Standardization, UnivariateLaws
from pm_selective.numerics.linear import column_norms
from pm_selective.randomization.noise import Noise


class _Lines(NamedTuple):
    """Per estimate: the response's direction; its noise's standard deviation, and the draw."""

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


@dataclass(frozen=True, eq=False)
class Reruns:
    """Where a rule repeats its outcome along the lines of the selected target.

    Attributes
    ----------
    budget
        The points on each line; None for the default.
    pieces, first
        As in `UnivariateLaws`, but values of δ. None until they are made.
    is_exact
        Whether the rule solved for the sets, and needed no grid.
    search
        Runs the rule along other lines. It is code, and so is no field: a file does not keep it.
    """

    budget: int | None = None
    pieces: Array | None = None
    first: Indices | None = None
    is_exact: bool = False

    search: ClassVar[Search | None] = None

    @classmethod
    def of(
        cls,
        search: Search,
        budget: int | None,
        target: Target | None,
        noise: Noise | None,
        degrees_of_freedom: float,
    ) -> "Reruns":
        """Run the rule along the lines of ``target``."""
        found = cls(budget)
        if target is not None:
            lines = _Lines.of(target, noise)
            pieces = (
                _intervals(search, budget, lines)
                if noise is None
                else _points(search, budget, lines, degrees_of_freedom)
            )
            first = np.cumsum([0, *map(len, pieces)])
            found = cls(budget, np.vstack([np.empty((0, 2)), *pieces]), first)
        return found.with_search(search)

    def with_search(self, search: Search) -> "Reruns":
        """These, able to run the rule along other lines."""
        found = replace(self, is_exact=search.is_exact)
        object.__setattr__(found, "search", search)
        return found

    def keep(self, made: "Reruns") -> None:
        """Hold on to the selected target's, where they were left until a table needed them."""
        vars(self).update(pieces=made.pieces, first=made.first)

    def along(self, target: Target, noise: Noise | None, degrees_of_freedom: float) -> "Reruns":
        """Those for another target."""
        if self.search is None:
            raise UnsupportedError(
                'a file keeps the reruns for target="selected" alone, and no code for more. Call '
                "the rule again with the same arguments and random_seed"
            )
        return self.of(self.search, self.budget, target, noise, degrees_of_freedom)

    def laws(self, target: Target, noise: Noise | None) -> UnivariateLaws:
        """For the target that the lines are of."""
        assert self.pieces is not None and self.first is not None
        lines, counts = _Lines.of(target, noise), np.diff(self.first)
        endless = np.full(len(counts), np.inf)
        unit = lines.std_error if noise is None else lines.noise_scale
        slope = endless if noise is None else lines.std_error / unit
        pieces = self.pieces / unit.repeat(counts)[:, None] + lines.draw.repeat(counts)[:, None]
        axes = Standardization(
            target.estimate, lines.std_error, lines.std_error, np.zeros(len(counts))
        )
        return UnivariateLaws(axes, np.column_stack([-endless, endless, slope]), pieces, self.first)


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
