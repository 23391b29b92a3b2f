"""Each estimate's own distribution, with all else held fixed: a soft-truncated normal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.events.query import Bounded
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal import pivot


@dataclass(frozen=True, eq=False)
class Standardization:
    """In these coordinates each estimate is observed at 0, and has the untruncated variance 1.

    The estimate is ``estimate + scale * x``. At the parameter β the mean of x is
    ``origin + (β - estimate) / gain``.
    """

    estimate: Array
    scale: Array
    gain: Array
    origin: Array

    @classmethod
    def given(
        cls, estimate: Array, variance: Array, precision: Array, pull: Array
    ) -> "Standardization":
        """Standardize an estimate whose density is tilted by ``exp(pull·δ - precision·δ²/2)``."""
        scale = 1.0 / np.sqrt(1.0 / variance + precision)
        return cls(estimate, scale, variance / scale, pull * scale)

    @property
    def splits(self) -> Array:
        """The randomization's part in the mean of x, and the data's in its precision, as (k, 2)."""
        return np.column_stack([self.origin, self.scale / self.gain])

    def means(self, parameters: Array, index: int | slice = slice(None)) -> Array:
        """The means of x at these parameters."""
        return self.origin[index] + (parameters - self.estimate[index]) / self.gain[index]

    def parameters(self, means: Array) -> Array:
        """The parameters at these means of x; the last axis runs over the estimates."""
        return self.estimate + self.gain * (means - self.origin)


@dataclass(frozen=True, eq=False)
class UnivariateLaws:
    """One distribution per estimate, in its `Standardization`, as `numerics.normal.pivot` has them.

    Attributes
    ----------
    limits
        (k, 3): each one's ``start``, ``stop`` and ``slope``.
    pieces, first
        (m, 2) and (k + 1,): estimate i has the intervals, or the points, of the rows
        ``pieces[first[i]:first[i + 1]]``.
    """

    axes: Standardization
    limits: Array
    pieces: Array
    first: Indices

    @classmethod
    def of(
        cls, axes: Standardization, limits: Array, pieces: Sequence[Array] | Array
    ) -> "UnivariateLaws":
        """Build the laws from one (m, 2) array of pieces for each estimate; m may differ."""
        if isinstance(pieces, np.ndarray):
            first, stacked = np.arange(len(pieces) + 1) * pieces.shape[1], pieces.reshape(-1, 2)
        else:
            first, stacked = (
                np.cumsum([0, *map(len, pieces)]),
                np.vstack([np.empty((0, 2)), *pieces]),
            )
        return cls(axes, plain(limits), plain(stacked), first)

    def pieces_of(self, row: int) -> Array:
        """Return the pieces of one estimate."""
        return self.pieces[self.first[row] : self.first[row + 1]]

    def within(self, rows: Indices, down: Array, up: Array) -> "UnivariateLaws":
        """Return these rows' laws, given also bounds on each estimate less the observed one."""
        axes = Standardization(*(values[rows] for values in vars(self.axes).values()))
        limits, counts = self.limits[rows], self.first[rows + 1] - self.first[rows]
        limits[:, 0] = np.maximum(limits[:, 0], down / axes.scale)
        limits[:, 1] = np.minimum(limits[:, 1], up / axes.scale)
        first = np.append(0, np.cumsum(counts))
        places = np.arange(first[-1]) + np.repeat(self.first[rows] - first[:-1], counts)
        return UnivariateLaws(axes, limits, self.pieces[places], first)

    def at_precision(self, precision: float) -> "UnivariateLaws":
        """The distributions had the data's variance been that assumed over ``precision``."""
        axes, share = self.axes, self.axes.splits[:, 1]
        root = np.sqrt(precision * share + np.maximum(1.0 - share, 0.0))
        hard = np.repeat(np.where(self.limits[:, 2] == np.inf, root, 1.0), np.diff(self.first))
        return UnivariateLaws(
            Standardization(
                axes.estimate, axes.scale / root, axes.gain * root / precision, axes.origin / root
            ),
            self.limits * np.column_stack([root, root, 1.0 / root]),
            self.pieces * hard[:, None],
            self.first,
        )

    def log_odds(self, means: Array, rows: Indices, degrees_of_freedom: float = np.inf) -> Array:
        """Return the log odds of an estimate above the observed one, for each mean and row.

        They are averaged over a variance that has these degrees of freedom.
        """
        return pivot.log_odds(plain(means), rows, *self._arrays, float(degrees_of_freedom))

    def means_at_odds(
        self, odds: Array, rows: Indices, degrees_of_freedom: float = np.inf
    ) -> Array:
        """Return the means, as (rows, odds), at which the `log_odds` have these values."""
        return pivot.means_at_odds(odds, rows, *self._arrays, float(degrees_of_freedom))

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Indices, Array]:
        return self.limits, self.pieces, self.first, self.axes.splits


