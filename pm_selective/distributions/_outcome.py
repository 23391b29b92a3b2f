"""This module gives the density of a selection's outcome, when its scores are normal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Add
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable
from scipy.linalg import block_diag

from pm_selective._typing import Array
from pm_selective.distributions._law import DATA_POINTS, FixedBox, is_symbolic, log, log_indicator
from pm_selective.distributions._pointwise import POINTS, MovingBox
from pm_selective.events.response import ResponseEvent
from pm_selective.numerics import linear
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI
from pm_selective.numerics.sov.box import Box
from pm_selective.ops.graph import as_double, constant_value
from pm_selective.ops.inverse_factor import inverse_factor


def _factors(vector: TensorVariable) -> tuple[Array, TensorVariable] | None:
    """Return the factors of ``constant_matrix @ coefficients``, or None for any other vector.

    PyTensor writes that product with a spare axis.
    """
    if not (vector.owner and isinstance(vector.owner.op, DimShuffle)):
        return None
    product = vector.owner.inputs[0].owner
    if not (product and list(vector.owner.op.new_order) == [0]):
        return None
    if not isinstance(getattr(product.op, "core_op", product.op), Dot):
        return None
    left, right = product.inputs
    known = constant_value(left)
    return None if known is None or known.ndim != 2 or right.ndim != 2 else (known, right[:, 0])


def times(vector: Any, matrix: Array) -> Any:
    """Return ``vector @ matrix``. For ``alpha + X @ beta``, ``X' matrix`` is formed once.

    That takes the largest product out of every step of a sampler. Whatever else the vector is made
    of is multiplied as it stands.
    """
    if not isinstance(vector, TensorVariable) or vector.ndim != 1:
        return vector.dot(matrix)
    node = vector.owner
    if vector.type.broadcastable[0]:
        return vector[0] * matrix.sum(axis=0)
    if node and isinstance(node.op, SpecifyShape):
        return times(node.inputs[0], matrix)
    if node and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Add):
        terms = [times(term, matrix) for term in node.inputs]
        return sum(terms[1:], terms[0])
    if (factors := _factors(vector)) is not None:
        return factors[1].dot(np.ascontiguousarray(factors[0].T @ matrix))
    return vector.dot(matrix)


def _log_diagonal(factor: Any, size: int) -> Any:
    return pt.log((factor * np.eye(size)).sum(axis=-1)).sum(axis=-1)


def scaled(matrix: Any, factor: Any) -> Any:
    """Return ``matrix @ factor``, where a vector stands for a diagonal factor."""
    return matrix * factor if factor.ndim == 1 else pt.dot(matrix, factor)


def with_effects(cov: Any, effects: Any) -> Any:
    """Add to a covariance that of any effects, which are as in `Unknowns.integrate`."""
    if effects is None:
        return cov
    columns = scaled(np.ascontiguousarray(effects[0].T), effects[1])
    return cov + columns.dot(columns.T)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The gap's normal density is integrated over these variables, which move it along ``columns``.

    ``columns`` is (d, r). The first ``held`` variables stand for selected columns, the next lie in
    the box, and the rest are unbounded. ``prior`` and ``pull`` add to their quadratic form.
    """

    columns: Array
    prior: Array
    pull: Array
    held: int = 0
    box: FixedBox | None = None

    def integrate(self, weigh: Any, gap: Any, effects: Any = None) -> tuple[Any, Any]:
        """Return two logarithms, whose sum is that of the integral with the held variables at 0.

        The first is the density of that and of the box, given the rest of the gap. The second
        belongs to the density of the rest. ``weigh`` is the gap's precision as a function of
        rows, or as one number. ``effects`` holds further columns, and the factor that turns
        standard normal variables into their coefficients.
        """
        columns, size = self.columns, len(self.columns)
        if effects is not None:
            columns = np.vstack([columns, effects[0]])
        if len(columns) == 0:
            return 0.0, 0.0
        upright = np.ascontiguousarray(columns.T)
        if callable(weigh):
            weighted = weigh(columns)
            precision, pull = weighted.dot(upright), pt.matvec(weighted, gap)
        else:
            precision = weigh[..., None, None] * (columns @ upright)
            pull = weigh[..., None] * times(gap, upright)
        prior, offset = self.prior, self.pull
        if effects is not None:
            factor = effects[1]
            count = factor.type.shape[-1]
            if factor.ndim == 1:
                factor = pt.concatenate([np.ones(size), factor])
            else:
                corner = pt.constant(block_diag(np.eye(size), np.zeros(factor.type.shape)))
                factor = pt.set_subtensor(corner[size:, size:], factor)
            precision, pull = scaled(scaled(precision, factor).T, factor), scaled(pull, factor)
            prior, offset = block_diag(prior, np.eye(count)), np.r_[offset, np.zeros(count)]
        root = inverse_factor(precision + prior, len(prior))
        absorbed = pt.vecmat(pull + offset, root)
        terms = 0.5 * absorbed**2 + pt.log((root * np.eye(len(prior))).sum(axis=-1))
        chance = -terms[..., : self.held].sum(axis=-1) if self.held else 0.0
        if self.box is not None and (count := len(self.box.order)):
            if count < len(prior):
                boxed = slice(self.held, self.held + count)
                root, absorbed = root[..., boxed, boxed], absorbed[..., boxed]
            chance += self.box.log_probability(-pt.matvec(root, absorbed), factor=root)
        return chance, terms.sum(axis=-1)


