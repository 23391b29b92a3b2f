"""The law of the response, given the selection."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.distributions._law import N_POINTS, Law, LawRV, as_vectors, law_logp
from pm_selective.distributions._response_laws import HeldOutLaw, ResponseLaw
from pm_selective.errors import UnsupportedError, check_count, check_positive
from pm_selective.events.record import Record
from pm_selective.events.response import HeldOutResponse, response_event
from pm_selective.ops.graph import as_double, constant_value

_OTHER_RESPONSE = "observed is not the response that the selection saw"
_CURE = (
    "The posterior would be wrong. Pass that y, in the same order and units, not centred, and "
    "without the rows that were dropped."
)


def _law_of(selection: Any, n_points: int) -> Law:
    record = getattr(selection, "_record", None)
    if not isinstance(record, Record):
        raise TypeError(
            "selection must be the result of a rule such as pms.lasso, got "
            f"{type(selection).__name__}."
        )
    n_points = check_count("n_points", n_points)
    try:
        event = response_event(record)
    except UnsupportedError as reason:
        raise UnsupportedError(f"SelectiveNormal cannot serve this selection: {reason}.") from None
    if isinstance(event, HeldOutResponse):
        return HeldOutLaw(event, record.data.response)
    assert record.sigma is not None
    return ResponseLaw(event, record.data.response, record.sigma, n_points)


def _tolerance(response: Array) -> Array:
    """Room for a trip through single precision or a text file, and no more."""
    return 1e-5 * response.std() + 1e-14 * np.abs(response)


def _check_observed(observed: Any, response: Array) -> None:
    if isinstance(observed, Variable):
        observed = observed.get_value() if hasattr(observed, "get_value") else observed.eval()
    values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    if values.shape != response.shape:
        raise ValueError(
            f"{_OTHER_RESPONSE}: its shape is {values.shape}, not {response.shape}. {_CURE}"
        )
    if count := np.sum(~(np.abs(values - response) <= _tolerance(response))):
        raise ValueError(f"{_OTHER_RESPONSE}: {count} of {len(values)} values differ. {_CURE}")


def _as_scalar(sigma: Any) -> TensorVariable:
    sigma = as_double(sigma)
    if not all(sigma.type.broadcastable):
        raise UnsupportedError(
            f"SelectiveNormal needs one sigma for all rows, got shape {sigma.type.shape}. For "
            'unequal variances select with covariance="sandwich", and use SelectiveMvNormal.'
        )
    if (known := constant_value(sigma)) is not None:
        return as_double(check_positive("sigma", known.item()))
    return sigma.squeeze()


class SelectiveNormalRV(LawRV):
    """The response, given its mean and its standard deviation before selection."""

    name = "selective_normal"
    signature = "(n),()->(n)"
    _print_name = ("SelectiveNormal", "\\operatorname{SelectiveNormal}")


@_logprob.register(SelectiveNormalRV)
def _logp(op: LawRV, values: Any, *inputs: Any, **_: Any) -> TensorVariable:
    return check_parameters(law_logp(op, values, *inputs), inputs[-1] > 0, msg="sigma > 0")


class SelectiveNormal(Continuous):
    r"""A normal response, given what was selected from it. Use it in place of ``pm.Normal``.

    The density is

    .. math::

        f(y) = \phi(y; \mu, \sigma^2 I) \frac{h(y)}{E\, h(Y)}, \qquad Y \sim N(\mu, \sigma^2 I),

    where :math:`h(y)` is the density, over the randomization, of the selection's outcome at the
    response :math:`y`. For the lasso that outcome is the selected set, its signs, and the inactive
    subgradient. It is exact, but for the quadrature of the normaliser; under `Split` it is
    asymptotic. Without randomization :math:`h` is a hard cut, and the part of the response that
    sets the subgradient is held as observed. Draws are exact: responses given the same outcome.

    Parameters
    ----------
    mu : tensor_like of float, (..., n) or scalar
        The mean of each row: any expression, which need not use the selected columns alone.
    sigma : tensor_like of float, scalar
        The standard deviation of the errors. It may be a random variable.
    selection : Selection
        Made on a Gaussian response, with normal noise, a split, or no randomization.
    n_points : int, default 128
        The Sobol points for the normaliser, rounded up to a power of two from 64 on.

    Raises
    ------
    ValueError
        If ``observed`` is not the response that the selection saw.
    UnsupportedError
        If the selection has no such density. It names what serves instead.

    Warnings
    --------
    This is one joint density of all rows, so pointwise LOO and WAIC do not apply. To predict new
    rows, which no selection saw, use ``pm.Normal``.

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

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the model, once ``observed`` is found to be the response."""
        if observed is None:
            return super().__new__(cls, name, *args, **kwargs)
        selection = args[2] if len(args) > 2 else kwargs.get("selection")
        law = _law_of(selection, kwargs.pop("n_points", N_POINTS))
        _check_observed(observed, law.observed)
        # The model gets a constant, so that all that depends on it alone is computed once.
        data = observed if isinstance(observed, Variable) else None
        return super().__new__(
            cls, name, *args, observed=law.observed.copy(), _prepared=(law, data), **kwargs
        )

    @classmethod
    def rv_op(cls, mu: Any, sigma: Any, *, law: Law, **kwargs: Any) -> TensorVariable:
        """The random variable of this law."""
        return SelectiveNormalRV(law).variable(mu, sigma, **kwargs)

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, selection: Any, *, n_points: int = N_POINTS, **kwargs: Any
    ) -> TensorVariable:
        """The distribution as an unnamed random variable, outside any model."""
        law, data = kwargs.pop("_prepared", None) or (_law_of(selection, n_points), None)
        mu = as_vectors(mu, len(law.observed), "mu", "row of the response")
        if data is not None:
            # pm.set_data could swap the response long after the check above.
            same = pt.all(abs(data - law.observed) <= _tolerance(law.observed))
            mu = CheckAndRaise(ValueError, f"{_OTHER_RESPONSE}. {_CURE}")(mu, same)
        return super().dist([mu, _as_scalar(sigma)], law=law, **kwargs)
