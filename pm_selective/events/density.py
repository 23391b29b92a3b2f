"""The selective density of a target and the optimization variables, for any noise.

Write u for ``Σ⁻¹(t - observed t)``. The draw that explains a query's outcome is the observed one
plus ``directions @ δo - covariance @ u``, both whitened, and the density is that of the target
times that of every query's draw (Markovic, Xia and Taylor 2017, equations 19 and 21). Slack that
is free or loose, under noise with independent entries, integrates out entry by entry (their
section 5.3).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.query import Bounded, Query, require_few_constraints
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import Block
from pm_selective.events.univariate import TruncationLimits
from pm_selective.numerics import linear
from pm_selective.numerics.compile import plain
from pm_selective.numerics.mcmc.log_concave import LAPLACE, LOGISTIC, NORMAL, Density

# Each kind of noise, and its standard deviation at scale 1.
_KINDS = {
    "normal": (NORMAL, 1.0),
    "laplace": (LAPLACE, math.sqrt(2.0)),
    "logistic": (LOGISTIC, math.pi / math.sqrt(3.0)),
}


class _Factor(NamedTuple):
    """One query's part of a `Density` in (u, δo / unit). ``windows`` has a column for each row."""

    box: Bounded
    unit: Array
    linear: Array
    precision: Array
    rows: Array
    windows: Array


def _from_block(block: Block) -> _Factor:
    unit, size = np.sqrt(block.cov.diagonal()), len(block.pull)
    residual = np.hstack([-block.slope, np.diag(unit)])
    weighted = residual.T @ block.precision
    precision, pull = weighted @ residual, weighted @ (block.centre - block.box.value)
    precision[:size, :size] += block.rest
    pull[:size] += block.pull
    return _Factor(block.box, unit, pull, precision, np.empty((len(pull), 0)), np.empty((4, 0)))


def _from_entries(query: Query, target: Target) -> _Factor | None:
    """Build the factor for noise on the score; None if the variables move it dependently."""
    noise = query.noise
    assert noise is not None
    directions = noise.standardize(query.directions)
    gram = directions.T @ directions
    if linear.cholesky(gram, 1e-13) is None:
        return None
    unit = np.sqrt(np.linalg.inv(gram).diagonal())
    rows = np.hstack([-query.whitened_covariance(target), directions * unit]).T
    (entries, bounds), (low, high) = query.room(), np.zeros((2, len(noise.draw)))
    low[entries], high[entries] = bounds.T
    kind, spread = _KINDS[noise.distribution]
    gaussian = (low == high) & (kind == NORMAL)
    other = ~gaussian & (np.isfinite(low) | np.isfinite(high))
    windows = np.vstack([spread * np.array([noise.draw, low, high]), np.full(len(low), kind)])
    return _Factor(
        query.variables,
        unit,
        -rows[:, gaussian] @ noise.draw[gaussian],
        rows[:, gaussian] @ rows[:, gaussian].T,
        spread * rows[:, other],
        windows[:, other],
    )


def _factor(query: Query, target: Target, block_of: Callable[[], Block | None]) -> _Factor:
    noise = query.noise
    assert noise is not None
    is_normal = noise.distribution == "normal"
    if not noise.on_rows and (query.frees_slack or query.has_loose_slack or not is_normal):
        factor = _from_entries(query, target)
    elif is_normal:
        require_few_constraints((query,))
        block = block_of()
        factor = None if block is None else _from_block(block)
    else:
        raise UnsupportedError(f"it needs {noise.distribution} noise to be added to the score")
    if factor is None:
        raise UnsupportedError(
            "it needs a density for the optimization variables, and they have none: the noise "
            "cannot move each on its own, as with ResponseNoise or Split on dependent columns "
            "(GradientNoise can)"
        )
    return factor


class SelectiveDensity:
    """This makes `Density` objects in coordinates that are 0 at the observation and free of units.

    They are ``(t - estimate) / std_error``, followed by ``(o - box.value) / unit``. An event that
    has no density raises `UnsupportedError`, with the reason.
    """

    def __init__(
        self, target: Target, queries: tuple[Query, ...], block: Callable[[int], Block | None]
    ) -> None:
        hard = [query for query in queries if query.noise is None]
        factors = [
            _factor(query, target, partial(block, index))
            for index, query in enumerate(queries)
            if query.noise is not None
        ]
        self._target, self._has_hard_truncation = target, bool(hard)
        self._scale = np.sqrt(target.cov.diagonal())
        size = len(self._scale)
        self._room = TruncationLimits.common(
            (
                TruncationLimits.within(query.constraints, query.slopes(target) / self._scale)
                for query in hard
            ),
            size,
        )
        self.box = Bounded(*map(np.concatenate, zip(*(f.box for f in factors), strict=True)))
        self.unit = np.concatenate([f.unit for f in factors])
        # Queries are independent given the target, so only the parts in u overlap.
        u, o = slice(size), slice(size, None)
        self._pull = np.sum([f.linear[u] for f in factors], axis=0)
        self._precision = target.cov + np.sum([f.precision[u, u] for f in factors], axis=0)
        self._coupling = np.hstack([f.precision[u, o] for f in factors])
        self._rows = np.hstack([f.rows[u] for f in factors])
        offset, low, high, kinds = np.hstack([f.windows for f in factors])
        self._variables = Density(
            np.concatenate([f.linear[o] for f in factors]),
            block_diag(*(f.precision[o, o] for f in factors)),
            (self.box.lower - self.box.value) / self.unit,
            (self.box.upper - self.box.value) / self.unit,
            block_diag(*(f.rows[o] for f in factors)),
            plain(offset),
            plain(low),
            plain(high),
            kinds.astype(np.int64),
        )

    def _along(self, basis: Array, shift: Array, lower: Array, upper: Array) -> Density:
        """Return the density of x and the variables, with ``u = x @ basis``, at this shift."""
        rest, coupling = self._variables, basis @ self._coupling
        precision = [[basis @ self._precision @ basis.T, coupling], [coupling.T, rest.precision]]
        return rest._replace(
            linear=np.append(basis @ (self._pull + shift), rest.linear),
            precision=plain(np.block(precision)),
            lower=np.append(lower, rest.lower),
            upper=np.append(upper, rest.upper),
            rows=plain(np.vstack([basis @ self._rows, rest.rows])),
        )

    def of_one(self, index: int) -> Density:
        """Return the density of one estimate and the variables, with the rest of the others held.

        The parameter is at the estimate; s standard errors above, the density gains ``exp(s·x)``.
        """
        basis = np.zeros((1, len(self._scale)))
        basis[0, index] = 1.0 / self._scale[index]
        down, up = min(self._room.down[index], -1e-12), max(self._room.up[index], 1e-12)
        return self._along(basis, np.zeros(basis.size), np.array([down]), np.array([up]))

    def of_all(self, parameter: Array) -> Density:
        """Return the density of all estimates and the variables."""
        if self._has_hard_truncation:
            raise UnsupportedError("it needs every stage to be randomized, and one was not")
        correlation = self._target.cov / np.outer(self._scale, self._scale)
        if linear.cholesky(correlation) is None:
            raise UnsupportedError("it needs estimates that are not linearly dependent")
        free = np.full(len(self._scale), np.inf)
        basis = linear.inverse(correlation) / self._scale
        return self._along(basis, parameter - self._target.estimate, -free, free)
