"""These are the laws of binomial, Poisson and negative binomial counts, given the selection.

Their parameters are PyMC's ``p`` (for Poisson's, ``mu``) and ``n``. Each is a natural exponential
family: the log probability is ``y·η - n·b(η)``, plus a term without η.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable
from scipy import stats

from pm_selective._typing import Array
from pm_selective.distributions._observed import ResponseLaw
from pm_selective.distributions._outcome import OutcomeDensity
from pm_selective.distributions._pointwise import REACH
from pm_selective.distributions._response_laws import SigmaPerRow, row_covariance
from pm_selective.errors import UnsupportedError, warn
from pm_selective.numerics import counts, linear
from pm_selective.numerics.compile import plain
from pm_selective.numerics.counts import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from pm_selective.ops.graph import as_double
from pm_selective.ops.saddlepoint import cumulants, saddlepoint
from pm_selective.ops.weighted_gram import weighted_gram

# The normaliser stops following η beyond these: a logit, and a mean over the largest count.
_FARTHEST, _LARGEST = 30.0, 1e4
_MOST_SWEEPS = 2000
# A pointwise term sums over at most this many counts, which then stand for their neighbours.
_MOST_COUNTS = 96


def _argument(variable: TensorVariable, function: type) -> TensorVariable | None:
    """Return x if the variable is ``function(x)``. Its logarithm then needs no exponential."""
    node = variable.owner
    operation = (
        getattr(node.op, "scalar_op", None) if node and isinstance(node.op, Elemwise) else None
    )
    if isinstance(operation, function):
        return as_double(node.inputs[0])
    if node and (
        isinstance(node.op, ViewOp | SpecifyShape)
        or isinstance(operation, scalar.Cast | scalar.Identity)
    ):
        return _argument(node.inputs[0], function)
    return None


def _natural(kind: int, level: TensorVariable) -> TensorVariable:
    """Return the natural parameter η for PyMC's ``p`` or ``mu``."""
    inner = _argument(level, scalar.Exp if kind == POISSON else scalar.Sigmoid)
    if inner is not None:
        return -pt.softplus(inner) if kind == NEGATIVE_BINOMIAL else inner
    if kind == POISSON:
        return pt.log(pt.maximum(level, 1e-300))
    failure = pt.log1p(-pt.minimum(level, np.nextafter(1.0, 0.0)))
    return pt.log(pt.maximum(level, 1e-300)) - failure if kind == BINOMIAL else failure


def linear_predictor(kind: int, level: TensorVariable, size: Any) -> TensorVariable:
    """Return the logit of a binomial's ``p``, and the logarithm of any other count's mean."""
    eta = _natural(kind, level)
    return eta - pt.log1mexp(eta) + pt.log(size) if kind == NEGATIVE_BINOMIAL else eta


def _log_ways(kind: int, value: Any, size: Any) -> TensorVariable:
    """Return the term of the log probability that does not involve η."""
    if kind == POISSON:
        return -pt.gammaln(value + 1)
    top, other = (size + 1, size - value + 1) if kind == BINOMIAL else (size + value, size)
    return pt.gammaln(top) - pt.gammaln(other) - pt.gammaln(value + 1)


def _sweeps(spread: float) -> int:
    """Count the sweeps in which the scores cross their spread, moving by the noise in each."""
    if spread > _MOST_SWEEPS / 2:
        warn(
            "At some values of the parameters the counts vary over a thousand times as much as the "
            "selection's noise, and their draws given the selection are rough. For a check of the "
            "prior, draw from the ordinary model."
        )
    return int(np.clip(10 * (1 + spread), 50, _MOST_SWEEPS))