class OutcomeDensity:
    """The outcome's density h is a normal density of the `gap`, integrated over a box.

    The box bounds the optimization variables. The gap's covariance is the noise's, plus that of
    the scores if the response is integrated out. Each method returns ``log h`` for one form of
    that covariance. Factors that all forms share are left out.

    ``variance`` is the usual variance of each row's response. It only orders the variables.

    With ``columns``, the residuals are restored: a normaliser is divided by the density of what
    is held and orthogonal to those columns, which so informs the variances again. Otherwise a
    free variance could grow until the noise alone explained the response.
    """

    def __init__(
        self,
        event: ResponseEvent,
        observed: Array,
        variance: Array,
        n_points: int,
        columns: Array | None = None,
    ) -> None:
        self.restores = columns is not None
        self.held = event.directions[:, :0] if columns is None else event.beyond_variables(columns)
        self.event, self.observed, self.n_points = event, observed, n_points
        self.loadings = event.loadings
        self.bounded = np.isfinite(event.lower) | np.isfinite(event.upper)
        self.usual_sigma = float(np.sqrt(np.mean(variance * event.unit**2)))

    def gap(self, mean: Any) -> Any:
        """Return the noise that explains the outcome at this response, at unmoved variables."""
        if is_symbolic(mean) and self.event.noise_level != "none":
            return self.event.draw + self.observed @ self.loadings - times(mean, self.loadings)
        # A hard truncation is tested to rounding error, so the observed y must give exactly 0.
        return self.event.draw - (mean - self.observed).dot(self.loadings)

    def _box(self, ratio: float, n_points: int) -> FixedBox:
        """Return the box of the bounded variables, ordered for means near the observed response."""
        event, keep = self.event, self.bounded
        centre, slope, cov = event.variables(event.weights(ratio))
        mean, cov = (centre + slope @ event.draw)[keep], cov[np.ix_(keep, keep)]
        return FixedBox(Box.around(mean, cov, event.lower[keep], event.upper[keep]), n_points)

    def at_ratio(self, gap: Any, ratio: float, scale: Any, n_points: int) -> Any:
        """Return ``log h`` when the errors' standard deviation is ``ratio`` times the noise's.

        The noise has the standard deviation ``scale``, or 1 if that is None.
        """
        event = self.event
        weights = event.weights(ratio)
        cov = event.variables(weights)[2]
        root = np.linalg.cholesky(cov)
        absorbed = gap.dot(weights[:, None] * event.directions @ root) + event.pull @ root
        square = (weights * gap**2).sum(axis=-1) - (absorbed**2).sum(axis=-1)
        result = 0.5 * np.log(weights).sum() + np.log(root.diagonal()).sum()
        if scale is None:
            result = result - 0.5 * square
        else:
            result = result - 0.5 * square / scale**2 - (len(weights) - len(cov)) * log(scale)
        return result + self.box_at_ratio(gap, ratio, scale, n_points)

    def _boxed(self, ratio: float, n_points: int) -> tuple[FixedBox, Array, Array]:
        """Return the box, and in its order the variables' centre and their slope in the gap."""
        box = self._box(ratio, n_points)
        centre, slope, _ = self.event.variables(self.event.weights(ratio))
        order = np.flatnonzero(self.bounded)[box.order]
        return box, centre[order], slope[order]

    def box_at_ratio(self, gap: Any, ratio: float, scale: Any, n_points: int) -> Any:
        """Return the part of `at_ratio` that is the box's log probability."""
        box, centre, slope = self._boxed(ratio, n_points)
        return box.log_probability(centre + gap.dot(slope.T), scale)

    @cached_property
    def _unknowns(self) -> Unknowns:
        """Return the variables, with the bounded ones in a good order for the usual variance."""
        event, count = self.event, self.held.shape[1]
        box = self._box(self.usual_sigma * (event.noise_level == "fixed"), self.n_points)
        order = np.r_[np.flatnonzero(self.bounded)[box.order], np.flatnonzero(~self.bounded)]
        columns = np.vstack([self.held.T, event.directions[:, order].T])
        prior = np.pad(event.rest[np.ix_(order, order)], (count, 0))
        return Unknowns(columns, prior, np.pad(event.pull[order], (count, 0)), count, box)

    def at_sigma(self, gap: Any, sigma: Any, effects: Any = None) -> Any:
        """Return ``log h`` for standard noise or none, and one sigma: a diagonal covariance.

        ``effects`` add to that covariance, and are as in `Unknowns.integrate`.
        """
        gains, noise = self.event.gains, float(self.event.noise_level != "none")
        weights = 1.0 / (noise + as_double(sigma)[..., None] ** 2 * gains**2)
        if effects is not None and len(effects[0]) > len(gains):
            return self.at_covariance(gap, np.eye(len(gains)) / weights, effects)
        alike = len(gains) and np.allclose(gains, gains[0], 1e-12, 0.0)
        weigh = weights[..., 0] if alike else lambda rows: weights[..., None, :] * rows
        chance, rest = self._unknowns.integrate(weigh, as_double(gap), effects)
        if self.restores:
            return chance
        return chance + rest + 0.5 * (pt.log(weights) - weights * gap**2).sum(axis=-1)

    def at_covariance(self, gap: Any, cov: Any, effects: Any = None) -> Any:
        """Return ``log h`` for any covariance of the gap, (..., r, r), plus that of ``effects``."""
        gap, size = as_double(gap), len(self.event.gains)
        factor = inverse_factor(as_double(with_effects(cov, effects)), size)
        chance, rest = self._unknowns.integrate(
            lambda rows: pt.matmul(rows, factor) @ factor.mT, gap
        )
        if self.restores:
            return chance
        square = (pt.vecmat(gap, factor) ** 2).sum(axis=-1)
        return chance + rest + _log_diagonal(factor, size) - 0.5 * square

    def _log_hard_truncation(self, gap: Any) -> Any:
        """Return ``log h`` without noise, when the variables alone must explain the response."""
        event = self.event
        moved = gap.dot(event.variables(event.weights(0.0))[1].T)
        left = abs(gap + moved.dot(event.directions.T))
        rounding = 1e-8 * (abs(gap).sum(axis=-1)[..., None] + self.usual_sigma)
        held = log_indicator(left <= rounding + 1e-13 * np.linalg.norm(self.observed))
        inside = log_indicator((moved >= event.lower) & (moved <= event.upper))
        return held + inside + np.subtract(*event.directions.shape) * LOG_ROOT_TWO_PI

    def given(self, response: Any, scale: Any = None) -> Any:
        """Return ``log h`` at a known response, for noise of standard deviation ``scale`` or 1."""
        gap, directions = self.gap(response), self.event.directions
        if self.event.noise_level == "none":
            volume = 0.5 * np.linalg.slogdet(directions.T @ directions)[1]
            return self._log_hard_truncation(gap) - volume
        more = 1 if is_symbolic(scale) else DATA_POINTS
        return self.at_ratio(gap, 0.0, scale, more * self.n_points)

    @cached_property
    def along_rows(self) -> tuple[Array, Array, MovingBox]:
        """Say how ``log h`` changes with one row's δ, for standard noise.

        It gains ``pull·δ - precision·δ²/2``, which come first, and the box moves.
        """
        event, loadings = self.event, self.loadings
        centre, slope, cov = event.variables(event.weights(0.0))
        shared = loadings @ event.directions
        precision = (loadings**2).sum(axis=1) - (shared @ cov * shared).sum(axis=1)
        pull = loadings @ event.draw + shared @ (centre + slope @ event.draw)
        box, centre, slope = self._boxed(0.0, POINTS * self.n_points)
        moving = MovingBox(box, centre + slope @ event.draw, -loadings @ slope.T)
        return pull, np.maximum(precision, 0.0), moving

    def draw_variables(
        self, gap: Array, precision: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw the variables, (count, d), given the outcome and the gap's precision, (r, r)."""
        event = self.event
        if len(event.lower) == 0:
            return np.empty((count, 0))
        weighted = event.directions.T @ precision
        cov = linear.inverse(weighted @ event.directions + event.rest)
        mean = -cov @ (weighted @ gap + event.pull)
        return Box.around(mean, cov, event.lower, event.upper).draw(mean, count, rng)
