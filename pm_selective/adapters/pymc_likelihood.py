"""The log likelihood of a PyMC model, as a compiled function of one vector.

The graph is cut at the coefficients, so that nothing of their prior is left. The vector holds
them, and then the other free variables on which the observed ones depend, unconstrained.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.variable import TensorConstant, TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, quoted

FROM_POSTERIOR = (
    "Sample the model with a normal prior on the coefficients, and select from "
    "pms.Estimates.from_posterior(idata, coefficients, model=model)."
)
_IN_PYTHON = Mode(linker="py", optimizer=None)
# A compiled graph lives as long as its model. It reads the model's data anew at each call.
_COMPILED: WeakKeyDictionary[pm.Model, dict[Hashable, "ModelLikelihood"]] = WeakKeyDictionary()


def _parents(variable: TensorVariable, stops: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Return those of ``stops`` that the variable reaches without passing another."""
    reached = set(ancestors(variable.owner.inputs, blockers=stops))
    return [each for each in stops if each in reached]


def coefficients_of(model: pm.Model, names: Sequence[str]) -> list[TensorVariable]:
    """Look up the free or deterministic variables of these names."""
    known = {each.name: each for each in (*model.free_RVs, *model.deterministics)}
    found = [known.get(name, known.get(model.name_for(name))) for name in names]
    if unknown := [name for name, each in zip(names, found, strict=True) if each is None]:
        raise ValueError(
            f"The model has no free or deterministic variable {quoted(unknown)}. Name the "
            f"coefficients among {quoted(known)}."
        )
    return found


def log_likelihoods(model: pm.Model, values: dict[Any, Any]) -> list[TensorVariable]:
    """Return each observed variable's log likelihood, with ``values`` in the parameters' place."""
    dummies = {each: each.type() for each in (*values, *model.observed_RVs)}
    given = values | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    terms = []
    for rv in model.observed_RVs:
        others = {each: dummy for each, dummy in dummies.items() if each is not rv}
        terms.append(pm.logp(graph_replace(rv, others, strict=False), dummies[rv]))
    filled = {dummy: dummy.type.filter_variable(given[each]) for each, dummy in dummies.items()}
    return list(graph_replace(terms, filled, strict=False))


def nuisance_of(model: pm.Model, coefficients: list[TensorVariable]) -> list[TensorVariable]:
    """Return the likelihood's other free variables, or refuse a model without a plain fit."""
    if not model.observed_RVs:
        raise ValueError("The model has no observed variable. Give its likelihood observed=.")
    if any(isinstance(rv.owner.op, MinibatchRandomVariable) for rv in model.observed_RVs):
        raise UnsupportedError(
            "The model is observed in minibatches. Observe the whole response, without total_size."
        )
    stops = [*coefficients, *model.free_RVs, *model.observed_RVs]
    used = {each for rv in model.observed_RVs for each in _parents(rv, stops)}
    if unused := [each.name for each in coefficients if each not in used]:
        raise ValueError(
            f"No observed variable depends on {quoted(unused)}. Name the coefficients that the "
            "likelihood uses; of a pm.Deterministic, use the variable that it returns."
        )
    nuisance = [rv for rv in model.free_RVs if rv in used and rv not in coefficients]
    if discrete := [v.name for v in (*coefficients, *nuisance) if not v.dtype.startswith("float")]:
        raise UnsupportedError(
            f"The likelihood depends on the discrete latent variable {quoted(discrete)}, in which "
            "it has no derivative. Sum it out, as pm.Mixture and pm.ZeroInflatedPoisson do."
        )
    if grouped := [rv.name for rv in nuisance if rv.ndim and _parents(rv, model.free_RVs)]:
        raise UnsupportedError(
            f"{quoted(grouped)} are group effects: their prior has parameters of its own, and the "
            f"likelihood alone does not fit them. {FROM_POSTERIOR}"
        )
    return nuisance


