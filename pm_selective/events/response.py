"""What a selection says about the response itself, whatever its mean and noise level.

Write ``δy`` and ``δo`` for changes from what was observed. The standardized noise that explains
the outcome is ``z + Q δo - K'δy``, with all queries stacked. In the singular vectors of ``K`` the
noise and the response are both independent entry by entry, so no matrix depends on sigma but the
d×d precision of the variables.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.query import Bounded, Query, require_few_constraints
from pm_selective.families.base import Likelihood
from pm_selective.fitting.refit import Refit
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers.information import DiagonalInformation
from pm_selective.numerics.sov.windows import Windows
from pm_selective.randomization.noise import Noise, noise_ratio

_USE_ESTIMATES = "Use SelectiveMvNormal with selection.event(), or selection.model()"
USE_EXACT = 'Use selection.summary("exact")'


class NoisyRows(NamedTuple):
    """What was seen tilts the density of a row's ``δy`` by ``exp(pull·δy - precision·δy²/2)``."""

    precision: Array
    pull: Array


@dataclass(frozen=True, eq=False)
class ResponseEvent:
    """The noise is ``draw + directions @ δo - loadings' δy``, for ``lower < δo < upper``.

    Attributes
    ----------
    basis, gains
        (n, r) and (r,): the left singular vectors of ``K``, and its singular values.
    unit
        (n,): what turns the response, as the user gave it, into the one that ``K`` acts on.
    rest, pull
        The noise that the response cannot move adds ``δo' rest δo + 2 pull'δo`` to its square.
    noise_level
        The standard deviation of the noise: "fixed" at 1, "sigma" under a split, or "none".
    row_limits
        Without noise, it gives the least and the most ``δy`` of each row alone, (2, n), that
        leave the selection as it is.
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
    unit: Array
    row_limits: Callable[[], Array]

    def following(self, sigma: float) -> "ResponseEvent":
        """Return the event whose noise grows with the errors, and is as drawn at this sigma."""
        return replace(
            self,
            gains=sigma * self.gains,
            draw=sigma * self.draw,
            directions=sigma * self.directions,
            rest=sigma**2 * self.rest,
            pull=sigma**2 * self.pull,
            noise_level="sigma",
        )

    def beyond_variables(self, columns: Array) -> Array:
        """Find how these columns, (n, k), move the noise in ways that the variables cannot.

        The result, (r, s), is orthonormal.
        """
        moves = orthonormal(self.loadings.T @ columns, np.abs(self.loadings).T @ np.abs(columns))
        shared = self.directions.T @ moves
        left = np.eye(moves.shape[1]) - shared.T @ self.variables(self.weights(0.0))[2] @ shared
        sizes, combinations = np.linalg.eigh(left)
        return moves @ combinations[:, sizes > 1e-8]

    @property
    def loadings(self) -> Array:
        """The (n, r) matrix by which the response, as the user gave it, moves the noise."""
        return np.ascontiguousarray(self.unit[:, None] * self.basis * self.gains)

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
        """Return the three parts of ``δo ~ N(centre + slope @ gap, cov)``, before truncation.

        The gap is the noise at ``δo = 0`` and at the response's mean.
        """
        weighted = self.directions.T * weights
        precision = weighted @ self.directions + self.rest
        cov = linear.inverse(precision) if len(precision) else precision
        return -cov @ self.pull, -cov @ weighted, cov


def orthonormal(columns: Array, bounds: Array) -> Array:
    """Return a basis of the columns, less what is a rounding error beside their bounds."""
    sizes = np.maximum(np.linalg.norm(bounds, axis=0), 1e-300)
    basis, gains, _ = np.linalg.svd(columns / sizes, full_matrices=False)
    return basis[:, gains > 1e-9]


def limits_along(slopes: Array, constraints: Bounded) -> Array:
    """Return how far each of n entries may move, (2, n), given the constraints' slopes, (n, d)."""
    value, lower, upper = constraints
    rooms = np.minimum(lower - value, 0.0), np.maximum(upper - value, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.sort([room / slopes for room in rooms], axis=0)
    moves = slopes != 0
    low = ends[0].max(axis=1, initial=-np.inf, where=moves)
    return np.array([low, ends[1].min(axis=1, initial=np.inf, where=moves)])


def _row_limits(query: Query, design: Design, selected: Indices, unit: Array) -> Array:
    """The slack is free here: if it were held, the other rows would determine each row."""
    loadings = unit[:, None] * _on_response(query.loadings.matrix, query, design, selected)
    return limits_along(query.movement(loadings.T).T, query.constraints)


def rows_of(data: object) -> Design:
    """Return a selection's data, or refuse if they are not the rows of a regression."""
    if not (isinstance(data, Design) and data.has_rows):
        raise UnsupportedError(f"it needs the rows of a regression. {_USE_ESTIMATES}")
    return data


def selected_fit(design: Design, selected: Indices) -> Array:
    """Return the unpenalized fit on the selected columns; if there is none, the null fit."""
    with suppress(ValueError):
        return Refit.of(design, selected).fitted
    return design.likelihood.null_fitted


def _check(queries: Sequence[Query]) -> None:
    noises = [query.noise for query in queries]
    for noise in noises:
        if noise is not None and noise.distribution != "normal":
            raise UnsupportedError(
                f"it needs normal noise, and the noise was {noise.distribution}. Use "
                'selection.summary("mcmc")'
            )
    if any(noise is None for noise in noises):
        if len(noises) > 1:
            raise UnsupportedError(f"each of several stages must be randomized. {USE_EXACT}")
        if queries[0].is_opaque:
            raise UnsupportedError(
                "an arbitrary selector saw all the data, and none is left. Use "
                "selection.summary(), or select anew with noise: by pms.select, or for a tuned "
                'lasso by pms.lasso(X, y, penalty="cv")'
            )
    elif len({noise is not None and noise.seen_rows is None for noise in noises}) > 1:
        raise UnsupportedError(f"its stages mix Split with other noise. {_USE_ESTIMATES}")


def _sees_rows(query: Query) -> bool:
    """Whether an arbitrary selector had the whole response, with noise or on a split."""
    return query.is_opaque and query.noise is not None and query.noise.on_rows


def noisy_rows(queries: Sequence[Query], design: Design) -> NoisyRows | None:
    """What was seen, if it was each row with independent noise, and by arbitrary selectors."""
    precision, pull = np.zeros((2, design.n))
    for query in queries:
        noise = query.noise
        if noise is None or not _sees_rows(query):
            return None
        if noise.seen_rows is not None or noise.correlation is not None:
            return None
        scale = noise.scale / design.likelihood.unit
        precision, pull = precision + 1.0 / scale**2, pull + noise.draw / scale
    return NoisyRows(precision, pull)


def loosened(query: Query) -> Query:
    """Integrate out any `Slack.loose`, to second order in the change of the response.

    The chance that such a score stays within its bounds has the slope and the curvature of a held
    score with more noise, which takes its place.
    """
    if query.noise is None or not query.has_loose_slack or query.noise.distribution != "normal":
        return query
    (entries, bounds), draw = query.room(), query.noise.draw.copy()
    _, means, variances = Windows(np.empty(0), *(bounds + draw[entries, None]).T).moments()
    gains = np.ones(len(draw))
    gains[entries] = np.sqrt(np.maximum(1.0 - variances, 1e-10))
    draw[entries] = means / gains[entries]
    return replace(query, noise=replace(query.noise, draw=draw, scale=query.noise.scale / gains))


def _whitened(query: Query, n: int, follows_sigma: bool) -> tuple[Array, Array, Array]:
    """The query's ``K``, ``z`` and ``Q``, less what neither response nor variables can move."""
    noise = query.noise or Noise(np.zeros(n), 1.0, on_rows=True)
    if noise.seen_rows is not None:
        if query.is_opaque:
            raise UnsupportedError(
                'it cannot join a rule with an arbitrary selector on a split. Use "holdout"'
            )
        if follows_sigma:
            # The scale at sigma = 1, so that the draw has the standard deviation sigma.
            scale = noise_ratio(len(noise.seen_rows) / n)
            noise = replace(noise, draw=noise.draw * noise.scale / scale, scale=scale)
    if _sees_rows(query):
        return noise.standardize(np.eye(n)).T, noise.draw, np.empty((n, 0))
    query = replace(query, noise=noise)
    if (directions := query.box_directions()) is None:
        raise UnsupportedError(
            "it needs an event in the form of a box, and on these dependent columns there is "
            f"none. {USE_EXACT}, or select with GradientNoise"
        )
    matrix = query.loadings.matrix
    if not noise.on_rows:
        return noise.standardize(matrix.T).T, noise.draw, directions
    basis = query.noise_span().basis
    if noise.correlation is None:
        loadings = noise.standardize(basis)
    else:
        loadings = matrix @ np.linalg.lstsq(noise.reach(matrix), basis)[0]
    return loadings, basis.T @ noise.draw, basis.T @ directions


def _score_slopes(likelihood: Likelihood, fitted: Array) -> Array:
    """Return the slope of each row's score in its response, which is 1 under a canonical link."""
    raised = replace(likelihood, response=likelihood.response + 1.0)
    return (raised.score(fitted) - likelihood.score(fitted)) / likelihood.unit


def _on_response(loadings: Array, query: Query, design: Design, selected: Indices) -> Array:
    """Turn a query's loadings on the rows' scores into loadings on the response."""
    likelihood = design.likelihood
    if query.influence is not None:
        # A score that is not linear, such as a cross-validation curve, is expanded along the
        # selected columns alone, as for the tables. Along the residual it is quadratic.
        columns = design.X[:, selected]
        columns = np.column_stack([columns, likelihood.unit]) if design.intercept else columns
        information = likelihood.information(selected_fit(design, selected))
        span = Span(information.root_times(columns))
        loadings = information.root_solve(span.project(information.root_times(loadings)))
    if likelihood.is_quadratic:
        return loadings
    null = likelihood.null_fitted
    slopes = _score_slopes(likelihood, null if query.fitted is None else query.fitted)
    if query.influence is None and not query.is_opaque:
        # A query centres its columns with the weights of the selected fit. The selection turns
        # on whether a coefficient is 0, and there the intercept must not move the score.
        weights = likelihood.information(null).diagonal * slopes / _score_slopes(likelihood, null)
        loadings = DiagonalInformation(weights, likelihood.constant).centred(loadings)[0]
    return slopes[:, None] * loadings


def response_event(
    queries: tuple[Query, ...], design: Design, selected: Indices, follows_sigma: bool
) -> ResponseEvent:
    """Stack the queries, each in the coordinates of its draw, and diagonalize their loadings.

    ``follows_sigma`` says that the noise of a split grows with the errors. An `UnsupportedError`
    gives the reason, and then the cure.
    """
    _check(queries)
    require_few_constraints(queries)
    on_scores, draws, blocks = zip(
        *(_whitened(q, design.n, follows_sigma) for q in queries), strict=True
    )
    loadings = [
        _on_response(*pair, design, selected) for pair in zip(on_scores, queries, strict=True)
    ]
    draw, directions = np.concatenate(draws), block_diag(*blocks)
    size, first = directions.shape[1], queries[0].noise
    rest, pull = np.zeros((size, size)), np.zeros(size)
    orthogonal = design.likelihood.is_quadratic and len(queries) == 1
    if orthogonal and (first is None or (first.on_rows and first.is_isotropic)):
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
    level = "none" if first is None else "fixed"
    if first is not None and first.seen_rows is not None and follows_sigma:
        level = "sigma"
    unit = design.likelihood.unit / (1.0 if design.trials is None else design.trials)
    limits = partial(_row_limits, queries[0], design, selected, unit)
    return ResponseEvent(
        basis,
        gains,
        draw,
        directions,
        rest,
        pull,
        lower - value,
        upper - value,
        level,
        unit,
        limits,
    )
