"""`Selective` and `SelectiveNormal` are distributions of the response, given the selection."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import (
    change_dist_size,
    rv_size_is_none,
    to_tuple,
)
from pymc.util import check_dist_not_registered
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.adapters.pymc import (
    Labelled,
    name_of,
    register_logp,
    register_resize,
    register_support_point,
)
from pm_selective.distributions._law import N_POINTS, LawRV, as_vectors, log_indicator
from pm_selective.distributions._new_rows import SameRows, data_behind, with_length
from pm_selective.distributions._observed import (
    ResponseDistribution,
    checked_logp,
    record_of,
    refusing,
    response_of,
)
from pm_selective.distributions._wrapping import case_of, normal_case
from pm_selective.errors import check_count
from pm_selective.ops.graph import as_double, is_data


class UnseenRowsRV(Labelled, SymbolicRandomVariable):
    """This Op draws the ``unseen`` rows of any distribution, and keeps the rest as observed.

    ``in_model`` means what it does for a `LawRV`.
    """

    label = "Selective"
    observed: Array
    unseen: Indices
    in_model: bool


def _resized(dist: TensorVariable, batch: Any, length: int) -> TensorVariable:
    """Give ``dist`` one entry a row. If its parameters set that length, they go on doing so.

    New data of another length then reach `SameRows`, which explains what is wrong.
    """
    node = dist.owner
    batch = None if batch is None or len(batch) == 0 else batch
    if batch is None and isinstance(node.op, RandomVariable):
        parameters = node.op.dist_params(node)
        free = node.op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters)
        if (rows := free.default_output()).ndim and not rows.type.broadcastable[-1]:
            return rows
    leading = tuple(dist.shape)[:-1] if batch is None else tuple(batch)
    return change_dist_size(dist, (*leading, length))


def _on_unseen_rows(
    dist: TensorVariable, data: Any, observed: Array, unseen: Indices, in_model: bool
) -> TensorVariable:
    length, inner = len(observed), [each.type() for each in (dist, *data)]
    rows = SameRows(length)(*inner) if data else with_length(inner[0], length)
    draws = pt.switch(np.isin(np.arange(length), unseen), rows, observed.astype(dist.dtype))
    op = UnseenRowsRV(inputs=inner, outputs=[draws], ndim_supp=1)
    op.observed, op.unseen, op.in_model = observed, unseen, in_model
    return op(dist, *data)


@register_resize(UnseenRowsRV)
def _change_size(op: UnseenRowsRV, rv: TensorVariable, new_size: Any, expand: bool = False) -> Any:
    dist, *data = rv.owner.inputs
    kept = tuple(dist.shape)[:-1] if expand else ()
    is_given = isinstance(new_size, tuple) or not rv_size_is_none(new_size)
    batch = tuple(to_tuple(new_size)) if is_given else ()
    dist = change_dist_size(dist, (*batch, *kept, len(op.observed)))
    return _on_unseen_rows(dist, data, op.observed, op.unseen, op.in_model)


@register_support_point(UnseenRowsRV)
def _observed_point(op: UnseenRowsRV, rv: TensorVariable, *_: Any) -> TensorVariable:
    return pt.full(rv.shape, op.observed.astype(rv.dtype))


@register_logp(UnseenRowsRV)
def _logp(op: UnseenRowsRV, values: Any, dist: TensorVariable, *_: Any, **__: Any) -> Any:
    seen = np.setdiff1d(np.arange(len(op.observed)), op.unseen)

    def logp(value: TensorVariable) -> TensorVariable:
        value = as_vectors(value, len(op.observed), "The value", "row of the response")
        same = pt.eq(value.astype(dist.dtype), op.observed.astype(dist.dtype))[..., seen]
        terms = pm.logp(dist, value.astype(dist.dtype), warn_rvs=False)[..., op.unseen]
        return terms + log_indicator(same)[..., None]

    (value,) = values
    is_observed = op.in_model and is_data(value)
    terms = as_double(checked_logp(value, op.observed, logp) if is_observed else logp(value))
    return terms if op.in_model else terms.sum(axis=-1)


class SelectiveRV(LawRV):
    """This Op draws the response, given the parameters of its distribution before selection."""

    name = "selective"

    @property
    def label(self) -> str:  # type: ignore[override]
        return f"Selective{self.name.removeprefix('selective').removeprefix('_')}"


class Selective(ResponseDistribution):
    r"""A distribution of the response, given what was selected from it.

    It wraps ``dist`` as ``pm.Censored`` does. For the density :math:`p` of ``dist``,

    .. math::

        f(y) = p(y) \frac{h(y)}{E\, h(Y)}, \qquad Y \sim p,

    where :math:`h(y)` is the density, over the randomization, of the selection's outcome at the
    response :math:`y`. `adjust` does the wrapping in a model that is written already.

    Parameters
    ----------
    dist : unnamed distribution
        From ``.dist()``, with one entry for each row of the response. Offsets, trials and weights
        are not added: it must hold them. ``Normal`` and ``MvNormal`` are exact after a Gaussian
        selection. ``Bernoulli``, ``Binomial``, ``Poisson`` and ``NegativeBinomial``, after one in
        their family, take :math:`E\, h` from a saddlepoint approximation. After a `Split`, any
        other distribution with independent rows is exact on the unseen ones.
    selection : Selection
        Made on the rows of a regression, with normal noise, a split, or no randomization.
    n_points : int, default 128
        The Sobol points for the normaliser, rounded up to a power of two from 64 on.

    Raises
    ------
    ValueError
        If ``observed`` is not ``selection.response``, or ``dist`` has another number of rows.
    UnsupportedError
        If this distribution has no density given this selection. It names what works instead.

    Warnings
    --------
    Draws are responses that lead to the same outcome, so they do not predict new rows: use the
    ordinary model for those. Normal draws are exact, and counts come from a Markov chain.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pm_selective as pms
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 5))
    >>> y = rng.poisson(np.exp(0.3 * X[:, 0]))
    >>> selection = pms.lasso(X, y, family="poisson", random_seed=1)
    >>> with pm.Model(coords=selection.coords):
    ...     beta = pm.Normal("beta", dims="feature")
    ...     eta = pm.Normal("alpha") + selection.design.to_numpy() @ beta
    ...     counts = pm.Poisson.dist(pm.math.exp(eta))
    ...     _ = pms.Selective("y", counts, selection=selection, observed=y)
    """

    rv_type = SelectiveRV
    _selection_at = 1

    @classmethod
    def dist(
        cls, dist: TensorVariable, selection: Any, *, n_points: int = N_POINTS, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution as an unnamed random variable, outside any model."""
        if not is_distribution(dist):
            raise TypeError(
                "dist must come from the .dist() of a PyMC distribution, such as "
                f"pm.Normal.dist(mu, sigma); got {dist!r:.60}."
            )
        check_dist_not_registered(dist)
        return cls._wrap(dist, selection, n_points, **kwargs)

    @classmethod
    def _wrap(
        cls,
        dist: TensorVariable,
        selection: Any,
        n_points: int,
        rng: Any = None,
        _in_model: bool = False,
        **sizes: Any,
    ) -> TensorVariable:
        record, n_points = record_of(selection), check_count("n_points", n_points)
        if isinstance(dist.owner.op, LawRV | UnseenRowsRV):
            raise ValueError(
                "The distribution is adjusted for a selection already. For several selections, "
                "join them with pms.combine, and adjust once."
            )
        with refusing("Selective"):
            case, response = case_of(record, dist, n_points), response_of(record)
        length = dist.type.shape[-1] if dist.ndim else None
        if length not in (None, 1, len(response)):
            raise ValueError(
                f"dist has shape {dist.type.shape}, but its last axis must have {len(response)} "
                "entries, one for each row of the response."
            )
        if dist.ndim > 1 and all(size is None for size in sizes.values()):
            sizes = {"size": tuple(dist.shape)[:-1]}
        if isinstance(case, tuple):
            op = SelectiveRV(
                case[0], _in_model, name=f"selective_{name_of(dist)}", dtype=dist.dtype
            )
            return op.variable(*case[1], size=cls._batch(**sizes), rng=rng)
        if dist.dtype.startswith("int") and np.any(response % 1):
            raise ValueError("dist is discrete, and the response does not hold whole numbers.")
        rows = _resized(dist, cls._batch(**sizes), len(response))
        return _on_unseen_rows(rows, data_behind(dist.owner.inputs), response, case, _in_model)


