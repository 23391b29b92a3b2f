"""This module gives the density of a selection's outcome, when its scores are normal."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Add
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.distributions._law import DATA_POINTS, FixedBox, is_symbolic, log, log_indicator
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


class OutcomeDensity:
    """The outcome's density h is a normal density of the `gap`, integrated over a box.

    The box bounds the optimization variables. The gap's covariance is the noise's, plus that of
    the scores if the response is integrated out. Each method returns ``log h`` for one form of
    that covariance. Factors that all forms share are left out.

    ``variance`` is the usual variance of each row's response. It only orders the variables.
    """

    def __init__(
        self, event: ResponseEvent, observed: Array, variance: Array, n_points: int
    ) -> None:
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
        event, box = self.event, self._box(ratio, n_points)
        weights = event.weights(ratio)
        centre, slope, cov = event.variables(weights)
        root = np.linalg.cholesky(cov)
        absorbed = gap.dot(weights[:, None] * event.directions @ root) + event.pull @ root
        square = (weights * gap**2).sum(axis=-1) - (absorbed**2).sum(axis=-1)
        result = 0.5 * np.log(weights).sum() + np.log(root.diagonal()).sum()
        if scale is None:
            result = result - 0.5 * square
        else:
            result = result - 0.5 * square / scale**2 - (len(weights) - len(cov)) * log(scale)
        order = np.flatnonzero(self.bounded)[box.order]
        return result + box.log_probability(centre[order] + gap.dot(slope[order].T), scale)

    def _integrated(self, weighted: Any, gap: Any) -> Any:
        """Return the log of the integral over the variables, which come in `_order`.

        ``weighted``, (..., d, r), is their directions times the precision of the gap.
        """
        box, order = self._order
        precision = weighted.dot(np.ascontiguousarray(self.event.directions[:, order]))
        factor = inverse_factor(precision + self.event.rest[np.ix_(order, order)], len(order))
        absorbed = pt.vecmat(pt.matvec(weighted, gap) + self.event.pull[order], factor)
        result = 0.5 * (absorbed**2).sum(axis=-1) + _log_diagonal(factor, len(order))
        mean = -pt.matvec(factor, absorbed)
        if (count := len(box.order)) < len(order):
            mean, factor = mean[..., :count], factor[..., :count, :count]
        return result + box.log_probability(mean, factor=factor)

    @cached_property
    def _order(self) -> tuple[FixedBox, Indices]:
        """Return the box at the usual variance, and the variables' order, the unbounded last."""
        box = self._box(self.usual_sigma * (self.event.noise_level == "fixed"), self.n_points)
        return box, np.r_[np.flatnonzero(self.bounded)[box.order], np.flatnonzero(~self.bounded)]

    @property
    def _directions(self) -> Array:
        return np.ascontiguousarray(self.event.directions[:, self._order[1]].T)

    def at_sigma(self, gap: Any, sigma: Any) -> Any:
        """Return ``log h`` for standard noise and one symbolic sigma: a diagonal covariance."""
        weights = 1.0 / (1.0 + pt.as_tensor(sigma)[..., None] ** 2 * self.event.gains**2)
        result = 0.5 * (pt.log(weights) - weights * gap**2).sum(axis=-1)
        if len(self.bounded) == 0:
            return result
        return result + self._integrated(weights[..., None, :] * self._directions, gap)

    def at_covariance(self, gap: Any, cov: Any) -> Any:
        """Return ``log h`` for any covariance of the gap, (..., r, r)."""
        gap, size = as_double(gap), len(self.event.gains)
        factor = inverse_factor(as_double(cov), size)
        result = _log_diagonal(factor, size) - 0.5 * (pt.vecmat(gap, factor) ** 2).sum(axis=-1)
        if len(self.bounded) == 0:
            return result
        return result + self._integrated(pt.matmul(self._directions, factor) @ factor.mT, gap)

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
