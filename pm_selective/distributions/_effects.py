"""Group effects that were drawn with the data belong inside the probability of the selection.

Write them as functions of standard normal variables e. The linear predictor is then its value at
e = 0, plus ``Z e``. This module reads ``Z`` from the model's graph, as a constant basis times a
small factor, so that a sampler's step forms no matrix as large as the rows times the groups.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Add, Identity
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor
from pytensor.tensor.variable import TensorVariable
from scipy import linalg

from pm_selective._typing import Array, Indices
from pm_selective.adapters.pymc import name_of
from pm_selective.distributions._new_rows import RECIPE, data_behind
from pm_selective.distributions._priors import (
    is_random,
    lies_in,
    priors_of,
    probe,
    shape_of,
    up_to_priors,
)
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.ops.graph import DataCheck, as_double, is_close

_NORMAL = (NormalRV, MvNormalRV, ZeroSumNormalRV)


class Effects(NamedTuple):
    """``Z`` is ``basis @ factor``, where a vector stands for a diagonal factor.

    ``centre`` is the distribution's first parameter at e = 0. ``is_free`` says that the size of
    the effects has a prior.
    """

    basis: Array
    centre: TensorVariable
    factor: TensorVariable
    is_free: bool


def _is_normal(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, _NORMAL)


def named_effects(model: Any, names: Any) -> list[TensorVariable]:
    """Find the normal variables with these names, or behind Deterministics with these names."""
    found = []
    for name in [names] if isinstance(names, str | TensorVariable) else names:
        name = getattr(name, "name", name)
        if not isinstance(name, str) or name not in model:
            raise ValueError(
                f"random_effects must name variables of the model, got {name!r}. It has "
                f"{quoted([rv.name for rv in model.unobserved_RVs])}."
            )
        size = np.prod(shape_of(model[name]))
        parts = [rv for rv in priors_of(model[name]) if rv in model.free_RVs]
        normal = [rv for rv in parts if _is_normal(rv) and np.prod(shape_of(rv)) == size]
        if not normal:
            what = name_of(model[name]) if is_random(model[name]) else "no function of one"
            raise UnsupportedError(
                f"random_effects must be normal variables, and {name!r} is {what}. Name a Normal, "
                "an MvNormal or a ZeroSumNormal."
            )
        found += normal
    return [rv for rv in model.free_RVs if rv in found]


def _from_standard(rv: TensorVariable, draw: TensorVariable) -> TensorVariable:
    op = rv.owner.op
    first, second = op.dist_params(rv.owner)
    if isinstance(op, NormalRV):
        return first + second * draw
    if isinstance(op, MvNormalRV):
        return first + pt.matvec(pt.linalg.cholesky(second), draw)
    for axis in range(op.ndim_supp):
        draw = draw - draw.mean(axis=-axis - 1, keepdims=True)
    return first * draw


def _standardized(graphs: list[Any], effects: Sequence[Any]) -> tuple[list[Any], TensorVariable]:
    """Write the graphs in terms of one vector e. Each effect comes after those it depends on."""
    shapes = [shape_of(rv) for rv in effects]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()
    standard = pt.tensor("e", shape=(ends[-1],), dtype="float64")
    for place, rv in reversed(list(enumerate(effects))):
        others = [each for each in priors_of(*graphs) if each is not rv]
        if below := [each.name for each in others if rv in ancestors([each])]:
            raise UnsupportedError(
                f"the prior of {quoted(below)} depends on the random effect {rv.name!r}. Name "
                "that variable in random_effects too"
            )
        if rv not in priors_of(graphs[0]):
            raise UnsupportedError(f"the random effect {rv.name!r} is no part of the mean")
        draw = standard[ends[place] : ends[place + 1]].reshape(shapes[place])
        graphs = graph_replace(graphs, {rv: _from_standard(rv, draw)}, strict=False)
    return graphs, standard


def _terms_with(graph: TensorVariable, variable: TensorVariable) -> list[TensorVariable]:
    """List the terms of a sum that depend on this variable."""
    if variable not in up_to_priors([graph]):
        return []
    op = graph.owner.op if graph.owner else None
    if isinstance(op, ViewOp | SpecifyShape):
        return _terms_with(graph.owner.inputs[0], variable)
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, Add | Identity):
        return [term for each in graph.owner.inputs for term in _terms_with(each, variable)]
    return [graph]


def _disjoint(pattern: Any) -> Indices:
    """Sort the columns into few sets, within each of which no two have an entry in one row."""
    taken, sets = np.zeros(pattern.shape[::-1], bool), np.zeros(pattern.shape[1], np.intp)
    for place, column in enumerate(pattern.T):
        sets[place] = np.argmin(taken[:, column].any(axis=1))
        taken[sets[place]] |= column
    return sets


def _factored(change: Any, jacobians: Array) -> tuple[Array, TensorVariable]:
    """Factor ``Z``, given its values at two points, and ``change(seeds) = seeds @ Z'``."""
    units = np.eye(jacobians.shape[2])[np.abs(jacobians).max(axis=(0, 1)) > 0]
    first, second = jacobians @ units.T
    rows, columns = np.abs(first).argmax(axis=0), np.arange(len(units))
    ratios = second[rows, columns] / first[rows, columns]
    _, some, kinds = np.unique(np.round(np.log(np.abs(ratios)), 7), True, True)
    if len(some) <= 8 and np.all(abs(second - first * ratios) <= 1e-8 * abs(second).max(axis=0)):
        # Each column is a constant times one of a few scales, and one entry tells each scale.
        entries = [change(units[[j]])[0, rows[j]] / first[rows[j], j] for j in some]
        return first, pt.specify_shape(pt.stack(entries)[kinds], len(units))
    # Otherwise a few rows determine all, if the span of the columns stays the same.
    rows, basis = np.arange(len(first)), np.eye(len(first))
    if lies_in(second, first):
        _, triangle, pivots = linalg.qr(first.T, mode="economic", pivoting=True)
        rows = pivots[: np.sum(abs(triangle.diagonal()) > 1e-10 * abs(triangle[0, 0]))]
        basis = np.linalg.lstsq(first[rows].T, first.T)[0].T
    pattern = first[rows] != 0
    sets = _disjoint(pattern)
    seeds = (np.arange(sets.max() + 1)[:, None] == sets) @ units
    return basis, pt.specify_shape(change(seeds)[:, rows][sets].T * pattern, pattern.shape)


