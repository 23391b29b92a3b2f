"""A `Law` is a vector's distribution given a selection, and `LawRV` hands it to PyMC."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.adapters.pymc import register_logp, register_support_point
from pm_selective.distributions._joint import marked_joint
from pm_selective.distributions._new_rows import unguarded, with_length
from pm_selective.distributions._random import PythonRandomVariable, draw_vectors
from pm_selective.errors import UnsupportedError
from pm_selective.numerics.compile import plain
from pm_selective.numerics.sov import sweep
from pm_selective.numerics.sov.box import Box
from pm_selective.numerics.sov.sobol import round_up, sobol_points
from pm_selective.ops.box import ordered_log_probability
from pm_selective.ops.graph import as_double, constant_value, is_data

N_POINTS = 128
"""A normaliser is integrated with this many points by default."""

DATA_POINTS = 32
"""A probability that depends on the data alone gets this many times more points."""


class Law(ABC):
    """A law is a vector's distribution given a selection. Its first parameter is as long.

    `logp` gets each constant as an array, so that what depends only on the data is computed
    once, in NumPy, and never enters the graph.

    Attributes
    ----------
    signature
        The core axes of the parameters, as for a `RandomVariable`.
    is_pointwise
        Whether `logp` gives independent terms along a last axis, and not their sum.
    rows
        The entries that are random, if the selection saw the others as they are.
    """

    observed: Array
    signature: str = "(k)->(k)"
    is_pointwise = False
    rows: Indices | None = None

    def observed_logp(self, value: TensorVariable, logp: Any) -> TensorVariable:
        """Check the data on which a model conditions, and return ``logp`` at them."""
        return logp(value)

    @abstractmethod
    def logp(self, value: Any, *parameters: Any) -> Any:
        """Return the log density. Any argument may have leading axes."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int, *parameters: Any) -> Array:
        """Return ``count`` independent draws, one a row, for one value of the parameters."""

    def pointwise(self, value: Array, *parameters: Array) -> Array:
        """Return each entry's log density given all the others, (draws, entries), in NumPy.

        Each parameter has a first axis of draws, and ``value`` has none. `compute_log_likelihood`
        calls this unless the law `is_pointwise` already.
        """
        raise UnsupportedError("This distribution has no log likelihood for each row.")


