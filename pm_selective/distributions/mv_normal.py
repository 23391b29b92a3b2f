"""`SelectiveMvNormal` is the joint distribution of the estimates, given the selection."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable
from scipy import linalg

from pm_selective._typing import Array
from pm_selective.distributions._law import (
    DATA_POINTS,
    N_POINTS,
    FixedBox,
    Law,
    LawRV,
    as_vectors,
    log_indicator,
)
from pm_selective.distributions._pointwise import POINTS, MovingBox, cut_terms, given_the_others
from pm_selective.distributions.soft_truncated import SoftTruncatedNormal, SoftTruncatedNormalRV
from pm_selective.errors import UnsupportedError, check_choice, check_count, warn
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.event import SelectionEvent
from pm_selective.events.query import Bounded
from pm_selective.events.response import limits_along
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.events.univariate import UnivariateLaws
from pm_selective.numerics import linear
from pm_selective.numerics.normal.univariate import LOG_ROOT_TWO_PI
from pm_selective.numerics.sov.box import MOST_CONSTRAINTS, Box
from pm_selective.ops.barrier import barrier_log_probability
from pm_selective.ops.graph import as_double, constant_value


class _EstimatesLaw(Law):
    """This law of the estimates warns once if other values are observed, as in a simulation."""

    std_error: Array
    _has_warned = False

    def check(self, values: Array) -> None:
        if not self._has_warned and not np.all(
            abs(values - self.observed) <= 1e-3 * self.std_error
        ):
            self._has_warned = True
            warn(
                "observed differs from event.estimate. Unless it is simulated, the posterior "
                "will be wrong: pass the unadjusted event.estimate, not a column of summary()."
            )

    def observed_logp(self, value: TensorVariable, logp: Any) -> TensorVariable:
        known = constant_value(value)
        if known is None or known.shape != self.observed.shape:
            return logp(value)
        self.check(known)
        rounded = np.array_equal(known, self.observed.astype(np.float32))
        return logp(as_double(self.observed) if rounded else value)


class _JointLaw(_EstimatesLaw):
    """This law is a `TruncatedGaussian` with its variables integrated out."""

    def __init__(self, gaussian: TruncatedGaussian, n_points: int, normalizer: str) -> None:
        if normalizer == "sov" and len(gaussian.centre) > MOST_CONSTRAINTS:
            raise UnsupportedError(
                f"the event has {len(gaussian.centre)} constraints, and the limit is "
                f'{MOST_CONSTRAINTS} unless normalizer="barrier"'
            )
        self.gaussian, self.observed = gaussian, gaussian.estimate
        self.n_points, self.normalizer = n_points, normalizer
        self.root = np.linalg.cholesky(gaussian.cov)
        self.marginal_cov = gaussian.marginal_cov

    def _log_chance(self, shift: Any, slope: Array, centre: Array, cov: Array, more: int) -> Any:
        """Return the log probability that ``N(centre + slope @ shift, cov)`` is in the box.

        The order of integration suits a small shift. ``more`` multiplies the number of points.
        """
        lower, upper = self.gaussian.lower, self.gaussian.upper
        if self.normalizer == "barrier":
            mean = centre + shift.dot(slope.T)
            return barrier_log_probability(mean, linear.inverse(cov), lower, upper)
        box = FixedBox(Box.around(centre, cov, lower, upper), more * self.n_points)
        return box.log_probability(centre[box.order] + shift.dot(slope[box.order].T))

    def logp(self, value: Any, *parameters: Any) -> Any:
        cut = self.gaussian
        moved, shift = value - cut.estimate, parameters[0] - cut.estimate
        whiten = linalg.solve_triangular(self.root, np.eye(len(self.root)), lower=True)
        residual = (moved - cut.offset).dot(whiten.T) - shift.dot((whiten @ cut.gain).T)
        constant = np.log(self.root.diagonal()).sum() + len(self.root) * LOG_ROOT_TWO_PI
        log_normal = -0.5 * (residual**2).sum(axis=-1) - constant
        if len(cut.centre) == 0:
            return log_normal
        if cut.noise_cov is None:
            variables = cut.centre + moved.dot(cut.slope.T)
            given = log_indicator((variables >= cut.lower) & (variables <= cut.upper))
        else:
            given = self._log_chance(moved, cut.slope, cut.centre, cut.noise_cov, DATA_POINTS)
        centre = cut.centre + cut.slope @ cut.offset
        overall = self._log_chance(shift, cut.slope @ cut.gain, centre, self.marginal_cov, 1)
        return log_normal + given - overall

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        cut = self.gaussian
        moved = value - cut.estimate
        means = cut.offset + (parameters[0] - cut.estimate) @ cut.gain.T
        mean, spread = given_the_others(moved - means, cut.cov)
        centre = cut.centre + cut.slope @ moved
        if cut.noise_cov is None or len(centre) == 0:
            limits = limits_along(cut.slope.T, Bounded(centre, cut.lower, cut.upper))
            return cut_terms(mean, spread, limits)
        box = Box.around(centre, cut.noise_cov, cut.lower, cut.upper)
        fixed = FixedBox(box, POINTS * self.n_points)
        moving = MovingBox(fixed, centre[box.order], cut.slope[box.order].T)
        return moving.terms(mean, spread, np.ones((1, 1)))

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        cut = self.gaussian
        mean = cut.mean(parameters[0])
        draws = mean + rng.standard_normal((count, len(mean))) @ self.root.T
        if len(cut.centre):
            # An untruncated pair, moved by regression to truncated variables, is a truncated draw.
            uncut = cut.centre + draws @ cut.slope.T
            if cut.noise_cov is not None:
                uncut += rng.standard_normal(uncut.shape) @ np.linalg.cholesky(cut.noise_cov).T
            variables = cut.marginal_box(mean).draw(cut.centre + cut.slope @ mean, count, rng)
            draws += (variables - uncut) @ np.linalg.solve(self.marginal_cov, cut.slope @ cut.cov)
        return cut.estimate + draws


class _SeparateLaws(_EstimatesLaw):
    """The estimates are independent, and each is a `SoftTruncatedNormal` on its own axis."""

    is_pointwise = True

    def __init__(self, laws: UnivariateLaws) -> None:
        self.axes, self.observed = laws.axes, laws.axes.estimate
        start, stop, slope = laws.limits.T
        # One interval, or the two on either side of one.
        outside = np.diff(laws.first) == 2
        head, tail = laws.pieces[laws.first[:-1]], laws.pieces[laws.first[1:] - 1]
        low, high = np.where(outside, [head[:, 1], tail[:, 0]], head.T)
        free = slope == 0
        if np.any(~free & (np.isfinite(start) | np.isfinite(stop))):
            raise UnsupportedError("an estimate has two truncations, and it can express only one")
        soft = ~free & np.isfinite(slope)
        unit = np.where(soft, slope, 1.0)
        self.cut = (
            np.where(free, start, low / unit),
            np.where(free, stop, high / unit),
            soft / unit,
            ~free & outside,
        )

    def logp(self, value: Any, *parameters: Any) -> Any:
        axes = self.axes
        each = SoftTruncatedNormal.dist(axes.means(parameters[0]), 1.0, *self.cut)
        standard = (value - axes.estimate) / axes.scale
        return pm.logp(each, standard, warn_rvs=False) - np.log(axes.scale)

    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        axes, size = self.axes, (count, len(self.observed))
        standard = SoftTruncatedNormalRV.rng_fn(rng, axes.means(parameters[0]), 1, *self.cut, size)
        return axes.estimate + axes.scale * standard


def _law_of(event: SelectionEvent, n_points: int, normalizer: str) -> Law:
    if not isinstance(event, SelectionEvent):
        raise TypeError(f"event must come from selection.event(), got {type(event).__name__}.")
    n_points = check_count("n_points", n_points)
    check_choice("normalizer", normalizer, ("sov", "barrier"))
    if not event.names:
        raise ValueError(
            "Nothing was selected, so there is no estimate to model. SelectiveNormal can still "
            "model the response."
        )
    law: _EstimatesLaw
    try:
        if isinstance(event._event, SeparableEvent):
            law = _SeparateLaws(event._event.univariate_laws())
        else:
            law = _JointLaw(event._event.truncated_gaussian(), n_points, normalizer)
    except UnsupportedError as reason:
        raise UnsupportedError(
            f"SelectiveMvNormal does not support this selection: {reason}. selection.summary() "
            "picks a method that does."
        ) from None
    law.std_error = event.std_error
    return law


class SelectiveMvNormalRV(LawRV):
    """This Op draws the estimates, given their mean before selection."""

    name = "selective_mv_normal"
    label = "SelectiveMvNormal"


class SelectiveMvNormal(Continuous):
    r"""The joint distribution of a selection's estimates, given that they were selected.

    Without selection the estimates :math:`t` would be :math:`N(\mu, \Sigma)`, with ``event.cov``
    for :math:`\Sigma`. The selection says that variables :math:`o`, jointly normal with them, lie
    in a box :math:`B`, which bounds each of them from below and above. The density is

    .. math::

        f(t) = \phi(t; J\mu + k, \tilde\Sigma) \frac{P(o \in B \mid t)}{P(o \in B)},

    where :math:`J`, :math:`k` and :math:`\tilde\Sigma` account for the rest of what the selection
    revealed. Without randomization the numerator is 0 or 1. Draws follow this density exactly.

    Parameters
    ----------
    mu : tensor_like of float, (..., k) or scalar
        The parameters that the estimates stand for, in the order of ``event.names``.
    event : SelectionEvent
        From `Selection.event`.
    n_points : int, default 128
        The Sobol points for :math:`P(o \in B)`, rounded up to a power of two from 64 on. They are
        fixed, so the density is smooth and repeatable.
    normalizer : {"sov", "barrier"}
        "barrier" replaces both probabilities by the approximation of Panigrahi and Taylor (2022,
        equation 15). It has no limit on the number of constraints, but its density is not
        normalised, and its posterior is approximate. Independent estimates need neither.

    Warnings
    --------
    The noise level is held at ``selection.sigma``; `SelectiveNormal` can infer it. Unless the
    estimates are independent this is one joint density, and LOO needs `compute_log_likelihood`.

    Examples
    --------
    .. code-block:: python

        event = selection.event()
        with pm.Model(coords=selection.coords):
            beta = pm.Laplace("beta", 0, 1, dims="feature")
            pms.SelectiveMvNormal("estimate", beta, event=event, observed=event.estimate)
            idata = pm.sample()
    """

    rv_type = SelectiveMvNormalRV

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the model, and warn if ``observed`` is not the event's estimate."""
        variable = super().__new__(cls, name, *args, observed=observed, _in_model=True, **kwargs)
        if observed is not None and not isinstance(observed, TensorVariable):
            variable.owner.op.law.check(np.asarray(observed, dtype=float))
        return variable

    @classmethod
    def rv_op(cls, mu: Any, *, law: Law, _in_model: bool = False, **kwargs: Any) -> TensorVariable:
        """Build the random variable of this distribution."""
        return SelectiveMvNormalRV(law, _in_model).variable(mu, **kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any,
        event: SelectionEvent,
        *,
        n_points: int = N_POINTS,
        normalizer: str = "sov",
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution as an unnamed random variable, outside any model."""
        law = _law_of(event, n_points, normalizer)
        mu = as_vectors(mu, len(law.observed), "mu", "estimate of the event")
        return super().dist([mu], law=law, **kwargs)
