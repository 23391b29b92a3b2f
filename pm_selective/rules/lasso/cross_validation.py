"""The lasso's penalty by cross-validation, as one more query (Markovic, Xia and Taylor 2017).

The penalty is chosen from the curve of test deviances plus two noises. Inference conditions on the
first, R1, and integrates over the second, R2. It takes the curve to be linear in the response, and
conditions on the chosen index, not on the models inside the folds.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pm_selective import seeds
from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, warn
from pm_selective.events.query import Bounded, Query
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise, standard_draw
from pm_selective.rules._core.lasso_problem import LassoProblem
from pm_selective.rules._core.queries import smallest, whole
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.rules.lasso.cv_curve import Curve, Folds, make_folds

CAVEAT = "the cross-validation curve is treated as linear in the response"
# The standard deviations of R1 and R2 on the summed deviance, over the dispersion and n^(1/4).
# They outgrow the part of the curve that is not normal, which is of order 1, and fall behind its
# standard error, which is of order √n.
_FIRST, _SECOND = 0.1, 0.4
# A constraint is left out if it takes this many standard deviations of the noise and of any one
# coefficient to break it. It would change a pivot by less than the linear form's own error.
_FAR = 4.0


class Tuning:
    """The choice among multiples of ``unit.l1``, a penalty on the scale of means.

    The event is that every score keeps its side of the smallest. For the one-standard-error rule
    the larger penalties must also stay above its margin, and the chosen one below. That is a box
    because it fixes where the minimum is, and the margin, which the estimates hardly move.
    """

    def __init__(
        self,
        randomized: RandomizedData,
        unit: LassoProblem,
        grid: Array,
        cv: int | Folds,
        *,
        one_std_error: bool,
        whole_curve: bool,
        distribution: str,
    ) -> None:
        context, size = randomized.context, len(grid)
        if whole_curve and randomized.rows is not None:
            raise UnsupportedError(
                'condition_on_curve does not support a Split. Leave it out: summary("holdout") '
                "conditions on all that the selection saw, the curve included."
            )
        rows = np.arange(context.design.n) if randomized.rows is None else randomized.rows
        folds = make_folds(cv, context.design, rows, context.streams.rng(seeds.FOLDS))
        mean_weight = context.design.total_weight / context.design.n
        dispersion = (
            context.dispersion * (context.quadratic.spread / context.sigma) ** 2 / mean_weight
        )
        self._context, self._grid = context, grid
        self._curve = Curve(context, folds, grid, unit, dispersion * mean_weight)

        scale = dispersion * len(rows) ** -0.75
        draw = standard_draw(distribution, size, context.streams.rng(seeds.FREE_CURVE_NOISE))
        source = context.streams.name(seeds.FREE_CURVE_NOISE)
        self._noise = Noise(draw, _SECOND * scale, False, distribution, source=source)
        first = _FIRST * scale * context.streams.rng(seeds.HELD_CURVE_NOISE).standard_normal(size)
        self._refine(first + _SECOND * scale * draw, scale, one_std_error, whole_curve)
        self._whole: Query | None
        second, self._whole = self._covering() if whole_curve else (_SECOND * scale * draw, None)
        self._noisy = noisy = self._curve.score + first + second

        self._best = int(np.argmin(noisy))
        margin = self._curve.std_error[self._best] if one_std_error else 0.0
        self._chosen = int(np.argmax(noisy <= noisy[self._best] + margin))
        self._gaps = Bounded(noisy - noisy[self._best], np.zeros(size), np.full(size, np.inf))
        if one_std_error:
            self._gaps.lower[: self._chosen], self._gaps.upper[self._chosen] = margin, margin

    def _refine(self, noise: Array, scale: float, one_std_error: bool, whole: bool) -> None:
        """Make exact every score so near to deciding the choice that its error might."""
        curve, rough = self._curve, self._curve.score
        reach = np.inf if whole else 3 * _SECOND * scale
        while True:
            noisy = curve.score + noise
            gaps = noisy - noisy.min()
            margin = curve.std_error[noisy.argmin()] if one_std_error else 0.0
            near = np.minimum(gaps, np.abs(gaps - margin)) <= reach
            if not curve.refine(near):
                return
            reach = max(reach, 5 * np.abs(curve.score - rough).max())

    @property
    def penalty(self) -> float:
        """The chosen one."""
        return float(self._grid[self._chosen])

    @property
    def columns(self) -> dict[str, Any]:
        """The columns of `Selection.curve`."""
        return {
            "penalty": self._grid,
            "score": self._curve.score,
            "noisy_score": self._noisy,
            "chosen": np.arange(len(self._grid)) == self._chosen,
            "std_error": self._curve.std_error,
        }

    def queries(self, lasso: Query, active: Indices) -> list[Query]:
        """The curve's query, with that of the lasso which then selected ``active``."""
        query = self._whole or self._box(active)
        if lasso.noise is None or lasso.noise.seen_rows is None:
            return [query, lasso]
        context = self._context
        return [
            _joined(
                lasso, query, np.column_stack([context.design.likelihood.unit, context.baseline.X])
            )
        ]

    def check_ends(self, given: bool, n_selected: int, n_penalized: int) -> None:
        """Warn of a minimum at an end; of the default grid, only if a longer one could matter."""
        lowest = self._curve.score == self._curve.score.min()
        top, bottom = self._chosen == 0, self._best == len(lowest) - 1
        if given:
            top, bottom = top or lowest[0], bottom or lowest[-1]
        else:
            top, bottom = top and n_selected > 0, bottom and lowest[-1] and n_selected < n_penalized
        if top or bottom:
            end, word = (self._grid[0], "larger") if top else (self._grid[-1], "smaller")
            warn(
                f"The minimum of the cross-validation curve lies at the end of the grid, at "
                f"penalty {end:.4g}: a {word} one was not tried, and may predict as well or "
                "better. Inference accounts for this grid, but not for extending it now."
            )

    def _box(self, active: Indices) -> Query:
        curve, gaps, noise, span = self._curve, self._gaps, self._noise, self._context.span
        moves = curve.direct - curve.direct[:, [self._best]]
        # How the gaps move with each column's score, and with each selected coefficient.
        scores = span.matrix.T @ moves
        chosen = span.matrix[:, active] / span.norms[active]
        inverse = np.linalg.pinv(chosen.T @ chosen, 1e-12, hermitian=True)
        slopes = scores / span.norms[:, None]
        slopes = np.vstack(
            [slopes, inverse @ slopes[active] / np.sqrt(inverse.diagonal())[:, None]]
        )
        spread = np.hypot(
            self._context.quadratic.spread * np.abs(slopes).max(axis=0), np.sqrt(2) * noise.scale
        )
        room = np.minimum(gaps.value - gaps.lower, gaps.upper - gaps.value)
        near = np.flatnonzero(room <= _FAR * spread)

        loadings, influence = curve.linearized(near)
        noise = replace(noise, draw=noise.draw[near])
        query = smallest(self._noisy[near], loadings, noise, influence=influence)
        assert query.slack is not None
        others = near[query.slack.entries]
        slack = replace(query.slack, lower=gaps.lower[others], upper=gaps.upper[others])
        return replace(query, slack=slack)

    def _covering(self) -> tuple[Array, Query]:
        """Return R2 and the query, for conditioning on the whole noisy curve.

        Independent noise on each point would leave next to nothing for inference, as all points
        tell of the same estimates. So R2 also has the curve's own sampling covariance: the curve
        then takes at most half of the information, however fine the grid.
        """
        noise = self._noise
        loadings, influence = self._curve.linearized(np.arange(len(self._grid)))
        values, vectors = np.linalg.eigh(self._context.quadratic.spread**2 * loadings.T @ loadings)
        roots = np.sqrt(np.maximum(values, 0.0) + noise.scale**2)
        whiten = vectors / roots @ vectors.T
        query = whole(loadings @ whiten, replace(noise, scale=1.0), influence=influence @ whiten)
        return vectors * roots @ vectors.T @ noise.draw, query