class LawRV(PythonRandomVariable):
    """This random vector follows a `Law`, which is state of the Op as no part of it is symbolic.

    ``in_model`` says that it was built as a named variable of a model, and not by ``.dist()``. Its
    log density then checks any data at which it is taken, and keeps independent terms apart.
    """

    __props__ = ("name", "signature", "dtype", "inplace", "law", "in_model")
    dtype = "float64"

    def __init__(self, law: Law, in_model: bool, **properties: Any) -> None:
        super().__init__(**{"signature": law.signature} | properties)
        self.law, self.in_model = law, in_model

    def variable(self, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable, as a call of the Op does in ways that vary between versions."""
        rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
        return self.make_node(rng, size, *parameters).default_output()

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        *given, size = arguments
        arrays = [np.asarray(each, np.float64) for each in given]
        if not all(np.isfinite(each).all() for each in arrays):
            raise ValueError("Draws need a finite mu, and any sigma finite and above 0.")
        draws = draw_vectors(partial(self.law.draw, rng), arrays, self.ndims_params, size)
        return draws.astype(self.dtype, copy=False)


def as_vectors(
    values: Any, length: int, argument: str, each: str, *, declare: bool = True
) -> TensorVariable:
    """Return a tensor with this many entries on its last axis. A single number is repeated.

    Without ``declare``, a length that is not known yet is left for a later check.
    """
    tensor = as_double(values)
    known = constant_value(tensor)
    if tensor.type.shape in ((), (1,)):
        if known is not None:
            return pt.constant(np.full(length, known.item()))
        return pt.broadcast_to(tensor, (length,))
    if tensor.type.shape[-1] == 1 and tensor.type.shape[-2] != length:
        return pt.broadcast_to(tensor, (*tuple(tensor.shape)[:-1], length))
    if tensor.type.shape[-1] not in (None, length):
        raise ValueError(
            f"{argument} has shape {tensor.type.shape}, but its last axis must have {length} "
            f"entries, one for each {each}."
        )
    return with_length(tensor, length) if declare else tensor


def _array_if_constant(variable: TensorVariable) -> Any:
    variable = unguarded(variable)
    known = constant_value(variable)
    return as_double(variable) if known is None else known


@register_logp(LawRV)
def law_logp(op: LawRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    """Return the log density, in the form that PyMC dispatches to."""
    law = op.law

    def logp(value: TensorVariable) -> Any:
        value = as_vectors(value, len(law.observed), "The value", "entry of mu")
        return law.logp(*map(_array_if_constant, (value, *parameters)))

    (value,) = values
    is_observed = op.in_model and is_data(value)
    terms = as_double(law.observed_logp(value, logp) if is_observed else logp(value))
    if law.is_pointwise:
        return terms if op.in_model else terms.sum(axis=-1)
    return marked_joint(terms) if is_observed else terms


@register_support_point(LawRV)
def _observed_point(op: LawRV, rv: Any, rng: Any, size: Any, mu: Any, *_: Any) -> TensorVariable:
    """Return the observed vector, the one point that is known to be in the support."""
    batch = tuple(mu.shape)[:-1] if rv_size_is_none(size) else tuple(size)
    return pt.full((*batch, len(op.law.observed)), op.law.observed.astype(rv.dtype))


def is_symbolic(*values: Any) -> bool:
    """Tell whether any of these is a tensor, rather than an array or a number."""
    return any(isinstance(value, TensorVariable) for value in values)


def log(value: Any) -> Any:
    """Take the logarithm of a tensor or of an array."""
    return pt.log(value) if is_symbolic(value) else np.log(value)


def log_indicator(inside: Any) -> Any:
    """Return 0 where all along the last axis is true, and minus infinity elsewhere."""
    choose = pt.switch if is_symbolic(inside) else np.where
    return choose(inside.all(axis=-1), np.float64(0.0), -np.inf)


class FixedBox:
    """A box's log probability is smooth in the mean once its order and points are fixed."""

    def __init__(self, box: Box, n_points: int) -> None:
        self.order, self.factor, self.n_points = box.order, box.factor, round_up(n_points)
        lower, upper = box.lower[box.order], box.upper[box.order]
        # Measured from a bound, a one-sided constraint is the same in any scale.
        self.origin = np.where(np.isfinite(lower), lower, upper)
        self.bounds = (lower - self.origin, upper - self.origin)

    def _scaled(self, bound: Array, scale: Any) -> Any:
        finite = np.where(np.isfinite(bound), bound, 0.0)
        return finite / scale + (bound - finite) if finite.any() else bound

    def log_probability(self, mean: Any, scale: Any = None, factor: Any = None) -> Any:
        """Return the log probability of the box, with the covariance multiplied by ``scale²``.

        ``mean``, (..., d), must be in `order` already. ``factor`` replaces the Cholesky factor of
        the covariance, in the same order.
        """
        if len(self.order) == 0:
            return 0.0
        mean, bounds = mean - self.origin, list(self.bounds)
        factor = self.factor if factor is None else factor
        if scale is not None:
            scale = scale[..., None]
            mean, bounds = mean / scale, [self._scaled(bound, scale) for bound in bounds]
        points = sobol_points(len(self.order), self.n_points, 0)
        if is_symbolic(mean, factor):
            return ordered_log_probability(mean, factor, bounds[0], bounds[1], points)

        def one(*arguments: Array) -> float:
            return sweep.log_probability_and_gradient(*map(plain, arguments), points, False)[0]

        return np.vectorize(one, [float], signature="(d),(d,d),(d),(d)->()")(mean, factor, *bounds)
