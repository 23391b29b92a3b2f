"""This module gives the probability of a box under a multivariate normal distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Seed
from pm_selective.errors import check_count
from pm_selective.numerics.compile import plain
from pm_selective.numerics.sov import sweep
from pm_selective.numerics.sov.box import MOST_CONSTRAINTS, Box
from pm_selective.numerics.sov.simd import LANES
from pm_selective.numerics.sov.sobol import sobol_points
from pm_selective.ops.graph import as_double, constant_value, is_connected
from pm_selective.ops.linking import KernelOp
from pm_selective.seeds import as_seed

# The step of the central difference behind second derivatives, in conditional standard deviations.
_STEP = 1e-4
# A graph that does not know its box's size carries points for this many variables.
_MOST_UNDECLARED = 600
_MISMATCH = (
    "The mean and bounds of a box must have one entry for each row of its square covariance, and "
    f"no more than its table of points supports ({_MOST_UNDECLARED} if no shape is declared)."
)


def static_dimension(
    mean: TensorVariable, cov: TensorVariable, lower: TensorVariable, upper: TensorVariable
) -> int | None:
    """Return the number of variables, if any argument's static shape tells it."""
    vectors = {"mean": mean, "lower": lower, "upper": upper}
    lengths = {*cov.type.shape[-2:]} - {None}
    if cov.ndim < 2 or len(lengths) > 1:
        raise ValueError(
            f"cov must be a square matrix, or a stack of them, got shape {cov.type.shape}. "
            "For independent variables pass a diagonal matrix."
        )
    size = lengths.pop() if lengths else None
    for name, vector in vectors.items():
        if vector.ndim and (length := vector.type.shape[-1]) not in (None, 1):
            if size not in (None, length):
                raise ValueError(
                    f"{name} has {length} entries on its last axis, but the box has {size} "
                    "variables. Pass one entry for each row of cov, or a single number."
                )
            size = length
    batches = {name: vector.type.shape[:-1] for name, vector in vectors.items()}
    batches["cov"] = cov.type.shape[:-2]
    try:
        np.broadcast_shapes(*(tuple(n or 1 for n in shape) for shape in batches.values()))
    except ValueError:
        raise ValueError(
            f"The leading axes do not broadcast: their shapes are {batches}."
        ) from None
    if size is not None and size > MOST_CONSTRAINTS:
        raise ValueError(
            f"cov has {size} variables, and a box may have at most {MOST_CONSTRAINTS}. Leave out "
            "those without bounds, or add up the logs of independent blocks."
        )
    return size


def _is_positive_definite(cov: Array) -> bool:
    try:
        pivots = np.linalg.cholesky(cov).diagonal(axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(pivots**2 > 1e-14 * cov.diagonal(axis1=-2, axis2=-1)))


def check_constants(
    mean: Array | None, cov: Array | None, lower: Array | None, upper: Array | None
) -> None:
    """Refuse values that define no box probability. None stands for a symbolic argument."""
    for name, values in (("mean", mean), ("cov", cov)):
        if values is not None and not np.all(np.isfinite(values)):
            raise ValueError(f"{name} holds NaN or infinity. Pass finite numbers.")
    for name, values in (("lower", lower), ("upper", upper)):
        if values is not None and np.any(np.isnan(values)):
            raise ValueError(f"{name} holds NaN. Where there is no bound, pass -np.inf or np.inf.")
    if lower is not None and upper is not None and np.any(lower > upper):
        raise ValueError(
            "lower exceeds upper. Note that lower is 0 by default: for upper bounds alone, pass "
            "lower=-np.inf."
        )
    if cov is None:
        return
    spreads = np.sqrt(np.abs(cov.diagonal(axis1=-2, axis2=-1)))
    if np.any(np.abs(cov - cov.mT) > 1e-6 * spreads[..., None] * spreads[..., None, :]):
        raise ValueError("cov is not symmetric. Pass the covariance itself, not a factor of it.")
    if not _is_positive_definite(cov):
        raise ValueError(
            "cov is not positive definite. Drop the variables that are linear combinations of "
            "the others."
        )


