"""`Selective` and `SelectiveNormal` are distributions of the response, given the selection."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.distributions.distribution import Continuous, Distribution, SymbolicRandomVariable
from pymc.distributions.shape_utils import (
    convert_shape,
    convert_size,
    find_size,
)
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.adapters.pymc import (
    name_of,
)
from pm_selective.distributions._law import N_POINTS, LawRV
from pm_selective.distributions._new_rows import data_behind
from pm_selective.distributions._observed import (
    as_transform,
    current_values,
    record_of,
    refusing,
    require_response,
    response_of,
)
from pm_selective.distributions._unseen import (
    OnlyUnseenRV,
    UnseenRowsRV,
    on_unseen_rows,
    only_unseen,
    resized,
    unseen_dims,
    unseen_part,
)
from pm_selective.distributions._wrapping import case_of, normal_case
from pm_selective.errors import check_count, held_back

_FOR_THE_MODEL = ("dims", "initval", "total_size", "transform", "default_transform")


class ResponseDistribution(Distribution):
    """The argument ``selection`` of such a distribution fixes what may be observed."""

    _selection_at: ClassVar[int]

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the model, once ``observed`` is found to be the response."""
        if observed is None:
            return super().__new__(cls, name, *args, _in_model=True, **kwargs)
        at = cls._selection_at
        record = record_of(args[at] if len(args) > at else kwargs.get("selection"))
        with refusing(cls.__name__):
            response = response_of(record)
        if (other := as_transform(record, current_values(observed))) is not None:
            response = kwargs["_transformed"] = other
        require_response(observed, response)
        observed = observed if isinstance(observed, Variable) else response.copy()
        if record.unseen_rows is not None:
            with held_back():
                given = {key: each for key, each in kwargs.items() if key not in _FOR_THE_MODEL}
                rows = unseen_part(cls.dist(*args, **given))[1]
            if rows is not None:
                model = pm.modelcontext(None)
                dims = unseen_dims(model, model.name_for(name), kwargs.get("dims"), rows)
                observed, kwargs = observed[rows], kwargs | {"dims": dims, "_only_unseen": True}
        return super().__new__(cls, name, *args, observed=observed, _in_model=True, **kwargs)

    @staticmethod
    def _batch(shape: Any = None, size: Any = None) -> Any:
        """Return the leading axes that ``shape`` or ``size`` ask for."""
        if shape is not None and size is not None:
            raise ValueError("Pass shape or size, not both.")
        return find_size(shape=convert_shape(shape), size=convert_size(size), ndim_supp=1)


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
        other distribution with independent rows is exact on the unseen ones, and may be of a
        monotone transform of the response. An observed variable then holds those rows alone.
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
    Latent group effects count as parameters here: use `adjust` with ``random_effects`` for those.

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
        _only_unseen: bool = False,
        _transformed: Array | None = None,
        _effects: Sequence[TensorVariable] = (),
        **sizes: Any,
    ) -> TensorVariable:
        record, n_points = record_of(selection), check_count("n_points", n_points)
        if isinstance(dist.owner.op, LawRV | UnseenRowsRV | OnlyUnseenRV):
            raise ValueError(
                "The distribution is adjusted for a selection already. For several selections, "
                "join them with pms.combine, and adjust once."
            )
        with refusing("Selective"):
            case = case_of(record, dist, n_points, _transformed, _effects)
            response = response_of(record) if _transformed is None else _transformed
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
            whole = op.variable(*case[1], size=cls._batch(**sizes), rng=rng)
        elif dist.dtype.startswith("int") and np.any(response % 1):
            raise ValueError("dist is discrete, and the response does not hold whole numbers.")
        else:
            rows = resized(dist, cls._batch(**sizes), len(response))
            whole = on_unseen_rows(rows, data_behind(dist.owner.inputs), response, case, _in_model)
        return only_unseen(whole) if _only_unseen else whole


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
        transformed, is_cut = kwargs.pop("_transformed", None), kwargs.pop("_only_unseen", False)
        with refusing("SelectiveNormal"):
            law, parameters = normal_case(record, mu, sigma, n_points, transformed, weighted=True)
        op, rng = SelectiveNormalRV(law, kwargs.pop("_in_model", False)), kwargs.pop("rng", None)
        whole = op.variable(*parameters, size=cls._batch(**kwargs), rng=rng)
        return only_unseen(whole) if is_cut else whole
