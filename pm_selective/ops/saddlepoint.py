"""A differentiable Op finds the saddlepoint of the scores of independent counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.numerics import counts, linear
from pm_selective.numerics.compile import plain
from pm_selective.ops.graph import as_double, is_connected
from pm_selective.ops.linking import KernelOp


def cumulants(kind: int, eta: TensorVariable) -> tuple[TensorVariable, ...]:
    """Return ``b(η)`` and its two derivatives, the mean and variance of a count of size 1."""
    if kind == counts.POISSON:
        return (pt.exp(eta),) * 3
    if kind == counts.BINOMIAL:
        return pt.softplus(eta), pt.sigmoid(eta), pt.sigmoid(eta) * pt.sigmoid(-eta)
    mean = -pt.exp(eta) / pt.expm1(eta)
    return -pt.log1mexp(eta), mean, mean * (1 + mean)


class Tilt(KernelOp):
    """This Op runs `counts.saddlepoint`, with implicit derivatives in η and the sizes.

    A second derivative holds the second output fixed. The tilt enters a normaliser only through
    the scores' covariance, so that leaves out a part of relative order 1/n.
    """

    __props__ = ("kind", "noise")
    kernel = staticmethod(counts.saddlepoint)
    mismatch = "The parameters of the counts must have one entry for each row of the response."
    gufunc_signature = "(n),(n),(r,n),(r),(r,r),(d,r),(d,d),(b,d)->(r),(r,r)"

    def __init__(self, kind: int, noise: float) -> None:
        self.kind, self.noise = self.before = kind, noise

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [as_double(argument) for argument in arguments]
        return Apply(self, inputs, [inputs[3].type(), inputs[4].type()])

    @staticmethod
    def fits(inputs: Any) -> bool:
        return len(inputs[0]) == len(inputs[1]) == inputs[2].shape[1]

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [input_shapes[3], input_shapes[4]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False]] * 2 + [[False, False]] * 6

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (eta, size, loadings, *_), (tilt, yielding) = inputs, outputs
        gradients = [DisconnectedType()() for _ in inputs]
        if is_connected(cotangents[0]):
            _, mean, variance = cumulants(self.kind, eta + tilt.dot(loadings))
            by_mean = -yielding.dot(cotangents[0]).dot(loadings)
            gradients[:2] = by_mean * size * variance, by_mean * mean
        return gradients


def saddlepoint(
    kind: int,
    eta: TensorVariable,
    size: TensorVariable,
    loadings: Array,
    target: Array,
    noise: Array,
    usual: Array,
    box: Sequence[Array],
) -> TensorVariable:
    """Return the exponential tilt, (..., r), at the saddlepoint, for ``loadings`` (r, n).

    ``box`` has the variables' directions, (r, d), rest, pull and bounds.
    """
    directions, rest, pull, lower, upper = box
    if len(pull) == 0:  # one variable that moves nothing
        directions, rest, pull = np.zeros((len(target), 1)), np.eye(1), np.zeros(1)
        lower, upper = np.array([[-np.inf], [np.inf]])
    # The barrier stands for a truncated mean if each variable is in its standard deviations.
    unit = np.sqrt(linear.inverse(directions.T @ usual @ directions + rest).diagonal())
    bounds = np.array([lower / unit, upper / unit, pull * unit])
    fixed = (loadings, target, usual, (directions * unit).T, rest * np.outer(unit, unit), bounds)
    op = Tilt(kind, float(noise.max()))
    batched = max(eta.ndim, size.ndim) > 1
    return (Blockwise(op) if batched else op)(eta, size, *(pt.constant(plain(a)) for a in fixed))[0]
