"""What a selection says about the response itself, whatever its mean and noise level.

Write ``δy`` and ``δo`` for changes from what was observed. The standardized noise that explains
the outcome is ``z + Q δo - K'δy``, with all queries stacked. In the singular vectors of ``K`` the
noise and the response are both independent entry by entry, so no matrix depends on sigma but the
d×d precision of the variables.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.held_out import rests_on_unseen_rows
from pm_selective.events.query import Query, require_few_constraints
from pm_selective.events.record import Record
from pm_selective.numerics import linear
from pm_selective.randomization.noise import Noise, noise_ratio

_USE_ESTIMATES = "Use SelectiveMvNormal with selection.event(), or selection.model()"
_USE_EXACT = 'Use selection.summary("exact")'


class HeldOutResponse(NamedTuple):
    """Per row: what was seen tilts the density of ``δy`` by ``exp(pull·δy - precision·δy²/2)``.

    ``free`` marks the rows that were not seen exactly. The others are held as observed.
    """

    free: np.ndarray
    precision: Array
    pull: Array


@dataclass(frozen=True, eq=False)
class ResponseEvent:
    """The noise is ``draw + directions @ δo - gains * (basis' δy)``, for ``lower < δo < upper``.

    Attributes
    ----------
    basis, gains
        (n, r) and (r,): the left singular vectors of ``K``, and its singular values.
    rest, pull
        The noise that the response cannot move adds ``δo' rest δo + 2 pull'δo`` to its square.
    noise_level
        The standard deviation of the noise: "fixed" at 1, "sigma" under a split, or "none".
    """

    basis: Array
    gains: Array
    draw: Array
    directions: Array
    rest: Array
    pull: Array
    lower: Array
    upper: Array
    noise_level: str

    @property
    def is_isotropic(self) -> bool:
        """Whether sigma changes the covariance of the variables by a mere factor."""
        return not self.rest.any() and bool(np.allclose(self.gains, self.gains[:1], 1e-9, 0.0))

    def weights(self, ratio: float) -> Array:
        """The precision of each entry of the noise, with the response's spread added to it.

        ``ratio`` is that spread over the noise's own, in whose units the result is.
        """
        return 1.0 / (1.0 + (ratio * self.gains) ** 2)

    def variables(self, weights: Array) -> tuple[Array, Array, Array]:
        """Before the cut ``δo ~ N(centre + slope @ gap, cov)``: returns centre, slope and cov.

        The gap is the noise at ``δo = 0`` and at the response's mean.
        """
        weighted = self.directions.T * weights
        precision = weighted @ self.directions + self.rest
        cov = linear.inverse(precision) if len(precision) else precision
        return -cov @ self.pull, -cov @ weighted, cov


def _check(record: Record) -> None:
    data, noises = record.data, [query.noise for query in record.queries]
    for noise in noises:
        if noise is not None and noise.distribution != "normal":
            raise UnsupportedError(
                f"it needs normal noise, and the noise was {noise.distribution}. Use "
                'selection.summary("mcmc")'
            )
    if record.regions is not None:
        cure = _USE_EXACT if isinstance(data, Design) else _USE_ESTIMATES
        raise UnsupportedError(f"each estimate has an event of its own. {cure}")
    if not (isinstance(data, Design) and data.has_rows):
        raise UnsupportedError(f"it needs the rows of a regression. {_USE_ESTIMATES}")
    if not data.family.is_linear:
        raise UnsupportedError(f"the response is {data.family}, not normal. {_USE_ESTIMATES}")
    if record.covariance != "parametric":
        raise UnsupportedError(
            "it assumes independent normal errors of one variance, and covariance="
            f"{record.covariance!r} does not. {_USE_ESTIMATES}"
        )
    if any(query.influence is not None for query in record.queries):
        raise UnsupportedError(
            f"the choice rests on scores that are not linear in the response. {_USE_ESTIMATES}"
        )
    if any(noise is None for noise in noises):
        if len(noises) > 1:
            raise UnsupportedError(f"each of several looks must be randomized. {_USE_EXACT}")
        if record.queries[0].is_opaque:
            raise UnsupportedError("an arbitrary selector saw all the data, and none is left")
    elif len({noise is not None and noise.seen_rows is None for noise in noises}) > 1:
        raise UnsupportedError(f"its looks mix Split with other noise. {_USE_ESTIMATES}")


def _held_out(record: Record) -> HeldOutResponse:
    n, unseen = record.data.n, record.unseen_rows
    precision, pull = np.zeros(n), np.zeros(n)
    if unseen is not None:
        if len(unseen) == 0:
            raise UnsupportedError("its looks together saw every row, and none is left")
        return HeldOutResponse(np.isin(np.arange(n), unseen), precision, pull)
    for query in record.queries:
        assert query.noise is not None
        precision += 1.0 / query.noise.scale**2
        pull += query.noise.draw / query.noise.scale
    return HeldOutResponse(np.ones(n, dtype=bool), precision, pull)


def _sees_rows(query: Query) -> bool:
    """Whether an arbitrary selector had the whole response, with noise or on a split."""
    return query.is_opaque and query.noise is not None and query.noise.on_rows


def _whitened(query: Query, n: int) -> tuple[Array, Array, Array]:
    """The query's ``K``, ``z`` and ``Q``, less what neither response nor variables can move."""
    noise = query.noise or Noise(np.zeros(n), 1.0, on_rows=True)
    if noise.seen_rows is not None:
        if query.is_opaque:
            raise UnsupportedError(
                'it cannot join a rule with an arbitrary selector on a split. Use "holdout"'
            )
        # The scale at sigma = 1, so that the draw has the standard deviation sigma.
        scale = noise_ratio(len(noise.seen_rows) / n)
        noise = replace(noise, draw=noise.draw * noise.scale / scale, scale=scale)
    if _sees_rows(query):
        return noise.standardize(np.eye(n)), noise.draw, np.empty((n, 0))
    query = replace(query, noise=noise)
    directions = query.whitened_directions()
    if directions is None or linear.cholesky(directions.T @ directions, 1e-13) is None:
        raise UnsupportedError(
            "it needs an event in the form of a box, and on these dependent columns there is "
            f"none. {_USE_EXACT}, or select with GradientNoise"
        )
    if not noise.on_rows:
        return noise.standardize(query.loadings.matrix.T).T, noise.draw, directions
    basis = query.noise_span().basis
    return noise.standardize(basis), basis.T @ noise.draw, basis.T @ directions


def response_event(record: Record) -> ResponseEvent | HeldOutResponse:
    """The event of the response. An `UnsupportedError` gives the reason, and then the cure."""
    _check(record)
    queries = record.queries
    if rests_on_unseen_rows(record) or all(map(_sees_rows, queries)):
        return _held_out(record)
    require_few_constraints(queries)
    loadings, draws, blocks = zip(*(_whitened(q, record.data.n) for q in queries), strict=True)
    draw, directions = np.concatenate(draws), block_diag(*blocks)
    size, first = directions.shape[1], queries[0].noise
    rest, pull = np.zeros((size, size)), np.zeros(size)
    if len(queries) == 1 and (first is None or (first.on_rows and np.ndim(first.scale) == 0)):
        gains = linear.column_norms(loadings[0])
        basis = loadings[0] / gains
    else:
        basis, gains, right = np.linalg.svd(np.hstack(loadings), full_matrices=False)
        keep = gains > 1e-13 * gains.max(initial=0.0)
        basis, gains, right = basis[:, keep], gains[keep], right[keep]
        if len(gains) < len(draw):
            outside = directions - right.T @ (right @ directions)
            rest, pull = outside.T @ outside, outside.T @ draw
        draw, directions = right @ draw, right @ directions
    value, lower, upper = map(np.concatenate, zip(*(q.box for q in queries), strict=True))
    level = "none" if first is None else "fixed" if first.seen_rows is None else "sigma"
    return ResponseEvent(
        basis, gains, draw, directions, rest, pull, lower - value, upper - value, level
    )
