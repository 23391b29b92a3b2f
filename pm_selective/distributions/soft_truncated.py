"""A soft-truncated normal variable is seen only when a noisy copy of it passes a test."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.continuous import bounded_cont_transform
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.gradient import disconnected_grad
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import register_default_transform
from pm_selective.distributions._observed import current_values
from pm_selective.distributions._random import PythonRandomVariable
from pm_selective.errors import warn
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal.univariate import (
    LOG_ROOT_TWO_PI,
    intervals_with_densities,
    truncated_quantiles_of,
)
from pm_selective.ops.elementwise import (
    LogInterval,
    log_interval_probability,
    log_rectangle_probability,
)
from pm_selective.ops.graph import as_double, as_real, constant_value, finite_part, is_data

_REQUIREMENTS = (
    "sigma > 0, noise >= 0 and lower < upper; with outside=True, lower <= upper and a finite bound"
)


def _conditions(sigma: Any, lower: Any, upper: Any, noise: Any, outside: Any) -> list[Any]:
    """List the conditions of `_REQUIREMENTS`, for arrays and tensors alike."""
    leaves_room = (lower <= upper) & ((abs(lower) < np.inf) | (abs(upper) < np.inf))
    return [sigma > 0, noise >= 0, (outside & leaves_room) | (~outside & (lower < upper))]


def _is_zero(parameter: TensorVariable) -> bool:
    known = constant_value(parameter)
    return known is not None and not known.any()


def standardize(bound: Any, centre: Any, scale: Any) -> TensorVariable:
    """Return ``(bound - centre)/scale``, with a gradient of 0, not NaN, at an infinite bound."""
    return pt.switch(pt.isinf(bound), bound, (finite_part(bound) - centre) / scale)


def truncated_mean(low: TensorVariable, high: TensorVariable) -> TensorVariable:
    """Return the mean of a standard normal variable between these bounds."""
    _, at_low, at_high = LogInterval()(low, high)
    # In a narrow interval the two densities cancel.
    narrow = (high - low) * pt.maximum(abs(low), 1.0) < 1e-3
    return pt.switch(narrow, (low + high) / 2, at_low - at_high)


def _log_sum(terms: list[TensorVariable]) -> TensorVariable:
    """Return the log sum of one or two exponentials, differentiable at ties and at -inf."""
    if len(terms) == 1:
        return terms[0]
    shift = disconnected_grad(finite_part(pt.maximum(*terms)))
    total = pt.exp(terms[0] - shift) + pt.exp(terms[1] - shift)
    empty = pt.eq(total, 0.0)
    return pt.switch(empty, -np.inf, shift + pt.log(pt.switch(empty, 1.0, total)))


class _NoisyCopy:
    """This is the symbolic law of X and its noisy copy, which must fall in one of ``pieces``."""

    def __init__(self, *parameters: Any) -> None:
        self.mu, self.sigma, lower, upper, self.noise = map(as_double, parameters[:-1])
        outside = parameters[-1]
        self.conditions = _conditions(self.sigma, lower, upper, self.noise, outside)
        self.soft = self.noise > 0
        self.scale = pt.switch(self.soft, pt.sqrt(self.sigma**2 + self.noise**2), self.sigma)
        self.rho = pt.switch(self.soft, pt.minimum(self.sigma / self.scale, 1.0), 1.0)
        self.pieces = [(lower, upper)]
        if not _is_zero(outside):
            infinity = as_double(np.inf)
            self.pieces = [
                (pt.switch(outside, -infinity, lower), pt.switch(outside, lower, upper)),
                (pt.switch(outside, upper, infinity), infinity),
            ]
        self.standard_pieces = [
            [standardize(end, self.mu, self.scale) for end in piece] for piece in self.pieces
        ]

    def checked(self, result: TensorVariable) -> TensorVariable:
        return check_parameters(result, *self.conditions, msg=_REQUIREMENTS)

    def log_chance_seen(self, value: TensorVariable) -> TensorVariable:
        """Return the log probability that X is seen at this value. The bounds count as inside."""
        noise = pt.switch(self.soft, self.noise, 1.0)
        terms = []
        for start, stop in self.pieces:
            term = pt.switch((start <= value) & (value <= stop), as_double(0), -np.inf)
            if not _is_zero(self.noise):
                ends = (standardize(end, finite_part(value), noise) for end in (start, stop))
                term = pt.switch(self.soft, log_interval_probability(*ends), term)
            terms.append(term)
        return _log_sum(terms)

    def log_odds_above(self, value: Any) -> TensorVariable:
        """Return the log odds that X exceeds the value, from both tails so that neither is lost."""
        point = standardize(as_double(value), self.mu, self.sigma)
        above, below = (
            _log_sum(
                [
                    log_rectangle_probability(start, stop, low, high, self.rho)
                    for low, high in self.standard_pieces
                ]
            )
            for start, stop in ((point, np.inf), (-np.inf, point))
        )
        return above - below


class SoftTruncatedNormalRV(PythonRandomVariable):
    """This Op draws the truncated noisy copy by inversion, and then X given the copy."""

    name = "soft_truncated_normal"
    signature = "(),(),(),(),(),()->()"
    dtype = "floatX"
    label = "SoftTruncatedNormal"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        mu, sigma, lower, upper, noise, flags = (
            plain(np.broadcast_to(parameter, shape)).ravel() for parameter in parameters
        )
        outside = flags != 0
        finite = np.isfinite([mu, sigma, noise])
        if not (np.all(finite) and np.all(_conditions(sigma, lower, upper, noise, outside))):
            raise ValueError(
                f"SoftTruncatedNormal needs finite mu, sigma and noise, and {_REQUIREMENTS}."
            )
        scale = np.hypot(sigma, noise)
        if outside.any():
            infinity = np.full(len(mu), np.inf)
            log_left = intervals_with_densities(-infinity, (lower - mu) / scale)[0]
            log_right = intervals_with_densities((upper - mu) / scale, infinity)[0]
            left = log_left > log_right + rng.logistic(size=len(mu))
            lower, upper = (
                np.where(outside, np.where(left, -np.inf, upper), lower),
                np.where(outside, np.where(left, lower, np.inf), upper),
            )
        shares = np.maximum(rng.random(len(mu)), 2.0**-54)
        copy = truncated_quantiles_of((lower - mu) / scale, (upper - mu) / scale, shares)
        draws = mu + sigma / scale * (sigma * copy + noise * rng.standard_normal(len(mu)))
        return np.where(noise > 0, draws, np.clip(draws, lower, upper)).reshape(shape)


def _warn_if_excluded(name: str, observed: Any, cut: Any) -> None:
    given = [observed] if isinstance(observed, TensorVariable) else []
    if not all(map(is_data, [*given, *cut])):
        return
    value, lower, upper, noise, outside = map(current_values, [observed, *cut])
    within, beyond = (lower < value) & (value < upper), (value < lower) | (upper < value)
    excluded = np.where(outside, within, beyond) & (noise == 0)
    if excluded.any():
        warn(
            f"The bounds of {name!r} exclude {excluded.sum()} of its {excluded.size} observed "
            f"values, the first at position {np.argmax(excluded)}, so the likelihood is 0 and "
            "sampling cannot start. Leave those values out, or pass noise above 0 if a noisy copy "
            "was tested."
        )


class SoftTruncatedNormal(Continuous):
    r"""A normal variable that is seen only when a noisy copy of it falls between two bounds.

    Let :math:`X \sim N(\mu, \sigma^2)`, and let :math:`Z` be standard normal and independent of
    it. This is the distribution of :math:`X` given that :math:`X + \tau Z` lies between :math:`a`
    and :math:`b`. Its density is

    .. math::

        f(x) = \frac{1}{\sigma} \phi\left(\frac{x - \mu}{\sigma}\right)
        \frac{\Phi\left(\frac{b - x}{\tau}\right) - \Phi\left(\frac{a - x}{\tau}\right)}
        {\Phi\left(\frac{b - \mu}{s}\right) - \Phi\left(\frac{a - \mu}{s}\right)},
        \qquad s^2 = \sigma^2 + \tau^2.

    With ``outside=True``, each difference is replaced by one minus itself. This is the file-drawer
    model, and its ``pm.logcdf`` at the observation is the selective pivot: a statistic that is
    uniform at the true :math:`\mu`. Densities, both tails and draws are exact at any distance of
    :math:`\mu` from the bounds.

    ========  ===============================================================
    Support   :math:`x \in \mathbb{R}`; without noise, the region that is seen
    ========  ===============================================================

    Parameters
    ----------
    mu : tensor_like of float
        The mean before selection.
    sigma : tensor_like of float
        The standard deviation before selection, above 0.
    lower, upper : tensor_like of float, default -inf and inf
        The bounds :math:`a` and :math:`b`. None also means no bound.
    noise : tensor_like of float, default 0
        The standard deviation :math:`\tau` of the noise, in the units of ``mu``. Where it is 0,
        the truncation is hard, as in ``pm.TruncatedNormal``.
    outside : tensor_like of bool, default False
        Whether the copy must fall outside the bounds instead, as in a two-sided test.

    Warnings
    --------
    An unobserved variable gets an interval transform only if ``noise`` is the constant 0 and
    ``outside`` is False. With ``outside=True`` it has two modes, which NUTS may not cross.

    Next to a bound, ``logcdf`` loses digits as ``(sigma/noise)²`` grows: about six are left when
    ``noise`` is 1e-5 of ``sigma``. For so little noise, pass 0.

    Examples
    --------
    Estimates that were published only because they were significant:

    .. code-block:: python

        with pm.Model():
            effect = pm.Normal("effect", 0, 2)
            pms.SoftTruncatedNormal(
                "z", effect, 1, lower=-1.96, upper=1.96, outside=True, observed=[2.1, 2.6, -2.0]
            )
            idata = pm.sample()
    """

    rv_op = SoftTruncatedNormalRV()

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the model, and warn if fixed bounds exclude observed values."""
        variable = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if observed is not None and isinstance(variable.owner.op, SoftTruncatedNormalRV):
            _warn_if_excluded(name, observed, variable.owner.inputs[-4:])
        return variable

    @classmethod
    def dist(
        cls,
        mu: Any,
        sigma: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        noise: Any = 0,
        outside: Any = False,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution as an unnamed random variable, outside any model."""
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        outside = as_double(outside)
        if (known := constant_value(outside)) is not None:
            if not np.isin(known, (0, 1)).all():
                raise ValueError(f"outside must be True or False, got {known}.")
            outside = pt.constant(known != 0)
        numbers = [
            as_real(number, pytensor.config.floatX) for number in (mu, sigma, lower, upper, noise)
        ]
        return super().dist([*numbers, outside.astype("bool")], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        """Return the mean of X given that the copy falls in the likelier piece."""
        law = _NoisyCopy(*parameters)
        low, high = law.standard_pieces[0]
        for start, stop in law.standard_pieces[1:]:
            likelier = log_interval_probability(start, stop) > log_interval_probability(low, high)
            low, high = pt.switch(likelier, start, low), pt.switch(likelier, stop, high)
        point = (law.mu + law.sigma * law.rho * truncated_mean(low, high)).astype(rv.dtype)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log density."""
        law, value = _NoisyCopy(*parameters), as_double(value)
        log_normal = -0.5 * ((value - law.mu) / law.sigma) ** 2 - pt.log(law.sigma)
        log_total = _log_sum([log_interval_probability(*ends) for ends in law.standard_pieces])
        return law.checked(log_normal - LOG_ROOT_TWO_PI + law.log_chance_seen(value) - log_total)

    def logcdf(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log of the distribution function."""
        law = _NoisyCopy(*parameters)
        return law.checked(-pt.softplus(law.log_odds_above(value)))

    def logccdf(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log of the upper tail."""
        law = _NoisyCopy(*parameters)
        return law.checked(-pt.softplus(-law.log_odds_above(value)))


@register_default_transform(SoftTruncatedNormal)
def _interval_transform(op: SoftTruncatedNormalRV, rv: TensorVariable) -> Any:
    *_, lower, upper, noise, outside = rv.owner.inputs
    bounds = [constant_value(bound) for bound in (lower, upper)]
    unbounded = all(bound is not None and np.isinf(bound).all() for bound in bounds)
    if unbounded or not (_is_zero(noise) and _is_zero(outside)):
        return None
    # The inputs are the generator, the size, mu, sigma, and then the bounds.
    return bounded_cont_transform(op, rv, (4, 5))
