"""A step-weighted normal variable is seen with a chance that is a step function of its value."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.gradient import disconnected_grad
from pytensor.tensor.variable import TensorVariable
from scipy import special

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array
from pm_selective.distributions._observed import current_values
from pm_selective.distributions._priors import probe
from pm_selective.distributions._random import PythonRandomVariable
from pm_selective.distributions.soft_truncated import (
    SoftTruncatedNormalRV,
    standardize,
    truncated_mean,
)
from pm_selective.errors import check_choice, warn
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI, intervals_with_densities
from pm_selective.ops.elementwise import log_interval_probability
from pm_selective.ops.graph import as_double, as_real, constant_value, finite_part, is_data

_REQUIREMENTS = "sigma > 0, ascending cutpoints, and weights >= 0 that are not all 0"


def _ascend(cutpoints: Any) -> Any:
    return (cutpoints[..., 1:] >= cutpoints[..., :-1]).all()


def _are_weights(weights: Any) -> Any:
    return ((weights >= 0) & (weights < np.inf)).all() & (weights.sum(axis=-1) > 0).all()


def _conditions(sigma: Any, cutpoints: Any, weights: Any) -> list[Any]:
    """List the conditions of `_REQUIREMENTS`, for arrays and tensors alike."""
    return [(sigma > 0).all(), _ascend(cutpoints), _are_weights(weights)]


def _log_total(terms: TensorVariable) -> TensorVariable:
    """Return the log sum of exponentials along the last axis, differentiable also at -inf."""
    shift = disconnected_grad(finite_part(terms.max(axis=-1)))
    total = pt.exp(terms - shift[..., None]).sum(axis=-1)
    empty = pt.eq(total, 0.0)
    return pt.switch(empty, -np.inf, shift + pt.log(pt.switch(empty, 1.0, total)))


class _Steps:
    """This is the symbolic law of the variable. The last axis of each array runs over the steps."""

    def __init__(self, *parameters: Any) -> None:
        self.mu, self.sigma, self.cutpoints, weights = map(as_double, parameters)
        self.conditions = _conditions(self.sigma, self.cutpoints, weights)
        self.conditions.append(pt.eq(weights.shape[-1], self.cutpoints.shape[-1] + 1))
        end = pt.full_like(self.cutpoints[..., :1], np.inf)
        self.start = pt.concatenate([-end, self.cutpoints], axis=-1)
        self.stop = pt.concatenate([self.cutpoints, end], axis=-1)
        self.low, self.high = self.standard(self.start), self.standard(self.stop)
        seen = weights > 0
        self.log_weights = pt.switch(seen, pt.log(pt.switch(seen, weights, 1.0)), -np.inf)

    def standard(self, values: TensorVariable) -> TensorVariable:
        return standardize(values, self.mu[..., None], self.sigma[..., None])

    def log_masses(self, low: TensorVariable, high: TensorVariable) -> TensorVariable:
        return self.log_weights + log_interval_probability(low, high)

    def checked(self, result: TensorVariable) -> TensorVariable:
        return check_parameters(result, *self.conditions, msg=_REQUIREMENTS)

    def log_odds_above(self, value: Any) -> TensorVariable:
        """Return the log odds of a larger value, from both tails so that neither is lost."""
        point = self.standard(as_double(value)[..., None])
        above = self.log_masses(pt.switch(point > self.low, point, self.low), self.high)
        below = self.log_masses(self.low, pt.switch(point < self.high, point, self.high))
        return _log_total(above) - _log_total(below)


class StepWeightedNormalRV(PythonRandomVariable):
    """This Op draws a step by its mass, and then a normal variable truncated to that step."""

    name = "step_weighted_normal"
    signature = "(),(),(m),(k)->()"
    dtype = "floatX"
    label = "StepWeightedNormal"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> Array:
        mu, sigma, cutpoints, weights = (np.asarray(each, float) for each in arguments[:-1])
        is_finite = all(np.isfinite(each).all() for each in (mu, sigma))
        if not (is_finite and all(_conditions(sigma, cutpoints, weights))):
            raise ValueError(f"StepWeightedNormal needs finite parameters, {_REQUIREMENTS}.")
        batches = mu.shape, sigma.shape, cutpoints.shape[:-1], weights.shape[:-1]
        shape = np.broadcast_shapes(*batches) if arguments[-1] is None else tuple(arguments[-1])
        edges = np.full((*shape, cutpoints.shape[-1] + 2), np.inf)
        edges[..., 0], edges[..., 1:-1] = -np.inf, cutpoints
        z = (edges - mu[..., None]) / sigma[..., None]
        chances = intervals_with_densities(plain(z[..., :-1]).ravel(), plain(z[..., 1:]).ravel())[0]
        log_masses = chances.reshape(z[..., 1:].shape) + special.xlogy(1.0, weights)
        step = np.argmax(log_masses + rng.gumbel(size=log_masses.shape), axis=-1, keepdims=True)
        lower, upper = (np.take_along_axis(edges, step + end, -1)[..., 0] for end in (0, 1))
        return SoftTruncatedNormalRV.rng_fn(rng, mu, sigma, lower, upper, 0.0, False, shape)


def _check_occupied(observed: Any, cutpoints: TensorVariable, weights: TensorVariable) -> None:
    """Refuse a value in a step of weight 0, and warn of a free weight that no value informs."""
    values, edges = current_values(observed), current_values(cutpoints)
    steps = (values[..., None] >= edges).sum(axis=-1)
    known, each = np.broadcast_to(~np.isnan(values), steps.shape), np.arange(edges.shape[-1] + 1)
    holds = (steps[..., None] == each) & known[..., None]
    if is_data(weights):
        if count := np.sum(holds & (current_values(weights) == 0)):
            raise ValueError(
                f"{count} of the observed values lie in a step of weight 0, where none can be "
                "seen. The weights go from below the first cutpoint upwards."
            )
        return
    # Steps share a weight if arbitrary values of the parameters give them the same one.
    draw = probe(weights)(0).reshape(-1, len(each))[0]
    occupied = holds.reshape(-1, len(each)).any(axis=0)
    if empty := each[~np.isin(draw, draw[occupied])].tolist():
        warn(
            f"No observed value lies in step {' or '.join(map(str, empty))}, counting from 0 "
            "below the first cutpoint. The data can only push such a weight towards 0, so the "
            "result leans on its prior. Merge the step with a neighbour, or fix its weight."
        )


class StepWeightedNormal(Continuous):
    r"""A normal density times a step function of the value, normalised.

    The cutpoints :math:`c_1 \le \dots \le c_m` divide the line into :math:`m + 1` steps. A value
    in step :math:`j`, from :math:`c_j` to just below :math:`c_{j+1}`, is seen with a chance in
    proportion to :math:`w_j`. The density there is

    .. math::

        f(x) = \frac{w_j \, \phi\left(\frac{x - \mu}{\sigma}\right) / \sigma}
        {\sum_{i=0}^m w_i \left[\Phi\left(\frac{c_{i+1} - \mu}{\sigma}\right)
        - \Phi\left(\frac{c_i - \mu}{\sigma}\right)\right]},
        \qquad c_0 = -\infty, \quad c_{m+1} = \infty.

    With the weights as parameters, this is Vevea and Hedges's model of publication bias. Densities,
    both tails and draws are exact at any distance of :math:`\mu` from the cutpoints.

    Parameters
    ----------
    mu : tensor_like of float
        The mean before selection.
    sigma : tensor_like of float
        The standard deviation before selection, above 0. In a meta-analysis it holds the spread of
        the effects too, since they were selected along with their estimates.
    cutpoints : tensor_like of float, (..., m)
        They ascend, on the scale of the value. The method `cutpoints` makes them from p-values.
    weights : tensor_like of float, (..., m + 1)
        They go from below the first cutpoint upwards, and may be 0. Only their ratios matter, so
        fix one of them, or their sum.

    Warnings
    --------
    The density jumps at the cutpoints. NUTS copes with that in observed values, but not in
    unobserved ones or in cutpoints that are parameters.

    Examples
    --------
    Studies are published less often unless their one-sided p-value is below 0.025:

    >>> import numpy as np, pymc as pm, pm_selective as pms
    >>> estimate, std_error = np.array([0.5, 0.1, 0.7]), np.array([0.2, 0.1, 0.3])
    >>> cutpoints = pms.StepWeightedNormal.cutpoints([0.025], std_error)
    >>> with pm.Model():
    ...     mean, spread = pm.Normal("mean"), pm.HalfNormal("spread", 0.5)
    ...     sigma, weights = pm.math.sqrt(spread**2 + std_error**2), [pm.Beta("w", 1, 1), 1]
    ...     _ = pms.StepWeightedNormal("d", mean, sigma, cutpoints, weights, observed=estimate)
    """

    rv_op = StepWeightedNormalRV()

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the model, and check that the observed values inform each weight."""
        variable = super().__new__(cls, name, *args, observed=observed, **kwargs)
        if observed is not None and isinstance(variable.owner.op, StepWeightedNormalRV):
            *_, cutpoints, weights = variable.owner.inputs
            if is_data(cutpoints):
                _check_occupied(observed, cutpoints, weights)
        return variable

    @staticmethod
    @explains_keywords
    def cutpoints(steps: Any, std_errors: Any, *, alternative: str = "greater") -> Array:
        """Return the estimates at which each study's p-value equals the steps, in ascending order.

        Parameters
        ----------
        steps
            The p-values at which the chance of publication changes, in any order.
        std_errors
            The studies' own standard errors, without the spread of the effects.
        alternative
            The test behind the p-values. With "greater" the last weight is that of the smallest
            p-values, and with "less" the first. "two-sided" gives two cutpoints for each step; to
            treat both signs alike, repeat the weights, as in ``[1, w, 1]``.

        Examples
        --------
        >>> StepWeightedNormal.cutpoints([0.05], [1.0, 0.5], alternative="two-sided").round(2)
        array([[-1.96,  1.96],
               [-0.98,  0.98]])
        """
        check_choice("alternative", alternative, ("greater", "less", "two-sided"))
        p, unit = np.atleast_1d(np.asarray(steps, float)), np.asarray(std_errors, float)
        if p.ndim > 1 or not 0 < len(p) == len(set(p)) or not np.all((p > 0) & (p < 1)):
            raise ValueError(
                "steps must be different p-values strictly between 0 and 1, such as [0.025, 0.5]; "
                f"got {steps!r:.60}. The last step reaches to 1 by itself."
            )
        if not np.all(np.isfinite(unit) & (unit > 0)):
            raise ValueError("std_errors must be finite and positive. Leave the other studies out.")
        z = special.ndtri(p / 2 if alternative == "two-sided" else p)
        sides = {"greater": [-z], "less": [z], "two-sided": [z, -z]}[alternative]
        return unit[..., None] * np.sort(np.concatenate(sides)) + 0.0

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, cutpoints: Any, weights: Any, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution as an unnamed random variable, outside any model."""
        parameters = [as_real(p, pytensor.config.floatX) for p in (mu, sigma, cutpoints, weights)]
        cuts, sizes = (each.type.shape for each in parameters[2:])
        ends = (*cuts[-1:], *sizes[-1:])
        if len(ends) < 2 or ends[0] == 0 or (None not in ends and ends[1] != ends[0] + 1):
            raise ValueError(
                "cutpoints must have shape (..., m), for m from 1 on, and weights (..., m + 1), "
                f"with one for each step; got {cuts} and {sizes}. For one cutpoint a study, pass "
                "cutpoints[:, None]."
            )
        edges, known = map(constant_value, parameters[2:])
        if edges is not None and (np.isnan(edges).any() or not _ascend(edges)):
            raise ValueError(
                "cutpoints must ascend along their last axis, on the scale of the value. "
                "StepWeightedNormal.cutpoints(steps, std_errors) makes them from p-values."
            )
        if known is not None and not _are_weights(known):
            raise ValueError(f"weights must be finite, 0 or more, and not all 0; got {known}.")
        return super().dist(parameters, **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        """Return the mean within the likeliest step."""
        law = _Steps(*parameters)
        masses = law.log_masses(law.low, law.high)
        likeliest = pt.eq(pt.arange(masses.shape[-1]), masses.argmax(axis=-1)[..., None])
        mean = pt.switch(likeliest, truncated_mean(law.low, law.high), 0.0).sum(axis=-1)
        point = (law.mu + law.sigma * mean).astype(rv.dtype)
        return point if rv_size_is_none(size) else pt.full(size, point)

    def logp(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log density."""
        law, value = _Steps(*parameters), as_double(value)
        log_normal = -0.5 * ((value - law.mu) / law.sigma) ** 2 - pt.log(law.sigma)
        inside = (law.start <= value[..., None]) & (value[..., None] < law.stop)
        log_weight = pt.switch(inside, law.log_weights, 0.0).sum(axis=-1)
        log_total = _log_total(law.log_masses(law.low, law.high))
        return law.checked(log_normal - LOG_ROOT_TWO_PI + log_weight - log_total)

    def logcdf(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log of the distribution function."""
        law = _Steps(*parameters)
        return law.checked(-pt.softplus(law.log_odds_above(value)))

    def logccdf(value: Any, *parameters: Any) -> TensorVariable:
        """Return the log of the upper tail."""
        law = _Steps(*parameters)
        return law.checked(-pt.softplus(-law.log_odds_above(value)))