class LogBox(KernelOp):
    """This Op gives a box's log probability, and its gradient in the bounds and the factor.

    The last output is zero unless ``with_factor`` is set, as it costs as much as all the rest.
    """

    __props__ = ("with_factor",)
    kernel = staticmethod(sweep.log_probability_and_gradient)
    mismatch = _MISMATCH
    gufunc_signature = "(d),(d,d),(d),(d),(r,n)->(),(d),(d),(d,d)"

    def __init__(self, with_factor: bool) -> None:
        self.with_factor, self.after = with_factor, (with_factor,)

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [as_double(argument) for argument in arguments]
        lengths = (length for variable in inputs[:4] for length in variable.type.shape)
        size = next((length for length in lengths if length is not None), None)
        outputs = [pt.tensor(dtype="float64", shape=(size,) * ndim) for ndim in (0, 1, 1, 2)]
        return Apply(self, inputs, outputs)

    @staticmethod
    def fits(inputs: Any) -> bool:
        mean, factor, lower, upper, points = inputs
        is_square = factor.shape[0] == factor.shape[1] == len(mean) == len(lower) == len(upper)
        return is_square and len(mean) <= len(points) and points.shape[1] % LANES == 0

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [(), input_shapes[0], input_shapes[0], input_shapes[1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 4] * 4 + [[False] * 4]

    def _gradient(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[Any]:
        """Return the gradient in mean, factor, lower and upper. Unused parts are never computed."""
        _, by_lower, by_upper, by_factor = outputs
        if not self.with_factor:
            by_factor = LogBox(True)(*inputs)[3]
        return [-(by_lower + by_upper), by_factor, by_lower, by_upper]

    def _gradient_change(self, inputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """Multiply the Hessian by the gradient's cotangents, by a central difference along them."""
        mean, factor, lower, upper, points = inputs
        along_lower, along_upper, along_factor = (
            cotangent if is_connected(cotangent) else pt.zeros_like(like)
            for cotangent, like in zip(cotangents, (lower, upper, factor), strict=True)
        )
        along_lower = pt.switch(pt.isinf(lower), 0.0, along_lower)
        along_upper = pt.switch(pt.isinf(upper), 0.0, along_upper)
        reach = pt.maximum(abs(along_lower), abs(along_upper))
        if moves_factor := is_connected(cotangents[2]):
            along_factor = pt.tril(along_factor)
            reach = pt.maximum(reach, abs(along_factor).sum(axis=1))
        # A step must be small beside each variable's spread, and beside the width of the box.
        narrowing = pt.switch(upper > lower, abs(along_upper - along_lower) / (upper - lower), 0.0)
        length = pt.max(pt.maximum(reach / pt.diagonal(factor), narrowing))
        step = disconnected_grad(_STEP / pt.switch(length > 1e-300, length, 1.0))
        gradients = []
        for signed in (step, -step):
            moved = (
                mean,
                factor + signed * along_factor if moves_factor else factor,
                lower + signed * along_lower,
                upper + signed * along_upper,
                points,
            )
            gradients.append(self._gradient(moved, self(*moved)))
        return [(ahead - behind) / (2 * step) for ahead, behind in zip(*gradients, strict=True)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        parts = []
        if is_connected(cotangents[0]):
            parts.append([cotangents[0] * part for part in self._gradient(inputs, outputs)])
        if any(map(is_connected, cotangents[1:])):
            parts.append(self._gradient_change(inputs, cotangents[1:]))
        totals = [sum(rest, first) for first, *rest in zip(*parts, strict=True)]
        return [*totals, DisconnectedType()()]


def ordered_log_probability(
    mean: Any, factor: Any, lower: Any, upper: Any, points: Array
) -> TensorVariable:
    """Return ``log P(lower < mean + factor @ z < upper)``, integrating in the given order.

    ``mean`` and the bounds are (..., d), and ``factor`` is (..., d, d) and lower triangular.
    ``points`` comes from `sobol_points`, with at least d rows.
    """
    inputs = mean, factor, lower, upper = [as_double(x) for x in (mean, factor, lower, upper)]
    op = LogBox(not all(isinstance(root, Constant) for root in graph_inputs([factor])))
    batched = max(mean.ndim, factor.ndim - 1, lower.ndim, upper.ndim) > 1
    return (Blockwise(op) if batched else op)(*inputs, pt.constant(points, name="points"))[0]


def _ordered_box(mean: Array | None, cov: Array, lower: Array | None, upper: Array | None) -> Box:
    """Put the variables in Gibson's order at the given mean, or else at a mean on the bounds."""
    size = len(cov)
    if lower is None or upper is None or max(lower.ndim, upper.ndim) > 1:
        return Box.around(np.zeros(size), cov, 0.0, np.inf)
    if mean is None or mean.ndim > 1:
        mean = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
    return Box.around(np.broadcast_to(mean, size), cov, lower, upper)


def _in_order(vector: TensorVariable, size: Any, order: Any) -> TensorVariable:
    """Return the vector with its last axis at full length, and in the order given, if any."""
    known = constant_value(vector)
    if known is not None and isinstance(size, int):
        known = np.broadcast_to(known, (*known.shape[:-1], size))
        return pt.constant(plain(known if order is None else known[..., order]))
    if vector.ndim == 0 or vector.type.broadcastable[-1]:
        return vector + pt.zeros((size,), "float64")
    if order is None:
        return vector
    if vector.type.shape[-1] is None:
        # Indexing alone would pass over a vector that is too long.
        vector = CheckAndRaise(ValueError, _MISMATCH)(vector, pt.eq(vector.shape[-1], size))
    return vector[..., order]


def _points(size: int, n_points: int, random_seed: Seed) -> Array:
    n_points = check_count("n_points", n_points)
    # One variable is integrated exactly by any point.
    return sobol_points(size, n_points if size > 1 else 1, as_seed(random_seed))


def log_box_probability(
    mean: Any,
    cov: Any,
    lower: Any = 0,
    upper: Any = np.inf,
    *,
    n_points: int = 8192,
    random_seed: Seed = 0,
) -> TensorVariable:
    """Return the log probability of a box, ``log P(lower < X < upper)``, for ``X ~ N(mean, cov)``.

    A quasi-Monte Carlo estimate, by separation of variables (Genz 1992) with minimax tilting
    (Botev 2017), whose relative error stays small far into the tails. The points and the order
    of the variables are fixed here, so the result is a smooth, repeatable function of the inputs.

    Parameters
    ----------
    mean : tensor_like, (..., d)
    cov : tensor_like, (..., d, d)
        Positive definite. A constant one is factored once, in a good order of the variables;
        a symbolic or batched one is integrated in the order given.
    lower, upper : tensor_like, (..., d) or scalar
        The bounds, which may be infinite. The default is the positive orthant.
    n_points : int, default 8192
        The number of Sobol points, rounded up to a power of two from 64 on. The default keeps
        the log within about 0.01 at 50 variables; NUTS often does well with a few hundred.
    random_seed : int, Generator or None
        Chooses the scrambling of the points.

    Returns
    -------
    TensorVariable
        In float64, with the broadcast shape of the leading axes. Symbolic inputs give minus
        infinity where the box is empty, and NaN where ``cov`` is not positive definite.

    Examples
    --------
    >>> round(float(log_box_probability([0, 0], [[1, 0.5], [0.5, 1]]).exp().eval()), 3)
    0.333
    """
    mean, cov, lower, upper = (as_double(value) for value in (mean, cov, lower, upper))
    size = static_dimension(mean, cov, lower, upper)
    known_mean, known_cov, known_lower, known_upper = map(constant_value, (mean, cov, lower, upper))
    check_constants(known_mean, known_cov, known_lower, known_upper)
    order = None
    if known_cov is None:
        factor = pt.linalg.cholesky((cov + cov.mT) / 2)
    elif known_cov.ndim > 2:
        factor = np.linalg.cholesky(known_cov)
    else:
        box = _ordered_box(known_mean, known_cov, known_lower, known_upper)
        order, factor = box.order, box.factor
    mean, lower, upper = (
        _in_order(vector, cov.shape[-1] if size is None else size, order)
        for vector in (mean, lower, upper)
    )
    points = _points(_MOST_UNDECLARED if size is None else size, n_points, random_seed)
    return ordered_log_probability(mean, factor, lower, upper, points)
