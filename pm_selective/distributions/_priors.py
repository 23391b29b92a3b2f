"""These tools ask how a model's graph depends on its random variables, by evaluating it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.numerics.linear import Span

_UNCOMPILED = Mode(linker="py", optimizer=None)


def is_random(variable: Variable) -> bool:
    """Tell whether this is the output of a distribution."""
    return bool(variable.owner and isinstance(variable.owner.op, RandomVariable | MeasurableOp))


def up_to_priors(graphs: Iterable[Variable]) -> list[Any]:
    """List all that the graphs are made of, without looking behind a random variable."""
    return list(
        walk(list(graphs), lambda v: v.owner.inputs if v.owner and not is_random(v) else None)
    )


def priors_of(*graphs: Variable) -> list[TensorVariable]:
    """List the random variables that enter the graphs directly."""
    return list(filter(is_random, up_to_priors(graphs)))


def shape_of(variable: TensorVariable) -> tuple[int, ...]:
    """Return a variable's present shape, without drawing from it."""
    if None not in variable.type.shape:
        return variable.type.shape
    lengths = constant_fold(tuple(variable.shape), raise_not_constant=False)
    return tuple(int(n.eval(mode=_UNCOMPILED) if isinstance(n, Variable) else n) for n in lengths)


def probe(graph: TensorVariable, inputs: Sequence[TensorVariable] = ()) -> Callable[..., Array]:
    """Return the graph as a function of a seed, which sets its random variables, and ``inputs``.

    The values lie between 0 and 1, where nearly every parameter is allowed.
    """
    priors = [rv for rv in priors_of(graph) if rv not in inputs]
    shapes = [shape_of(rv) for rv in priors]
    function = pytensor.function(
        [*priors, *inputs], graph, mode=_UNCOMPILED, on_unused_input="ignore", accept_inplace=True
    )

    def evaluate(seed: int, *given: Array) -> Array:
        rng = np.random.default_rng(seed)
        values = (
            np.asarray(rng.uniform(0.2, 0.8, shape) + ("int" in rv.dtype), rv.dtype)
            for rv, shape in zip(priors, shapes, strict=True)
        )
        with np.errstate(all="ignore"):
            return np.array(function(*values, *given), dtype=float)

    return evaluate


def lies_in(changes: Array, columns: Array) -> bool:
    """Tell whether each of the changes, (n, m), is a combination of these columns."""
    if not np.isfinite(changes).all():
        return False
    left = changes - Span(columns).project(changes)
    return bool(np.linalg.norm(left) <= 1e-5 * np.linalg.norm(changes))


def is_regression_on(mean: TensorVariable, columns: Array) -> bool:
    """Tell whether the priors move the mean along all these centred columns, and no others."""
    if mean.ndim != 1:
        return False
    try:
        evaluate = probe(mean)
    except MissingInputError:
        return False
    means = np.array([evaluate(seed) for seed in range(columns.shape[1] + 3)]).T
    if len(means) != len(columns):
        return False
    changes = np.diff(means - means.mean(axis=0))
    if columns.shape[1] == 0:
        return bool(np.abs(changes).max() <= 1e-9 * np.abs(means).max())
    if not lies_in(changes, columns):
        return False
    # Each column's coefficient is put on one scale, so that the rank does not depend on units.
    slopes = np.linalg.lstsq(columns, changes)[0]
    sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
    if sizes.min() <= 1e-12 * sizes.max():
        return False
    return np.linalg.matrix_rank(slopes / sizes, 1e-4) >= np.linalg.matrix_rank(columns)