class CountLaw(ResponseLaw):
    """The counts have the probability ``p(y) h(y) / E h(Y)``, with h from `OutcomeDensity`.

    ``mean`` and ``variance`` are those of the rows at the fit of the selected model.
    """

    signature = "(n),(n)->(n)"

    def __init__(self, outcome: OutcomeDensity, kind: int, mean: Array, variance: Array) -> None:
        self.outcome, self.observed, self.kind = outcome, outcome.observed, kind
        self.mean, self.variance = mean, variance

    def _logp(self, value: Any, *parameters: TensorVariable) -> TensorVariable:
        raise NotImplementedError

    def _numerator(self, value: Any, eta: TensorVariable, size: TensorVariable) -> TensorVariable:
        terms = value * eta - size * cumulants(self.kind, eta)[0]
        return (terms + _log_ways(self.kind, value, size)).sum(axis=-1) + self.outcome.given(value)

    def _at_the_fit(self, size: TensorVariable) -> Any:
        """Return the counts' variance at the fit."""
        return self.mean + self.mean**2 / size if self.kind == NEGATIVE_BINOMIAL else self.variance

    def _link(self, size: TensorVariable) -> Any:
        """Return the fit's linear predictor. The mean's slope in that is ``variance``."""
        if self.kind == BINOMIAL:
            return np.log(self.mean**2 / self.variance) - pt.log(size)
        return np.log(self.mean)

    def logp(self, value: Any, *parameters: Any) -> Any:
        level, size, *more = map(as_double, parameters)
        most = size if self.kind == BINOMIAL else np.inf
        result = self._logp(value, level, size, *more)
        result = pt.switch(
            pt.all((as_double(value) >= 0) & (most >= value), axis=-1), result, -np.inf
        )
        if self.kind == POISSON:
            return check_parameters(result, level >= 0, msg="mu >= 0")
        return check_parameters(result, level >= 0, level <= 1, size > 0, msg="0 <= p <= 1, n > 0")

    def _plain_draws(
        self, rng: np.random.Generator, count: int, level: Array, size: Array
    ) -> Array:
        shape = (count, len(level))
        if self.kind == POISSON:
            return plain(rng.poisson(level, shape))
        if self.kind == BINOMIAL:
            return plain(rng.binomial(size.astype(np.int64), level, shape))
        return plain(rng.negative_binomial(size, level, shape))

    def _variance(self, level: Array, size: Array) -> Array:
        if self.kind == POISSON:
            return level
        return size * (1 - level) * (level if self.kind == BINOMIAL else level**-2.0)

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        (level, size, *_), event = parameters, self.outcome.event
        if self.kind == POISSON:
            law = stats.poisson(level)
        else:
            law = (stats.binom if self.kind == BINOMIAL else stats.nbinom)(size, level)
        mean, variance = law.mean(), self._variance(level, size)
        reach = REACH * (variance**0.5 + variance / np.maximum(mean, 1e-300))
        low = np.clip(np.floor((mean - reach).min(axis=0)), 0, value)
        most = size[0] if self.kind == BINOMIAL else np.inf
        high = np.clip(np.ceil((mean + reach).max(axis=0)), value, most)
        if event.noise_level == "none":
            limits = value + event.row_limits()
            low, high = np.maximum(low, np.ceil(limits[0])), np.minimum(high, np.floor(limits[1]))
        else:
            pull, precision, box = self.outcome.along_rows
            log_ratio = box.along(low - value, high - value, np.ones((1, 1)))
        # The counts are consecutive at first, where a skewed distribution changes fastest.
        last = int(min((high - low).max(), _MOST_COUNTS))
        steps = np.arange(last + 1)[:, None]
        skipped = np.round(np.maximum(high - low - last, 0) * (steps / max(last, 1)) ** 3)
        nodes = np.minimum(low + steps + skipped, high)
        padded = np.vstack([low - 1, nodes, high + 1])
        total = np.full(mean.shape, -np.inf)
        for count, width in zip(nodes, (padded[2:] - padded[:-2]) / 2, strict=True):
            change = count - value
            with np.errstate(divide="ignore"):
                term = law.logpmf(count) + np.log(width)
            if event.noise_level != "none":
                term += change * (pull - precision * change / 2) + log_ratio(change)
            total = np.logaddexp(total, term)
        return law.logpmf(value) - total

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        """Take each draw from its own Markov chain, which starts at a draw without selection."""
        event, loadings, parameters = self.outcome.event, self.outcome.loadings, parameters[:2]
        if event.noise_level == "none":
            raise UnsupportedError(
                "Without randomization, hardly any other counts lead to the same outcome, so there "
                "are no draws given the selection. Draw from the ordinary model, or select with "
                "GradientNoise."
            )
        precision = event.directions.T @ event.directions + event.rest
        moves = np.linalg.cholesky(linear.inverse(precision)) if len(precision) else precision
        moves = np.vstack([moves.T, np.diag(precision.diagonal() ** -0.5)])
        draws = self._plain_draws(rng, count, *parameters)
        sweeps = _sweeps((self._variance(*parameters) @ loadings**2).max(initial=0.0))
        fixed = (event.directions.T, event.rest, event.pull, moves, event.lower, event.upper)
        loadings, *arrays = (plain(each) for each in (loadings, *fixed))
        for row in draws:
            proposals = self._plain_draws(rng, sweeps, *parameters)
            uniforms = rng.random((sweeps, len(row) + len(moves)))
            noise = self.outcome.gap(row)
            row[:] = counts.chain(row, loadings, noise, *arrays, proposals, uniforms)
        return draws