def is_distribution(variable: Any) -> bool:
    """Tell whether this is the random variable of a PyMC distribution."""
    node = variable.owner if isinstance(variable, TensorVariable) else None
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


class SelectiveNormalRV(LawRV):
    """This Op draws the response, given its mean and standard deviation before selection."""

    name = "selective_normal"
    label = "SelectiveNormal"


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

    If ``sigma`` has a prior, a large one must not explain the selection away. Where the model is
    the regression whose sigma the rule estimated, the noise is taken to grow with ``sigma``.
    Otherwise the residuals that :math:`h` holds fixed are counted again. Both are approximate.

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
    A model's variable checks the data at which its log density is taken; ``.dist()`` takes any.
    Selection makes the rows dependent, so LOO needs `compute_log_likelihood`. To predict new rows,
    which no selection saw, use ``pm.Normal``.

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
        """Return the distribution as an unnamed random variable, outside any model."""
        record, n_points = record_of(selection), check_count("n_points", n_points)
        with refusing("SelectiveNormal"):
            law, parameters = normal_case(record, mu, sigma, n_points, weighted=True)
        op, rng = SelectiveNormalRV(law, kwargs.pop("_in_model", False)), kwargs.pop("rng", None)
        return op.variable(*parameters, size=cls._batch(**kwargs), rng=rng)