class TruncationLimits(NamedTuple):
    """How far something may move down and up from where it was observed, per estimate."""

    down: Array
    up: Array

    @classmethod
    def within(cls, bounded: Bounded, slopes: Array) -> "TruncationLimits":
        """Find the limits for values that move by ``slopes``, (c, k), and must keep in bounds."""
        above = np.maximum(bounded.upper - bounded.value, 1e-300)[:, None]
        below = np.maximum(bounded.value - bounded.lower, 1e-300)[:, None]
        with np.errstate(divide="ignore", over="ignore"):
            rates = np.stack([slopes / above, -slopes / below])
            down, up = rates.min(axis=(0, 1), initial=0.0), rates.max(axis=(0, 1), initial=0.0)
            return cls(-1.0 / np.abs(down), 1.0 / np.abs(up))

    @classmethod
    def common(cls, rooms: Iterable["TruncationLimits"], size: int) -> "TruncationLimits":
        """The intersection."""
        down, up = np.full(size, -np.inf), np.full(size, np.inf)
        for room in rooms:
            down, up = np.maximum(down, room.down), np.minimum(up, room.up)
        return cls(down, up)


def soft_truncated(
    axes: Standardization,
    hard: TruncationLimits,
    soft: TruncationLimits,
    precision: Array,
    pull: Array,
) -> UnivariateLaws:
    """Return the laws of estimates that must stay in ``hard``, and with noise added in ``soft``.

    The noise has this precision, and was observed at ``pull / precision``.
    """
    felt = precision * axes.scale**2 > 1e-20
    root = np.sqrt(np.where(felt, precision, 1.0))
    slope = np.where(felt, root * axes.scale, 0.0)
    limits = np.column_stack([hard.down / axes.scale, hard.up / axes.scale, slope])
    low = np.where(felt, root * soft.down + pull / root, -np.inf)
    high = np.where(felt, root * soft.up + pull / root, np.inf)
    return UnivariateLaws.of(axes, limits, np.column_stack([low, high])[:, None])


def selected_by_region(
    estimate: Array,
    std_error: Array,
    lower: Array,
    upper: Array,
    outside: bool,
    noise: Array | float = 0.0,
) -> UnivariateLaws:
    """Return the laws of estimates that, with noise, had to be in or outside bounds."""
    zeros = np.zeros(len(estimate))
    soft = (noise + zeros) > 0
    unit = np.where(soft, noise, std_error)
    endless = zeros + np.inf
    limits = np.column_stack([-endless, endless, np.where(soft, std_error / unit, np.inf)])
    ends = [(lower - estimate) / unit, (upper - estimate) / unit]
    pieces = np.column_stack([-endless, *ends, endless] if outside else ends)
    axes = Standardization(estimate, std_error, std_error, zeros)
    return UnivariateLaws.of(axes, limits, pieces.reshape(len(zeros), 1 + outside, 2))