def _joined(lasso: Query, curve: Query, baseline: Array) -> Query:
    """After a split, the lasso and the curve saw the same rows, and so the same noise.

    They are then one query with noise on the rows, whose further variables are the gaps in the
    curve. R2 joins that noise in directions that no score sees. Where the rows are too few to have
    such directions, or are dependent, inference conditions on R2 instead.
    """
    gaps, noise, second = curve.slack, lasso.noise, curve.noise
    assert gaps is not None and noise is not None and second is not None
    X, loadings = lasso.loadings.matrix, curve.loadings.matrix
    n, size = loadings.shape
    if X.shape[1] + baseline.shape[1] + 2 * size <= n and noise.correlation is None:
        taken = noise.reach(np.column_stack([X, loadings, baseline]))
        taken = Span(taken).basis
        filler = np.random.default_rng(0).standard_normal((n, size))
        spare = np.linalg.qr(np.hstack([taken, filler]))[0][:, -size:]
        loadings = loadings + spare * second.scale / np.reshape(noise.scale, (-1, 1))
        noise = replace(noise, draw=noise.draw + spare @ (second.draw - noise.draw @ spare))
    moves = loadings[:, gaps.entries] - np.delete(loadings, gaps.entries, axis=1)
    sizes = linear.column_norms(moves)
    keep = sizes > 1e-8 * linear.column_norms(loadings).max()  # equal fits stay equal
    bounded = (values[keep] / sizes[keep] for values in (gaps.value, gaps.lower, gaps.upper))
    return replace(
        lasso,
        loadings=Span(np.hstack([X, moves[:, keep] / sizes[keep]])),
        directions=block_diag(lasso.directions, np.eye(keep.sum())),
        variables=Bounded(*map(np.concatenate, zip(lasso.variables, bounded, strict=True))),
        noise=noise,
        preimage=None,
    )
