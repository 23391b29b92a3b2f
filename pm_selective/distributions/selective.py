"""Any PyMC distribution of the response, given the selection."""

from typing import Any

from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.util import check_dist_not_registered
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective.distributions._law import N_POINTS, LawRV
from pm_selective.distributions._observed import (
    ResponseDistribution,
    record_of,
    refusing,
    response_of,
)
from pm_selective.distributions._unseen_rows import UnseenRowsRV, on_unseen_rows
from pm_selective.distributions._wrapping import case_of, name_of
from pm_selective.errors import check_count


class SelectiveRV(LawRV):
    """The response, given the parameters of its distribution before selection."""

    name = "selective"

    @property
    def _print_name(self) -> tuple[str, str]:
        name = f"Selective{self.name.removeprefix('selective').removeprefix('_')}"
        return name, f"\\operatorname{{{name}}}"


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
        """The distribution as an unnamed random variable, outside any model."""
        if not is_distribution(dist):
            raise TypeError(
                "dist must come from the .dist() of a PyMC distribution, such as "
                f"pm.Normal.dist(mu, sigma); got {dist!r:.60}."
            )
        check_dist_not_registered(dist)
        return cls._wrap(dist, selection, n_points, **kwargs)

    @classmethod
    def _wrap(
        cls, dist: TensorVariable, selection: Any, n_points: int, rng: Any = None, **sizes: Any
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
        if not isinstance(case, tuple):
            return on_unseen_rows(dist, response, case, cls._batch(**sizes))
        op = SelectiveRV(case[0], name=f"selective_{name_of(dist)}", dtype=dist.dtype)
        return cls._variable(op, case[1], rng=rng, **sizes)


def is_distribution(variable: Any) -> bool:
    """Whether it is the random variable of a PyMC distribution."""
    node = variable.owner if isinstance(variable, TensorVariable) else None
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)