class ModelLikelihood:
    """A model's log likelihood. Get one from `likelihood_of`, which compiles it only once.

    Attributes
    ----------
    coefficients, nuisance
        The model's variables, in the order of the vector.
    start
        The vector with coefficients of 0, and the other variables at PyMC's starting point.
    blocks
        The positions in the vector of each variable, the coefficients first.
    size
        The number of coefficients.
    """

    def __init__(self, model: pm.Model, coefficients: list[TensorVariable]) -> None:
        self.coefficients, self.nuisance = coefficients, nuisance_of(model, coefficients)
        self.transforms = [model.rvs_to_transforms[rv] for rv in self.nuisance]
        self._initial_point = make_initial_point_fn(model=model, return_transformed=True)
        self._value_names = [each.name for each in model.value_vars]
        self._own_names = [model.rvs_to_values[rv].name for rv in self.nuisance]
        self._shapes = pytensor.function(
            model.value_vars,
            model.replace_rvs_by_values([each.shape for each in coefficients]),
            on_unused_input="ignore",
            mode=_IN_PYTHON,
        )
        self.shapes: list[tuple[int, ...]] = []

    def refresh(self, model: pm.Model) -> None:
        """Read the starting point, and compile if the parameters' shapes are new."""
        with np.errstate(all="ignore"):
            point = self._initial_point(0)
            found = self._shapes(*(point[name] for name in self._value_names))
        starts = [np.zeros(shape) for shape in found] + [point[name] for name in self._own_names]
        start = np.concatenate([np.ravel(each) for each in starts]).astype(float)
        self.start = np.where(np.isfinite(start), start, 0.0)
        if (shapes := [np.shape(each) for each in starts]) != self.shapes:
            ends = np.cumsum([np.size(each) for each in starts])
            self.blocks: list[Indices] = np.split(np.arange(ends[-1]), ends[:-1])
            self.size = int(ends[len(self.coefficients) - 1])
            self._function = self._compile(model, shapes)
            self.shapes = shapes

    def values(self, vector: TensorVariable, shapes: Sequence[tuple[int, ...]]) -> dict[Any, Any]:
        """Map each variable to its value at this vector."""
        values, start = {}, 0
        transforms = [None] * len(self.coefficients) + self.transforms
        variables = [*self.coefficients, *self.nuisance]
        for variable, transform, shape in zip(variables, transforms, shapes, strict=True):
            stop = start + int(np.prod(shape))
            value = vector[start:stop].reshape(shape) if shape else vector[start]
            value = pt.specify_shape(value, shape) if shape else value
            if transform is not None:
                value = transform.backward(value, *variable.owner.inputs)
            values[variable], start = value.astype(variable.dtype), stop
        return values

    def _compile(self, model: pm.Model, shapes: list[tuple[int, ...]]) -> Callable[..., Any]:
        vector = pt.tensor("parameters", dtype="float64", shape=(len(self.start),))
        terms = log_likelihoods(model, self.values(vector, shapes))
        if random := set(ancestors(terms)).intersection(model.free_RVs):
            raise UnsupportedError(
                f"The bounds of a parameter depend on {quoted([rv.name for rv in random])}. "
                "Give it fixed bounds in the model from which you select."
            )
        self.data = [
            v for v in graph_inputs(terms) if isinstance(v, TensorVariable) and v != vector
        ]
        total = rewrite_pregrad(pt.add(*(each.sum() for each in terms), 0.0))
        outputs = [pt.grad(total, vector), *map(pt.atleast_1d, terms)]
        function = compile_graph([vector], outputs, on_unused_input="ignore")
        function.trust_input = True
        return function

    def __call__(self, vector: Array) -> tuple[Array, Array]:
        """Return the log likelihood's terms, in one vector, and the gradient of their sum."""
        with np.errstate(all="ignore"):
            gradient, *terms = self._function(vector)
        return np.concatenate([each.ravel() for each in terms], dtype=float), gradient

    def rows(self) -> Indices:
        """Return each term's row. Observed variables of one length are taken to share rows."""
        with np.errstate(all="ignore"):
            terms = self._function(self.start)[1:]
        lengths = [len(each) for each in terms]
        firsts = np.cumsum([0, *lengths[:-1]]) * (len(set(lengths)) > 1)
        rows = [np.indices(each.shape)[0].ravel() for each in terms]
        return np.concatenate([each + first for each, first in zip(rows, firsts, strict=True)])

    @staticmethod
    def n_values(model: pm.Model) -> int:
        """Count the numbers that the model observes."""
        sizes = [model.rvs_to_values[rv].size for rv in model.observed_RVs]
        return sum(int(each.eval(mode=_IN_PYTHON)) for each in sizes)

    @property
    def owners(self) -> list[str]:
        """The name of the variable behind each entry of the vector."""
        pairs = zip((*self.coefficients, *self.nuisance), self.blocks, strict=True)
        return [variable.name for variable, block in pairs for _ in block]

    @property
    def constrained(self) -> Indices:
        """The entries of the vector that are transformed, and so have units of their own."""
        pairs = zip(self.transforms, self.blocks[len(self.coefficients) :], strict=True)
        return np.array([j for how, block in pairs if how is not None for j in block], np.intp)

    def matrices(self) -> list[Array]:
        """Return the matrices among the likelihood's data."""
        return [
            each.get_value(borrow=True) if isinstance(each, SharedVariable) else each.data
            for each in self.data
            if each.ndim == 2 and isinstance(each, SharedVariable | TensorConstant)
        ]

    def labels(self, model: pm.Model) -> tuple[list[Hashable], list[Hashable]]:
        """Name each coefficient, and the feature or else the variable to which it belongs."""
        names: list[Hashable] = []
        sources: list[Hashable] = []
        for variable, shape in zip(self.coefficients, self.shapes, strict=False):
            dims = model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
            coords = [model.coords.get(dim) for dim in dims]
            axes = [range(n) if c is None else c for c, n in zip(coords, shape, strict=True)]
            if len(self.coefficients) == len(shape) == 1:
                return list(axes[0]), list(axes[0])
            for entry in product(*axes):
                names.append(variable.name + f"[{', '.join(map(str, entry))}]" * bool(entry))
                sources.append(entry[0] if entry and coords[0] is not None else variable.name)
        return names, sources


def likelihood_of(model: pm.Model, names: Sequence[str]) -> ModelLikelihood:
    """Return the model's likelihood in the coefficients of these names, at its present data."""
    coefficients, known = coefficients_of(model, names), _COMPILED.setdefault(model, {})
    key = (*coefficients, None, *model.basic_RVs)
    if key not in known:
        known[key] = ModelLikelihood(model, coefficients)
    known[key].refresh(model)
    return known[key]


def refuse_potentials(model: pm.Model, coefficients: list[TensorVariable]) -> None:
    """Refuse a potential in the coefficients, which may be a prior or a part of the likelihood."""
    if found := [each.name for each in model.potentials if _parents(each, coefficients)]:
        raise UnsupportedError(
            f"The potential {quoted(found)} depends on the coefficients, and nothing tells whether "
            "it is likelihood or prior. Write a likelihood with pm.CustomDist or pm.Censored. "
            "Leave a prior out until pms.adjust."
        )