class Saddlepoint(CountLaw):
    """This law divides the exact numerator by a saddlepoint approximation to ``E h(Y)``.

    For the cumulant generating function K of the scores, with derivatives m and C at the tilt a,
    ``log E h = K(a) - a'm + a'Ca/2 + log h(m - Ca; Ω + C)``, up to the tilted scores' skewness.
    """

    def _within_reach(self, eta: TensorVariable, size: TensorVariable) -> TensorVariable:
        """Clip η for the normaliser. The numerator falls on, which leads a sampler back."""
        largest = _LARGEST * (self.observed.max() + 1)
        if self.kind == NEGATIVE_BINOMIAL:
            return pt.minimum(eta, -pt.log1p(size / largest))
        return pt.clip(eta, -_FARTHEST, _FARTHEST if self.kind == BINOMIAL else np.log(largest))

    def _log_normalizer(self, eta: TensorVariable, size: TensorVariable) -> TensorVariable:
        outcome, loadings = self.outcome, self.outcome.loadings
        event, eta = outcome.event, self._within_reach(eta, size)
        noise = np.eye(len(event.gains)) * (event.noise_level != "none")
        usual = linear.inverse(noise + row_covariance(self.variance, loadings))
        start = event.draw + self.observed @ loadings
        box = (event.directions, event.rest, event.pull, event.lower, event.upper)
        wide = plain(loadings.T)
        shift = saddlepoint(self.kind, eta, size, wide, start, noise, usual, box).dot(wide)
        tilted, mean, variance = (size * each for each in cumulants(self.kind, eta + shift))
        gain = tilted - size * cumulants(self.kind, eta)[0] - shift * (mean - variance * shift / 2)
        gap = start - (mean - variance * shift).dot(loadings)
        cov = noise + weighted_gram(wide, variance)
        return gain.sum(axis=-1) + outcome.at_covariance(gap, cov)

    def _logp(self, value: Any, *parameters: TensorVariable) -> TensorVariable:
        eta, size = _natural(self.kind, parameters[0]), parameters[1]
        result = self._numerator(value, eta, size)
        return result - self._log_normalizer(eta, size) if len(self.outcome.event.gains) else result


class WorkingResponse(CountLaw):
    """This law replaces the likelihood by a normal one, whose mean is linear in the link."""

    def _logp(self, value: Any, *parameters: TensorVariable) -> TensorVariable:
        level, size = parameters
        change = linear_predictor(self.kind, level, size) - self._link(size)
        mean, spread = self.mean + self.variance * change, self._at_the_fit(size) ** 0.5
        return SigmaPerRow(self.outcome).logp(value, mean, spread)


class GroupedCounts(CountLaw):
    """This law has group effects, and divides the exact numerator by a normal approximation.

    The scores get the weights of the fit. The residuals are restored, so that only the chance of
    the box is approximated. A saddlepoint without the effects in its tilt has false modes.
    """

    def _logp(self, value: Any, *parameters: TensorVariable) -> TensorVariable:
        (level, size, *_), outcome, slopes = parameters, self.outcome, self.variance
        loadings = slopes[:, None] * outcome.loadings
        centre, effects = self.marginal(parameters, lambda basis: basis.T @ loadings)
        link, variance = as_double(self._link(size)), self._at_the_fit(size)
        change = linear_predictor(self.kind, centre, size) - link
        # Where the log likelihood falls more slowly than a square, so must the normaliser.
        fitted = -pt.softplus(pt.log(size) - link) if self.kind == NEGATIVE_BINOMIAL else link
        eta = _natural(self.kind, centre)
        rise = cumulants(self.kind, eta)[0] - cumulants(self.kind, fitted)[0]
        fall = size * rise - self.mean * (eta - fitted)
        ratio = (2 * fall + 1e-6) / ((slopes * change) ** 2 / variance + 1e-6)
        gap = outcome.gap(self.mean + slopes * change * pt.sqrt(pt.clip(ratio, 1e-12, 1.0)))
        noise = np.eye(loadings.shape[1]) * (outcome.event.noise_level != "none")
        cov = noise + row_covariance(variance, outcome.loadings)
        result = self._numerator(value, _natural(self.kind, level), size)
        return result - outcome.at_covariance(gap, cov, effects)
