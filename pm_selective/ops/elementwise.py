"""These Ops give the normal probabilities of intervals and rectangles, element by element."""

from collections.abc import Sequence
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.variable import TensorVariable

from pm_selective.adapters.pymc import PortableOp, register_vectorize
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal.bivariate import rectangles_with_densities
from pm_selective.numerics.normal.univariate import intervals_with_densities
from pm_selective.ops.graph import as_double, constant_value, finite_part, is_connected
from pm_selective.ops.linking import VECTOR, cache_key, linked

_MISMATCH = (
    "The arguments' shapes differ. To broadcast an axis of length 1, declare that length in the "
    "variable's static shape."
)

# Positions among the inputs, and the direction in which each bound widens the rectangle.
_X_BOUNDS, _Y_BOUNDS, _RHO = (0, 1), (2, 3), 4
_OUTWARD = (-1.0, 1.0, -1.0, 1.0)


class Elementwise(PortableOp):
    """This Op gives a region's log probability, and boundary densities over that probability.

    The derivatives of all these outputs are simple in terms of the outputs themselves, so one
    call of the kernel gives derivatives of any order. PyTensor's own ``Elemwise`` would need C
    code, or else loop in Python.
    """

    __props__ = ()
    kernel: ClassVar[Any]
    """The kernel takes a vector for each input, and returns a matrix with a row for each output."""
    n_outputs: ClassVar[int]

    def derivatives(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[dict[int, Any]]:
        """Differentiate each output times the probability, and divide by the probability.

        The first output, the log probability, is differentiated as it is. Each output gets a dict
        whose keys are the positions of the inputs.
        """
        raise NotImplementedError

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [as_double(argument) for argument in arguments]
        if len({variable.type.broadcastable for variable in inputs}) > 1:
            inputs = pt.broadcast_arrays(*inputs)
        shape = []
        for lengths in zip(*(variable.type.shape for variable in inputs), strict=True):
            known = set(lengths) - {None}
            if len(known) > 1:
                raise ValueError(f"The arguments do not broadcast: an axis has lengths {known}.")
            shape.append(known.pop() if known else None)
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in range(self.n_outputs)]
        return Apply(self, inputs, outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        shape = np.shape(inputs[0])
        if any(np.shape(values) != shape for values in inputs):
            raise ValueError(_MISMATCH)
        rows = type(self).kernel(*(plain(values).ravel() for values in inputs))
        for storage, row in zip(outputs, rows, strict=True):
            storage[0] = row.reshape(shape)

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [input_shapes[0]] * self.n_outputs

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        derivatives = self.derivatives(inputs, outputs)
        terms: list[list[Any]] = [[] for _ in inputs]
        on_log_probability = [cotangents[0]] if is_connected(cotangents[0]) else []
        for k in range(1, self.n_outputs):
            if is_connected(cotangents[k]):
                on_log_probability.append(-cotangents[k] * outputs[k])
                for position, derivative in derivatives[k].items():
                    terms[position].append(cotangents[k] * derivative)
        weight = sum(on_log_probability[1:], on_log_probability[0])
        return [sum(rest, weight * derivatives[0][i]) for i, rest in enumerate(terms)]


@register_vectorize(Elementwise)
def _vectorize(op: Elementwise, node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)


@register_funcify_and_cache_key(Elementwise)
def _funcify(op: Elementwise, node: Apply, **_: Any) -> tuple[Any, str]:
    names = [f"x{i}" for i in range(len(node.inputs))]
    source = f"""
def elementwise({", ".join(names)}):
    shape = np.shape(x0)
    if {" or ".join(f"np.shape({name}) != shape" for name in names[1:])}:
        raise ValueError({_MISMATCH!r})
    rows = kernel(({", ".join(f"np.asarray({name}).ravel()" for name in names)}))
    return {", ".join(f"rows[{k}].reshape(shape)" for k in range(op.n_outputs))}
"""
    scope = {"np": np, "kernel": linked(type(op).kernel, *[VECTOR] * len(names))}
    return numba_njit(compile_numba_function_src(source, "elementwise", scope)), cache_key(op)


class LogInterval(Elementwise):
    """This Op maps an interval to its log probability, and the truncated density at each end."""

    kernel = intervals_with_densities
    n_outputs = 3

    def derivatives(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[dict[int, Any]]:
        _, at_lower, at_upper = outputs
        return [
            {0: -at_lower, 1: at_upper},
            {0: -finite_part(inputs[0]) * at_lower},
            {1: -finite_part(inputs[1]) * at_upper},
        ]


def log_interval_probability(lower: Any, upper: Any) -> TensorVariable:
    """Return ``log P(lower < Z < upper)`` for a standard normal Z, element by element.

    The probability has small relative error at any depth of tail, and for any width.

    Parameters
    ----------
    lower, upper : tensor_like
        The ends, which broadcast and may be infinite.

    Returns
    -------
    TensorVariable
        In float64. Where ``lower >= upper`` it is minus infinity, with a gradient of 0.

    Examples
    --------
    >>> round(float(log_interval_probability(40, 41).eval()), 4)
    -804.6084
    """
    return LogInterval()(lower, upper)[0]


class LogRectangle(Elementwise):
    """This Op maps four bounds and rho to the log probability, and edge and corner densities."""

    kernel = rectangles_with_densities
    n_outputs = 9

    def derivatives(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> list[dict[int, Any]]:
        bounds, rho = [finite_part(bound) for bound in inputs[:_RHO]], inputs[_RHO]
        edges, corners = outputs[1:5], outputs[5:]
        # At a perfect correlation the corners' densities are 0, and any finite factor will do.
        precision = 1.0 / pt.switch(abs(rho) < 1.0, (1.0 - rho) * (1.0 + rho), 1.0)
        of_total = {k: _OUTWARD[k] * edges[k] for k in range(4)} | {_RHO: 0.0}
        of_edges = [{k: -bounds[k] * edges[k], _RHO: 0.0} for k in range(4)]
        of_corners = []
        for (i, j), corner in zip(product(_X_BOUNDS, _Y_BOUNDS), corners, strict=True):
            # Plackett (1954): the density's derivative in rho is its mixed one in x and y.
            of_total[_RHO] += _OUTWARD[i] * _OUTWARD[j] * corner
            slopes = {}
            for own, other in ((i, j), (j, i)):
                slopes[own] = (rho * bounds[other] - bounds[own]) * precision
                signed = _OUTWARD[other] * corner
                of_edges[own][own] -= rho * signed
                of_edges[own][other] = signed
                of_edges[own][_RHO] += signed * slopes[own]
            slopes[_RHO] = rho * precision + slopes[i] * slopes[j]
            of_corners.append({k: corner * slope for k, slope in slopes.items()})
        return [of_total, *of_edges, *of_corners]


def log_rectangle_probability(
    x_lower: Any, x_upper: Any, y_lower: Any, y_upper: Any, rho: Any
) -> TensorVariable:
    """Return ``log P(x_lower < X < x_upper, y_lower < Y < y_upper)`` for standard normal X, Y."""
    return LogRectangle()(x_lower, x_upper, y_lower, y_upper, rho)[0]


def log_bivariate_cdf(x: Any, y: Any, rho: Any) -> TensorVariable:
    """Return ``log P(X < x, Y < y)`` for standard normal X and Y, element by element.

    The probability has small relative error at any depth of tail, so a ratio of two is safe.

    Parameters
    ----------
    x, y : tensor_like
        The upper bounds, which may be infinite.
    rho : tensor_like
        The correlation, from -1 to 1. All three arguments broadcast.

    Returns
    -------
    TensorVariable
        In float64. It is NaN where a symbolic ``rho`` lies outside its range.

    Examples
    --------
    >>> round(float(log_bivariate_cdf(0, 0, 0.5).exp().eval()), 4)
    0.3333
    """
    rho = as_double(rho)
    if (known := constant_value(rho)) is not None and not np.all(np.abs(known) <= 1):
        raise ValueError(
            f"rho must lie between -1 and 1, got {known}. Pass a correlation, not a covariance."
        )
    return log_rectangle_probability(-np.inf, x, -np.inf, y, rho)
