"""Queries with normal noise, reduced to a Gaussian truncated to a box."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pm_selective._typing import Array
from pm_selective.events.query import Bounded, Query
from pm_selective.events.targets.target import Target
from pm_selective.numerics import linear
from pm_selective.numerics.sov.box import Box
from pm_selective.numerics.sov.windows import Windows

# A bound this many standard deviations away is lost in rounding, and counts as none.
_NO_BOUND = 1e12


class Block(NamedTuple):
    """What one query contributes. Write u for ``Σ⁻¹(t - observed t)``.

    Before truncation its variables are ``N(centre + slope @ u, cov)``, and the part of its noise
    that they cannot absorb tilts the target's density by ``exp(pull'u - u' rest u / 2)``.
    ``windows`` are its loose slack, if that is integrated out; they move with u too.
    """

    box: Bounded
    centre: Array
    slope: Array
    cov: Array
    precision: Array
    rest: Array
    pull: Array
    windows: Windows | None = None


def block_of(query: Query, target: Target, loose: bool = False) -> Block | None:
    """The query's block, or None if its noise is too singular for a box.

    With ``loose``, any `Slack.loose` is integrated out. Otherwise it is held.
    """
    assert query.noise is not None
    if (directions := query.box_directions()) is None:
        return None
    precision = directions.T @ directions
    cov = linear.inverse(precision)
    covariance = query.whitened_covariance(target)
    slope = cov @ (directions.T @ covariance)
    rest = covariance - directions @ slope
    if query.noise.on_rows:
        # With the selected target nothing is left, and no factorization of all columns is needed.
        if np.any(linear.column_norms(rest) > 1e-6 * linear.column_norms(covariance)):
            rest = query.noise_span().project(rest)
        else:
            rest = rest[:0]
    draw, windows = query.noise.draw, None
    if loose:
        entries, bounds = query.room()
        windows = Windows(rest[entries], *(bounds + draw[entries, None]).T)
        rest[entries] = 0.0
    centre = query.box.value - cov @ (directions.T @ draw)
    pull = rest.T @ draw[: len(rest)]
    return Block(query.box, centre, slope, cov, precision, rest.T @ rest, pull, windows)


@dataclass(frozen=True, eq=False)
class Constraints:
    """The d bounded variables of all queries: ``N(centre + slope @ u, cov)`` if untruncated.

    Each has variance 1 given the target; without noise ``cov`` is None, and each has variance 1
    in all. ``sizes`` counts the variables of each query; queries are independent given the target.
    ``windows`` are further variables, which given the target are independent of all others.
    """

    centre: Array
    slope: Array
    cov: Array | None
    lower: Array
    upper: Array
    sizes: tuple[int, ...]
    windows: Windows | None = None

    @classmethod
    def stacked(cls, blocks: list[Block]) -> "Constraints":
        """Join the blocks' constraints. Unbounded variables integrate out, and are dropped."""
        lower, upper = (np.concatenate([block.box[i] for block in blocks]) for i in (1, 2))
        cov, owner = np.zeros((len(lower), len(lower))), np.empty(len(lower), dtype=int)
        start = 0
        for index, block in enumerate(blocks):
            part = slice(start, start := start + len(block.centre))
            cov[part, part], owner[part] = block.cov, index
        centre, scale = np.concatenate([block.centre for block in blocks]), np.sqrt(cov.diagonal())
        keep = np.flatnonzero(np.minimum(centre - lower, upper - centre) < _NO_BOUND * scale)
        scale = scale[keep]
        return cls(
            centre[keep] / scale,
            np.vstack([block.slope for block in blocks])[keep] / scale[:, None],
            cov[np.ix_(keep, keep)] / np.outer(scale, scale),
            lower[keep] / scale,
            upper[keep] / scale,
            tuple(int(size) for size in np.bincount(owner[keep]) if size),
            Windows.stacked([block.windows for block in blocks]),
        )


@dataclass(frozen=True, eq=False)
class TruncatedGaussian:
    """The joint distribution of all k estimates and d variables; ``δ = t - estimate``.

    Before truncation ``δ ~ N(mean(β), cov)``, and ``o | δ ~ N(centre + slope @ δ, noise_cov)``. The
    truncation is ``lower < o < upper``. Without noise ``noise_cov`` is None. There may be no
    variables. Only the methods of maximum likelihood ask for one with ``windows``, which move with
    δ.
    """

    estimate: Array
    cov: Array
    gain: Array
    offset: Array
    centre: Array
    slope: Array
    noise_cov: Array | None
    lower: Array
    upper: Array
    sizes: tuple[int, ...]
    windows: Windows | None = None

    @classmethod
    def of(
        cls, target: Target, constraints: Constraints, rest: Array, pull: Array
    ) -> "TruncatedGaussian":
        """Build the distribution from the sums of the blocks' ``rest`` and ``pull``."""
        precision = linear.inverse(target.cov)
        # (Σ⁻¹ + Σ⁻¹ rest Σ⁻¹)⁻¹ = Σ (Σ + rest)⁻¹ Σ
        gain = target.cov @ linear.inverse(target.cov + rest)
        cov = gain @ target.cov
        return cls(
            target.estimate,
            (cov + cov.T) / 2,
            gain,
            gain @ pull,
            constraints.centre,
            constraints.slope @ precision,
            constraints.cov,
            constraints.lower,
            constraints.upper,
            constraints.sizes,
            constraints.windows and constraints.windows.along(precision),
        )

    def as_one_box(self) -> "TruncatedGaussian":
        """Return the same distribution, with any windows among the variables."""
        if (windows := self.windows) is None:
            return self
        count = len(windows.lower)
        return replace(
            self,
            centre=np.append(self.centre, np.zeros(count)),
            slope=np.vstack([self.slope, windows.slope]),
            noise_cov=block_diag(self.noise_cov, np.eye(count)),
            lower=np.append(self.lower, windows.lower),
            upper=np.append(self.upper, windows.upper),
            sizes=(*self.sizes, count),
            windows=None,
        )

    def mean(self, parameter: Array) -> Array:
        """The mean of δ before truncation."""
        return self.gain @ (parameter - self.estimate) + self.offset

    @property
    def marginal_cov(self) -> Array:
        """The covariance of the variables before truncation."""
        shared = self.slope @ self.cov @ self.slope.T
        return shared if self.noise_cov is None else shared + self.noise_cov

    def marginal_box(self, mean: Array) -> Box:
        """The variables' box, ordered for means of δ near this one."""
        return Box.around(
            self.centre + self.slope @ mean, self.marginal_cov, self.lower, self.upper
        )
