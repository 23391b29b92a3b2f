"""These are the laws of a normal response, given the selection."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from pm_selective._typing import Array, Indices
from pm_selective.distributions._law import is_symbolic, log, log_indicator
from pm_selective.distributions._observed import ResponseLaw
from pm_selective.distributions._outcome import OutcomeDensity, Unknowns, with_effects
from pm_selective.distributions._pointwise import cut_terms, given_the_others, normal_terms
from pm_selective.events.response import NoisyRows, orthonormal
from pm_selective.numerics import linear
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI
from pm_selective.ops.graph import as_double


def _log_normal(value: Any, mu: Any, sigma: Any) -> Any:
    return -0.5 * ((value - mu) / sigma) ** 2 - log(sigma) - LOG_ROOT_TWO_PI


def _log_mv_normal(value: Any, mu: Any, cov: Any) -> Any:
    return pm.logp(pm.MvNormal.dist(as_double(mu), as_double(cov)), value, warn_rvs=False)


def _if_positive(logp: Any, sigma: Any) -> Any:
    return check_parameters(as_double(logp), as_double(sigma) > 0, msg="sigma > 0")


def _require_positive(sigma: Array) -> None:
    if not np.all(sigma > 0):
        raise ValueError("Draws need a finite mu, and any sigma finite and above 0.")


class HeldOutNormal(ResponseLaw):
    """The rows are independent given their noisy copies. All but the given ``rows`` are held.

    With ``follows``, the noise grows with sigma, and ``seen`` is that at a sigma of 1.
    """

    signature = "(n),(n)->(n)"
    is_pointwise = True

    def __init__(
        self, observed: Array, seen: NoisyRows, rows: Indices | None, follows: bool = False
    ) -> None:
        self.observed, self.seen, self.rows, self.follows = observed, seen, rows, follows
        self.free = np.arange(len(observed)) if rows is None else rows
        self.held = ~np.isin(np.arange(len(observed)), self.free)

    def _moments(self, mu: Any, sigma: Any) -> tuple[Any, Any]:
        """Return the mean and standard deviation of the change from the observed response."""
        ratio = 1.0 if self.follows else sigma**2
        share = 1.0 / (1.0 + ratio * self.seen.precision)
        return share * (mu - self.observed + ratio * self.seen.pull), sigma * share**0.5

    def logp(self, value: Any, *parameters: Any) -> Any:
        moved = value - self.observed
        terms = _log_normal(moved, *self._moments(*parameters))[..., self.free]
        return _if_positive(
            terms + log_indicator(abs(moved * self.held) <= 0)[..., None], parameters[1]
        )

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        return normal_terms(*self._moments(*parameters[:2]))[:, self.free]

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        _require_positive(parameters[1])
        mean, spread = self._moments(*parameters[:2])
        return (
            self.observed + (mean + spread * rng.standard_normal((count, len(mean)))) * ~self.held
        )


class TiedRows(HeldOutNormal):
    """The density of what was seen does not factorize, and so ties the rows' terms together.

    That happens with group effects, and where the residuals from ``columns`` are restored, as in
    `OutcomeDensity`.
    """

    is_pointwise = False

    def __init__(
        self,
        observed: Array,
        seen: NoisyRows,
        rows: Indices | None,
        columns: Array | None,
        one_sigma: bool,
    ) -> None:
        super().__init__(observed, seen, rows)
        self.one_sigma, self.signature = one_sigma, "(n),()->(n)" if one_sigma else self.signature
        # What was seen is the copy, which is the response times the gain, plus any standard noise.
        self.shown = np.arange(len(observed)) if rows is None else np.flatnonzero(self.held)
        self.gain = seen.precision**0.5 if rows is None else np.ones(len(self.shown))
        self.copy = self.gain * observed[self.shown] + seen.pull[self.shown] / self.gain
        self.restores = columns is not None
        moves = np.empty((len(self.shown), 0)) if columns is None else self.gain[:, None] * columns
        held = orthonormal(moves, moves).T
        self.unknowns = Unknowns(held, np.zeros((len(held),) * 2), np.zeros(len(held)), len(held))

    def _moments(self, mu: Any, sigma: Any) -> tuple[Any, Any]:
        return super()._moments(mu, sigma[..., None] if self.one_sigma else sigma)

    def logp(self, value: Any, *parameters: Any) -> Any:
        mu, sigma = map(as_double, parameters[:2])
        each = sigma[..., None] if self.one_sigma else sigma
        centre, effects = self.marginal(parameters, lambda B: B[self.shown].T * self.gain)
        gap = self.copy - self.gain * (centre if self.rows is None else centre[..., self.shown])
        result = _log_normal(value, mu, each).sum(axis=-1)
        if self.rows is None:
            result -= 0.5 * ((self.copy - self.gain * value) ** 2).sum(axis=-1)
        else:
            result += log_indicator(abs(value - self.observed)[..., self.shown] <= 0)
            result += len(self.shown) * LOG_ROOT_TWO_PI
        spread = self.gain * (each if self.one_sigma else each[..., self.shown])
        weights = 1.0 / (float(self.rows is None) + spread**2)
        alike = self.one_sigma and np.ptp(self.gain) == 0
        weigh = weights[..., 0] if alike else lambda rows: weights[..., None, :] * rows
        chance, rest = self.unknowns.integrate(weigh, as_double(gap), effects)
        if not self.restores:
            chance += rest + 0.5 * (pt.log(weights) - weights * gap**2).sum(axis=-1)
        return _if_positive(result - chance, sigma)


class HeldOutMvNormal(ResponseLaw):
    """The rows are dependent, and the ``free`` ones follow their law given the others."""

    signature = "(n),(n,n)->(n)"

    def __init__(self, observed: Array, free: Indices) -> None:
        self.observed, self.rows = observed, free
        self.seen = np.setdiff1d(np.arange(len(observed)), free)

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        return normal_terms(*given_the_others(value - parameters[0], parameters[1]))[:, self.rows]

    def logp(self, value: Any, *parameters: Any) -> Any:
        (mu, cov, *_), seen = parameters, self.seen
        held = log_indicator(abs(value - self.observed)[..., seen] <= 0)
        centre, effects = self.marginal(parameters, lambda basis: basis[seen].T)
        of_seen = with_effects(cov[..., seen, :][..., seen], effects)
        margin = _log_mv_normal(self.observed[seen], centre[..., seen], of_seen)
        return _log_mv_normal(value, mu, cov) - margin + held

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        (mu, cov, *_), seen = parameters, self.seen
        draws = mu + rng.standard_normal((count, len(mu))) @ np.linalg.cholesky(cov).T
        draws += (self.observed - draws)[:, seen] @ np.linalg.solve(cov[seen][:, seen], cov[seen])
        draws[:, seen] = self.observed[seen]
        return draws


class _Normal(ResponseLaw):
    """The density is ``N(y; mu, V) h(y) / E h(Y)``, with h from `OutcomeDensity`."""

    def __init__(self, outcome: OutcomeDensity) -> None:
        self.outcome, self.observed = outcome, outcome.observed

    def _terms(self, mean: Array, spread: Array, sigma: Array | None = None) -> Array:
        """Return the pointwise terms, for each row's ordinary δ given the other rows.

        ``sigma``, (draws, 1), is the scale of any noise that grows with the errors.
        """
        event = self.outcome.event
        if event.noise_level == "none":
            return cut_terms(mean, spread, event.row_limits())
        scale = sigma if sigma is not None and event.noise_level == "sigma" else np.ones((1, 1))
        pull, precision, box = self.outcome.along_rows
        variance = 1.0 / (spread**-2.0 + precision / scale**2)
        return box.terms(variance * (mean / spread**2 + pull / scale**2), variance**0.5, scale)

    def _conditioned(
        self, draws: Array, mu: Array, covariation: Array, noise: Array, rng: np.random.Generator
    ) -> Array:
        """Move plain draws by regression, until they and their noise explain the outcome.

        ``covariation`` is V times the loadings, and ``noise`` a root of the noise's covariance.
        """
        outcome = self.outcome
        precision = linear.inverse(noise @ noise.T + outcome.loadings.T @ covariation)
        variables = outcome.draw_variables(outcome.gap(mu), precision, len(draws), rng)
        miss = outcome.gap(draws) + variables @ outcome.event.directions.T
        miss -= rng.standard_normal(miss.shape) @ noise.T
        return draws + miss @ precision @ covariation.T

    @property
    def _fixed_noise(self) -> Array:
        """Return the covariance of noise that does not scale with sigma. It is its own root."""
        event = self.outcome.event
        return np.eye(len(event.gains)) * (event.noise_level == "fixed")


class OneSigma(_Normal):
    """``V`` is sigma² over the selection's weights, and so diagonal in the event's basis."""

    signature = "(n),()->(n)"

    def _log_normalizer(self, gap: Any, sigma: Any, effects: Any) -> Any:
        outcome, event = self.outcome, self.outcome.event
        if effects is not None or outcome.held.size:
            return outcome.at_sigma(gap, sigma, effects)
        at_ratio = outcome.box_at_ratio if outcome.restores else outcome.at_ratio
        if event.noise_level != "fixed":
            return at_ratio(gap, float(event.noise_level == "sigma"), sigma, outcome.n_points)
        if not is_symbolic(sigma) and np.ndim(sigma) == 0:
            return at_ratio(gap, float(sigma), None, outcome.n_points)
        if event.is_isotropic:
            spread = (1.0 + sigma**2 * event.gains.max(initial=0.0) ** 2) ** 0.5
            return at_ratio(gap, 0.0, spread, outcome.n_points)
        return outcome.at_sigma(gap, sigma)

    def logp(self, value: Any, *parameters: Any) -> Any:
        (mu, sigma, *_), outcome, event = parameters, self.outcome, self.outcome.event
        centre, effects = self.marginal(parameters, lambda basis: basis.T @ outcome.loadings)
        square = (((value - mu) * event.unit) ** 2).sum(axis=-1)
        result = -0.5 * square / sigma**2 - len(self.observed) * (log(sigma) + LOG_ROOT_TWO_PI)
        result += np.log(event.unit).sum()
        given = outcome.given(value, sigma if event.noise_level == "sigma" else None)
        overall = self._log_normalizer(outcome.gap(centre), sigma, effects)
        return _if_positive(result + given - overall, sigma)

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        mu, sigma = parameters[0], parameters[1][:, None]
        return self._terms(mu - value, sigma / self.outcome.event.unit, sigma)

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        (mu, sigma, *_), outcome, event = parameters, self.outcome, self.outcome.event
        _require_positive(sigma)
        noise = {"none": 0.0, "fixed": 1.0, "sigma": sigma}[event.noise_level]
        weights = 1.0 / (noise**2 + (sigma * event.gains) ** 2)
        variables = outcome.draw_variables(outcome.gap(mu), np.diag(weights), count, rng)
        draws = mu + sigma / event.unit * rng.standard_normal((count, len(mu)))
        miss = outcome.gap(draws) + variables @ event.directions.T
        miss -= noise * rng.standard_normal(miss.shape)
        return draws + (sigma**2 * weights * miss) @ outcome.loadings.T / event.unit**2


def row_covariance(variance: Any, loadings: Array) -> Any:
    """Return the scores' covariance, ``loadings' diag(variance) loadings``, for (..., n)."""
    return (variance[..., None, :] * np.ascontiguousarray(loadings.T)).dot(loadings)


class SigmaPerRow(_Normal):
    """``V`` is diagonal. The noise of a split has the shape of the scores' own covariance."""

    signature = "(n),(n)->(n)"

    def _noise(self, sigma: Any) -> Any:
        event = self.outcome.event
        if event.noise_level != "sigma":
            return self._fixed_noise
        return row_covariance((sigma * event.unit) ** 2, event.basis)

    def logp(self, value: Any, *parameters: Any) -> Any:
        (mu, sigma, *_), outcome = parameters, self.outcome
        noise = self._noise(sigma)
        if outcome.event.noise_level == "sigma":
            given = outcome.at_covariance(outcome.gap(value), noise)
        else:
            given = outcome.given(value)
        cov = noise + row_covariance(sigma**2, outcome.loadings)
        plain = _log_normal(value, mu, sigma).sum(axis=-1)
        centre, effects = self.marginal(parameters, lambda basis: basis.T @ outcome.loadings)
        overall = outcome.at_covariance(outcome.gap(centre), cov, effects)
        return _if_positive(plain + given - overall, sigma)

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        """The noise of a split is given one scale here: the rows' average, by their leverage."""
        (mu, sigma, *_), event = parameters, self.outcome.event
        leverage = (event.basis**2).sum(axis=1) + 1e-300
        variance = np.average((sigma * event.unit) ** 2, 1, leverage, keepdims=True)
        return self._terms(mu - value, sigma, variance**0.5)

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        (mu, sigma, *_), outcome = parameters, self.outcome
        _require_positive(sigma)
        noise = self._noise(sigma)
        root = np.linalg.cholesky(noise) if noise.any() else noise
        draws = mu + sigma * rng.standard_normal((count, len(mu)))
        return self._conditioned(draws, mu, sigma[:, None] ** 2 * outcome.loadings, root, rng)


class AnyCovariance(_Normal):
    """``V`` is any matrix. The noise must not come from a split."""

    signature = "(n),(n,n)->(n)"

    def logp(self, value: Any, *parameters: Any) -> Any:
        (mu, cov, *_), outcome = parameters, self.outcome
        of_scores = pt.matmul(outcome.loadings.T, as_double(cov).dot(outcome.loadings))
        centre, effects = self.marginal(parameters, lambda basis: basis.T @ outcome.loadings)
        overall = outcome.at_covariance(outcome.gap(centre), self._fixed_noise + of_scores, effects)
        return _log_mv_normal(value, mu, cov) + outcome.given(value) - overall

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        return self._terms(*given_the_others(value - parameters[0], parameters[1]))

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        mu, cov, *_ = parameters
        draws = mu + rng.standard_normal((count, len(mu))) @ np.linalg.cholesky(cov).T
        return self._conditioned(draws, mu, cov @ self.outcome.loadings, self._fixed_noise, rng)
