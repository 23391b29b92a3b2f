"""The distribution of a normal response, given the selection."""

from typing import Any

from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable

from pm_selective.distributions._law import N_POINTS, LawRV
from pm_selective.distributions._observed import ResponseDistribution, record_of, refusing
from pm_selective.distributions._wrapping import normal_case
from pm_selective.errors import check_count


class SelectiveNormalRV(LawRV):
    """The response, given its mean and its standard deviation before selection."""

    name = "selective_normal"
    _print_name = ("SelectiveNormal", "\\operatorname{SelectiveNormal}")


class SelectiveNormal(ResponseDistribution, Continuous):
    r"""A normal response, given what was selected from it. Use it in place of ``pm.Normal``.

    This is `Selective` of ``pm.Normal.dist(mu, sigma / sqrt(weights))``, for the selection's
    weights, which are 1 unless it had ``sample_weight``. Without them the density is

    .. math::

        f(y) = \phi(y; \mu, \sigma^2 I) \frac{h(y)}{E\, h(Y)}, \qquad Y \sim N(\mu, \sigma^2 I),

    where :math:`h(y)` is the density, over the randomization, of the selection's outcome at the
    response :math:`y`. For the lasso that outcome is the selected set, its signs, and the inactive
    subgradient. It is exact, but for the quadrature of the normaliser; under `Split` it is
    asymptotic. Without randomization :math:`h` is a hard truncation, and the part of the response
    that sets the subgradient is held. Draws are exact: responses given the same outcome.

    Parameters
    ----------
    mu : tensor_like of float, (..., n) or scalar
        The mean of each row, with any offset: any expression, which need not use the selected
        columns alone.
    sigma : tensor_like of float, scalar or (..., n)
        The standard deviation of the errors in a row of weight 1. It may be a random variable.
    selection : Selection
        Made on a Gaussian response, with normal noise, a split, or no randomization.
    n_points : int, default 128
        The Sobol points for the normaliser, rounded up to a power of two from 64 on.

    Raises
    ------
    ValueError
        If ``observed`` is not the response that the selection saw.
    UnsupportedError
        If the selection has no such density. It names what to use instead.

    Warnings
    --------
    Except after `holdout` this is one joint density of all rows, so pointwise LOO and WAIC do not
    apply. To predict new rows, which no selection saw, use ``pm.Normal``.

    Examples
    --------
    .. code-block:: python

        with pm.Model(coords=selection.coords):
            alpha = pm.Normal("alpha", 0, 10)
            beta = pm.Normal("beta", 0, 2, dims="feature")
            sigma = pm.HalfNormal("sigma", 2)
            mu = alpha + pm.math.dot(selection.design.to_numpy(), beta)
            pms.SelectiveNormal("y", mu, sigma, selection=selection, observed=y)
            idata = pm.sample()
    """

    rv_type = SelectiveNormalRV
    _selection_at = 2

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, selection: Any, *, n_points: int = N_POINTS, **kwargs: Any
    ) -> TensorVariable:
        """The distribution as an unnamed random variable, outside any model."""
        record, n_points = record_of(selection), check_count("n_points", n_points)
        with refusing("SelectiveNormal"):
            law, parameters = normal_case(record, mu, sigma, n_points, weighted=True)
        return cls._variable(SelectiveNormalRV(law), parameters, **kwargs)