def group_effects(predictor: Any, first: Any, effects: Sequence[Any], n: int) -> Effects:
    """Read the effects from a linear predictor, on which the parameter ``first`` depends."""
    if predictor.ndim != 1:
        raise UnsupportedError("random_effects needs one mean for each row, without further axes")
    (predictor, first), standard = _standardized([predictor, first], effects)
    part = as_double(sum(_terms_with(predictor, standard), pt.constant(np.zeros(n))))
    zero, evaluate = np.zeros(standard.type.shape), probe(part, [standard])
    bases = [evaluate(seed, zero) for seed in (0, 1)]
    jacobians = np.array(
        [[evaluate(seed, unit) - bases[seed] for unit in np.eye(len(zero))] for seed in (0, 1)]
    ).swapaxes(1, 2)
    largest = np.abs(jacobians).max()
    jacobians[np.abs(jacobians) <= 1e-12 * largest] = 0.0
    point = np.random.default_rng(0).standard_normal(len(zero))
    error = np.abs(evaluate(0, point) - bases[0] - jacobians[0] @ point).max()
    if not error < 1e-6 * largest:
        raise UnsupportedError(
            f"the random effects {quoted([rv.name for rv in effects])} must be added to the mean, "
            "or for counts to its logarithm or logit, with any covariate as a factor"
        )

    def at(graph: TensorVariable, value: Array) -> TensorVariable:
        return graph_replace(graph, {standard: pt.constant(value)})

    def change(seeds: Array) -> TensorVariable:
        if len(seeds) > 8:
            return vectorize_graph(part, {standard: pt.constant(seeds)}) - at(part, zero)
        return pt.stack([at(part, seed) for seed in seeds]) - at(part, zero)

    basis, factor = _factored(change, jacobians)
    if data := data_behind([part]):
        check = DataCheck(ValueError, f"The data of the random effects have changed. {RECIPE}")
        pairs = zip(data[::2], data[1::2], strict=True)
        factor = check(factor, *(is_close(now, then.data, 0.0) for now, then in pairs))
    is_free = np.abs(jacobians[0] - jacobians[1]).max() > 1e-9 * largest
    return Effects(basis, at(first, zero), factor, bool(is_free))


def _is_indexed(rv: TensorVariable, graphs: Sequence[Any]) -> bool:
    """Tell whether an array of positions picks entries of the variable, or of a function of it."""
    return any(
        type(each.owner.op).__name__.startswith(AdvancedSubtensor.__name__)
        and rv in priors_of(each.owner.inputs[0])
        for each in up_to_priors(graphs)
        if each.owner
    )


def likely_effects(parameters: Sequence[Any], predictor: Any, columns: Array) -> list[Any]:
    """List the normal vectors that are indexed by group, or whose scale has a prior.

    Coefficients of the selected ``columns`` do not count. ``predictor`` is None if it is unknown.
    """
    found = []
    for rv in filter(_is_normal, priors_of(*parameters)):
        if np.prod(shape := shape_of(rv)) < 2:
            continue
        is_likely = _is_indexed(rv, parameters)
        if predictor is not None:
            if predictor.ndim != 1 or rv not in priors_of(predictor):
                continue
            evaluate = probe(predictor, [rv])
            values = np.random.default_rng(0).uniform(size=(2, *shape)).astype(rv.dtype)
            moves = np.array([np.subtract(*(evaluate(s, v) for v in values)) for s in (0, 1)])
            is_scaled = np.abs(moves[0] - moves[1]).max() > 1e-5 * np.abs(moves).max()
            is_likely |= is_scaled or bool(priors_of(*rv.owner.op.dist_params(rv.owner)))
            is_likely = is_likely and len(moves.T) == len(columns) and not lies_in(moves.T, columns)
        found += [rv] * bool(is_likely)
    return found
