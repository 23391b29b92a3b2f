"""`TruncatedMvNormal` is the multivariate normal distribution truncated to a box."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import register_default_transform
from pm_selective.distributions._random import PythonRandomVariable, draw_vectors
from pm_selective.errors import check_count
from pm_selective.numerics.sov.box import Box
from pm_selective.ops.box import check_constants, log_box_probability, static_dimension
from pm_selective.ops.graph import as_double, constant_value, finite_part


class TruncatedMvNormalRV(PythonRandomVariable):
    """This Op draws by rejection. Its last parameter is the normaliser's number of points."""

    name = "truncated_mv_normal"
    signature = "(k),(k,k),(k),(k),()->(k)"
    dtype = "floatX"
    label = "TruncatedMvNormal"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> Array:
        mu, cov, lower, upper, _, size = arguments
        check_constants(mu, cov, lower, upper)
        if np.any(lower == upper):
            raise ValueError("TruncatedMvNormal needs lower < upper.")

        def draw(count: int, mean: Array, *box: Array) -> Array:
            return Box.around(mean, *box).draw(mean, count, rng)

        return draw_vectors(draw, (mu, cov, lower, upper), (1, 2, 1, 1), size)


def _squeezed(parameter: TensorVariable, core_ndim: int) -> TensorVariable:
    """Drop the leading axes that were added for broadcasting, so that constants show."""
    batch_ndim = parameter.ndim - core_ndim
    if not all(parameter.type.broadcastable[:batch_ndim]):
        return parameter
    known = constant_value(parameter)
    if known is not None:
        return as_double(known.reshape(known.shape[batch_ndim:]))
    return parameter.squeeze(tuple(range(batch_ndim)))


class TruncatedMvNormal(Continuous):
    r"""The multivariate normal distribution, truncated to a box: an interval for each coordinate.

    .. math::

        f(x) = \frac{\phi(x; \mu, \Sigma)}{P(\text{lower} < X < \text{upper})}
        \quad \text{within the box}

    It works as a likelihood and as a prior, for which its default transform maps the box to the
    real line. Draws are exact. The normaliser is `ops.log_box_probability`: a smooth Monte Carlo
    estimate, with gradients in every parameter.

    Parameters
    ----------
    mu : tensor_like of float, (..., k)
        The mean before truncation.
    cov : tensor_like of float, (..., k, k)
        The covariance before truncation.
    lower, upper : tensor_like of float, (..., k) or scalar
        The bounds; any entry may be infinite, and by default all are.
    chol : tensor_like of float, (..., k, k)
        A Cholesky factor of the covariance, in place of ``cov``.
    n_points : int, default 1024
        The Sobol points of the normaliser.

    Warnings
    --------
    With m observations the normaliser's error in the log likelihood is m times that of one. With
    many observations or many dimensions, check that raising ``n_points`` changes nothing.

    Examples
    --------
    .. code-block:: python

        with pm.Model():
            mu = pm.Normal("mu", 0, 2, shape=2)
            pms.TruncatedMvNormal("x", mu, [[1, 0.5], [0.5, 1]], lower=0, observed=data)
            idata = pm.sample()
    """

    rv_op = TruncatedMvNormalRV()

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        cov: Any = None,
        lower: Any = None,
        upper: Any = None,
        *,
        chol: Any = None,
        n_points: int = 1024,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution as an unnamed random variable, outside any model."""
        if (cov is None) == (chol is None):
            raise ValueError("TruncatedMvNormal needs exactly one of cov and chol.")
        cov = as_double(chol) @ as_double(chol).mT if cov is None else as_double(cov)
        mu = as_double(mu)
        lower = as_double(-np.inf if lower is None else lower)
        upper = as_double(np.inf if upper is None else upper)
        size = static_dimension(mu, cov, lower, upper)
        check_constants(*map(constant_value, (mu, cov, lower, upper)))
        zeros = pt.zeros(cov.shape[-1:]) if size is None else np.zeros(size)
        vectors = []
        for vector in (mu, lower, upper):
            known = None if size is None else constant_value(vector)
            vectors.append(vector + zeros if known is None else as_double(known + zeros))
        mu, lower, upper = vectors
        return super().dist([mu, cov, lower, upper, check_count("n_points", n_points)], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, lower: Any, upper: Any, _: Any) -> Any:
        """Return the mean before truncation, moved well inside the box."""
        margin = pt.minimum(pt.sqrt(pt.diagonal(cov, axis1=-2, axis2=-1)) / 2, (upper - lower) / 4)
        point = pt.clip(mu, lower + margin, upper - margin)
        return (
            point
            if rv_size_is_none(size)
            else pt.full(pt.concatenate([size, point.shape[-1:]]), point)
        )

    def logp(value: Any, mu: Any, cov: Any, lower: Any, upper: Any, n_points: Any) -> Any:
        """Return the log density."""
        mu, lower, upper = (_squeezed(vector, 1) for vector in (mu, lower, upper))
        cov, count = _squeezed(cov, 2), int(np.ravel(constant_value(n_points))[0])  # type: ignore[arg-type]
        uncut = pm.logp(pm.MvNormal.dist(mu, cov=cov), value, warn_rvs=False)
        density = uncut - log_box_probability(mu, cov, lower, upper, n_points=count)
        inside = pt.all((value >= lower) & (value <= upper), axis=-1)
        return check_parameters(
            pt.switch(inside, density, -np.inf), lower < upper, msg="lower < upper"
        )


class _BoxTransform(Transform):
    """Each entry gets a logit between two bounds, a log beside one, and nothing without any.

    Each branch sees only harmless arguments, so an infinite bound puts no NaN in the gradient.
    """

    name = "interval"
    ndim_supp = 1

    @staticmethod
    def _parts(inputs: Any) -> tuple[Any, ...]:
        """Return masks of the two-sided and one-sided entries, and anchor, direction and width."""
        lower, upper = inputs[-3:-1]
        has_lower, has_upper = ~pt.isinf(lower), ~pt.isinf(upper)
        both = has_lower & has_upper
        anchor = pt.switch(has_lower, finite_part(lower), finite_part(upper))
        width = pt.switch(both, finite_part(upper) - finite_part(lower), 1.0)
        return both, has_lower ^ has_upper, anchor, pt.switch(has_lower, 1.0, -1.0), width

    def forward(self, value: Any, *inputs: Any) -> Any:
        both, one, anchor, direction, width = self._parts(inputs)
        gap = pt.switch(both | one, direction * (value - anchor), 1.0)
        free = pt.log(gap) - pt.log(pt.switch(both, width - gap, 1.0))
        return pt.switch(both | one, free, value).astype(value.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        both, one, anchor, direction, width = self._parts(inputs)
        gap = pt.switch(both, width * pt.sigmoid(value), pt.exp(pt.switch(one, value, 0.0)))
        return pt.switch(both | one, anchor + direction * gap, value).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        both, one, _, _, width = self._parts(inputs)
        between = pt.log(width) - pt.softplus(value) - pt.softplus(-value)
        return pt.switch(both, between, pt.switch(one, value, 0.0)).sum(axis=-1)


@register_default_transform(TruncatedMvNormalRV)
def _box_transform(op: TruncatedMvNormalRV, rv: TensorVariable) -> Transform:
    return _BoxTransform()
