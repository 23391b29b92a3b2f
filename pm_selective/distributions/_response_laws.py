"""The laws behind `SelectiveNormal`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pm_selective._typing import Array
from pm_selective.distributions._law import (
    DATA_POINTS,
    FixedBox,
    Law,
    is_symbolic,
    log,
    log_indicator,
)
from pm_selective.events.response import HeldOutResponse, ResponseEvent
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI
from pm_selective.numerics.sov.box import Box
from pm_selective.ops.inverse_factor import inverse_factor
from pm_selective.ops.projection import times


class HeldOutLaw(Law):
    """Independent rows, given all that an arbitrary selector saw of them."""

    def __init__(self, event: HeldOutResponse, observed: Array) -> None:
        self.event, self.observed = event, observed

    def _moments(self, mu: Any, sigma: Any) -> tuple[Any, Any]:
        """Of the change from the observed response."""
        precision = 1.0 / sigma[..., None] ** 2
        variance = 1.0 / (precision + self.event.precision)
        return variance * (precision * (mu - self.observed) + self.event.pull), variance

    def logp(self, value: Any, *parameters: Any) -> Any:
        mean, variance = self._moments(*parameters)
        moved, free = value - self.observed, self.event.free
        terms = -0.5 * ((moved - mean) ** 2 / variance + log(variance)) - LOG_ROOT_TWO_PI
        return (terms * free).sum(axis=-1) + log_indicator(abs(moved * ~free) <= 0)

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        mean, variance = self._moments(*parameters)
        moved = mean + np.sqrt(variance) * rng.standard_normal((count, len(mean)))
        return self.observed + moved * self.event.free


class ResponseLaw(Law):
    """``N(y; mu, sigma²) h(y; 0) / h(mu; sigma)``.

    ``h(m; s)`` is the density of the outcome when the response is ``N(m, s²)``: the noise's normal
    density, integrated over the box. Factors that it has at every ``m`` and ``s`` are left out.
    """

    def __init__(self, event: ResponseEvent, observed: Array, sigma: float, n_points: int) -> None:
        self.event, self.observed, self.n_points = event, observed, n_points
        self.loadings = np.ascontiguousarray(event.basis * event.gains)
        self.bounded = np.isfinite(event.lower) | np.isfinite(event.upper)
        self.usual_sigma = sigma

    def _levels(self, sigma: Any) -> tuple[Any, Any]:
        """The noise's standard deviation, and the response's over it, where there is noise."""
        return (sigma, 1.0) if self.event.noise_level == "sigma" else (None, sigma)

    def _gap(self, mean: Any) -> Any:
        if is_symbolic(mean) and self.event.noise_level != "none":
            return self.event.draw + self.observed @ self.loadings - times(mean, self.loadings)
        # A hard cut is tested to rounding error, so the observed response must give exactly 0.
        return self.event.draw - (mean - self.observed).dot(self.loadings)

    def _box(self, ratio: float, n_points: int) -> FixedBox:
        """Of the bounded variables, ordered for means near the observed response."""
        event, keep = self.event, self.bounded
        centre, slope, cov = event.variables(event.weights(ratio))
        mean, cov = (centre + slope @ event.draw)[keep], cov[np.ix_(keep, keep)]
        return FixedBox(Box.around(mean, cov, event.lower[keep], event.upper[keep]), n_points)

    def _log_h(self, gap: Any, ratio: float, scale: Any, n_points: int) -> Any:
        """For a known ratio, and noise whose standard deviation is ``scale``; None stands for 1."""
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

    def _log_h_at_any_sigma(self, gap: Any, sigma: Any) -> Any:
        """The same for noise at 1 and a symbolic ratio, which takes a Cholesky factor."""
        event, box = self.event, self._box(self.usual_sigma, self.n_points)
        weights = 1.0 / (1.0 + pt.as_tensor(sigma)[..., None] ** 2 * event.gains**2)
        result = 0.5 * (pt.log(weights) - weights * gap**2).sum(axis=-1)
        if len(self.bounded) == 0:
            return result
        order = np.r_[np.flatnonzero(self.bounded)[box.order], np.flatnonzero(~self.bounded)]
        directions = np.ascontiguousarray(event.directions[:, order])
        weighted = weights[..., None, :] * np.ascontiguousarray(directions.T)
        precision = weighted.dot(directions) + event.rest[np.ix_(order, order)]
        factor = inverse_factor(precision, len(order))
        absorbed = pt.vecmat((weights * gap).dot(directions) + event.pull[order], factor)
        pivots = (factor * np.eye(len(order))).sum(axis=-1)
        result += (0.5 * absorbed**2 + pt.log(pivots)).sum(axis=-1)
        mean = -pt.matvec(factor, absorbed)
        if (count := len(box.order)) < len(order):
            mean, factor = mean[..., :count], factor[..., :count, :count]
        return result + box.log_probability(mean, factor=factor)

    def _log_hard_truncation(self, gap: Any) -> Any:
        """Without noise, ``log h(y; 0)``: the variables alone must explain the response."""
        event = self.event
        moved = gap.dot(event.variables(event.weights(0.0))[1].T)
        left = abs(gap + moved.dot(event.directions.T))
        rounding = 1e-8 * (abs(gap).sum(axis=-1)[..., None] + self.usual_sigma)
        held = log_indicator(left <= rounding + 1e-13 * np.linalg.norm(self.observed))
        inside = log_indicator((moved >= event.lower) & (moved <= event.upper))
        return held + inside + np.subtract(*event.directions.shape) * LOG_ROOT_TWO_PI

    def logp(self, value: Any, *parameters: Any) -> Any:
        (mu, sigma), event, n_points = parameters, self.event, self.n_points
        square = ((value - mu) ** 2).sum(axis=-1)
        result = -0.5 * square / sigma**2 - len(self.observed) * (log(sigma) + LOG_ROOT_TWO_PI)
        seen, expected = self._gap(value), self._gap(mu)
        if event.noise_level == "none":
            volume = 0.5 * np.linalg.slogdet(event.directions.T @ event.directions)[1]
            result = result + self._log_hard_truncation(seen) - volume
            return result - self._log_h(expected, 0.0, sigma, n_points)
        scale, ratio = self._levels(sigma)
        result = result + self._log_h(
            seen, 0.0, scale, n_points * (1 if is_symbolic(scale) else DATA_POINTS)
        )
        if not is_symbolic(ratio) and np.ndim(ratio) == 0:
            return result - self._log_h(expected, float(ratio), scale, n_points)
        if event.is_isotropic:
            spread = (1.0 + sigma**2 * event.gains.max(initial=0.0) ** 2) ** 0.5
            return result - self._log_h(expected, 0.0, spread, n_points)
        return result - self._log_h_at_any_sigma(expected, sigma)

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        (mu, sigma), event = parameters, self.event
        noise = {"none": 0.0, "fixed": 1.0, "sigma": sigma}[event.noise_level]
        weights = 1.0 / (noise**2 + (sigma * event.gains) ** 2)
        unit = noise or 1.0
        centre, slope, cov = event.variables(weights * unit**2)
        mean, variables = centre + slope @ self._gap(mu), np.empty((count, 0))
        if len(mean):
            box = Box.around(mean, cov * unit**2, event.lower, event.upper)
            variables = box.draw(mean, count, rng)
        # An uncut response, moved by regression until it and its noise explain these variables.
        draws = mu + sigma * rng.standard_normal((count, len(mu)))
        miss = self._gap(draws) + variables @ event.directions.T
        miss -= noise * rng.standard_normal(miss.shape)
        return draws + (sigma**2 * weights * miss) @ self.loadings.T
