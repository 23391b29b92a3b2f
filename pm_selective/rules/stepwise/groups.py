"""Forward selection among groups of columns, and the responses on which it repeats its steps.

In least squares each comparison of two groups is a quadratic inequality in the response (Loftus and
Taylor 2015), and the sets are exact. In the other families the steps are run again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pm_selective._typing import Array, Indices
from pm_selective.events.groups import Arc
from pm_selective.events.line_search import LineSearch, Search
from pm_selective.events.query import Query
from pm_selective.events.sequential import Entries
from pm_selective.numerics import level_sets
from pm_selective.numerics.linear import column_norms
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.grouped import GroupedData, GroupStage
from pm_selective.rules._core.queries import require_steps
from pm_selective.rules.stepwise.score_steps import Fit, require_canonical
from pm_selective.selection import Selection

# Groups whose criteria differ by less than this share of the largest gain are tied.
_TIED = 1e-10


@dataclass(frozen=True)
class GroupCriterion:
    """It is ``RSS + price·variance·df``, or without a variance ``RSS·exp(price·df/n)``."""

    price: float
    variance: float | None
    n: int

    def factors(self, ranks: Indices) -> Array:
        """What multiplies the RSS."""
        return np.ones(len(ranks)) if self.variance else np.exp(self.price * ranks / self.n)

    def costs(self, ranks: Indices) -> Array:
        """What is added to it."""
        return self.price * (self.variance or 0.0) * ranks.astype(float)

    def score(self, squares: Array, ranks: Indices) -> Array:
        """Return the criterion on the scale of a deviance."""
        fits = squares / self.variance if self.variance else self.n * np.log(squares / self.n)
        return fits + self.price * ranks


class GroupStep(NamedTuple):
    """The groups beside those that entered.

    Attributes
    ----------
    whitening, ranks
        As in `Blocks.whitening`.
    gain, best
        The fall in the RSS, or the score statistic, of the group that the criterion prefers.
    is_taken
        False if the criterion stopped the steps here.
    """

    whitening: sparse.csr_array
    ranks: Indices
    gain: float
    best: int
    is_taken: bool

    @property
    def rank(self) -> int:
        """What the best group adds."""
        return int(self.ranks[self.best])

    def entering(self, columns: slice) -> Array:
        """What turns the best group's columns into the orthonormal directions that it adds."""
        block = self.whitening[columns, columns].toarray()
        return block[:, block.any(axis=0)]


def walk(
    data: GroupedData,
    criterion: GroupCriterion,
    steps: int | None,
    change: Array | float = 0.0,
    order: Sequence[int] | None = None,
) -> Iterator[GroupStep]:
    """Take up to ``steps`` steps, or for None all that pay. ``order`` dictates the groups."""
    blocks, linear, taken = data.blocks, data.likelihood.is_quadratic, 0
    size = blocks.basis.shape[1]
    left, residual, squares = blocks.basis, data.baseline.residuals(data.y + change), np.ones(size)
    model, start = data.baseline.X, None
    while steps is None or taken < steps:
        if linear:
            products, total = residual @ left, float(residual @ residual)
        else:
            fit = Fit(data.likelihood, data.seen(change), blocks.basis, model, start)
            left, products, total, squares = fit.left, fit.products, 0.0, fit.lengths**2
            start = fit.solution
        whitening, ranks = blocks.whitening(left, squares)
        if not ranks.any():
            return
        gains, factors = blocks.sums((products @ whitening) ** 2), criterion.factors(ranks)
        rises = (factors - 1.0) * total - factors * gains + criterion.costs(ranks)
        rises[ranks == 0] = np.inf
        best = (
            np.argmax(rises <= rises.min() + _TIED * gains.max()) if order is None else order[taken]
        )
        is_taken = steps is not None or rises[best] < 0
        yield (step := GroupStep(whitening, ranks, float(gains[best]), int(best), bool(is_taken)))
        if not is_taken:
            return
        columns, taken = blocks.columns(step.best), taken + 1
        if linear:
            directions = left[:, columns] @ step.entering(columns)
            left = left - directions @ (directions.T @ left)
            residual = residual - directions @ (residual @ directions)
        else:
            added = blocks.basis[:, columns] @ step.entering(columns)
            model = np.hstack([model, added / column_norms(added)])


@dataclass(frozen=True, eq=False)
class GroupPath:
    """A number of ``steps``, or None for the criterion to stop them.

    ``is_ordered`` says whether inference conditions on their order, or only on the groups.
    """

    data: GroupedData
    criterion: GroupCriterion
    steps: int | None
    query: Query
    is_ordered: bool = True
    first: list[GroupStep] | None = field(default=None, metadata={"stored": False})
    """The steps to which the path is cut short, if it is."""

    is_exact: ClassVar[bool] = True

    @cached_property
    def stages(self) -> list[GroupStep]:
        """The steps, followed by any that was refused."""
        return self.first or list(walk(self.data, self.criterion, self.steps))

    @property
    def order(self) -> Indices:
        """The groups that entered."""
        return np.array([step.best for step in self.stages if step.is_taken], dtype=np.intp)

    def queries(self, steps: int) -> list[Query]:
        """The opaque one, however many steps."""
        return [self.query]

    def search(self, steps: int | None = None) -> Search:
        """Return the search for the whole outcome, or for the order of the first steps."""
        path = self if steps is None else replace(self, is_ordered=True, first=self.stages[:steps])
        if path.is_ordered and self.data.likelihood.is_quadratic:
            return path
        return LineSearch(path._repeats, True)

    def _repeats(self, change: Array) -> bool:
        """The rerun ends as soon as it departs from the outcome."""
        order, count = self.order.tolist(), 0
        for step in walk(self.data, self.criterion, self.steps, change):
            if not step.is_taken:
                break
            if step.best not in (order[count : count + 1] if self.is_ordered else order):
                return False
            count += 1
            if count == len(self.stages):
                break
        return count == len(order)

    @cached_property
    def _entered(self) -> tuple[Array, Array]:
        """An orthonormal basis of the model in the order of entry, and its products with all."""
        blocks = self.data.blocks
        parts = [np.empty((len(blocks.basis), 0))]
        for step in self.stages:
            columns = blocks.columns(step.best)
            parts.append(blocks.basis[:, columns] @ step.entering(columns))
        basis = np.linalg.qr(np.hstack(parts))[0]
        return basis, blocks.basis.T @ basis

    def _forms(self, vectors: Array, first: Indices, second: Indices) -> tuple[Array, Array]:
        """Each inequality as ``F(y, y) + constant ≥ 0``: F at these pairs of vectors, one a column.

        The first vector is about the response.
        """
        blocks, (basis, products) = self.data.blocks, self._entered
        vectors = self.data.baseline.residuals(vectors)
        scores, along = blocks.basis.T @ vectors, basis.T @ vectors
        outside, lengths = vectors - basis @ along, column_norms(vectors)
        last = np.einsum("ij,ij->j", outside[:, first], outside[:, second])
        forms, constants, rank = [np.empty((0, len(first)))], [np.empty(0)], 0
        for step in self.stages:
            total = last + np.sum(along[rank:, first] * along[rank:, second], axis=0)
            whitened = step.whitening.T @ (scores - products[:, :rank] @ along[:rank])
            gains = blocks.sums(whitened[:, first] * whitened[:, second])
            # To stop is one more candidate, which adds nothing.
            ranks, gains = np.append(step.ranks, 0), np.vstack([gains, np.zeros(len(first))])
            factors, costs = self.criterion.factors(ranks), self.criterion.costs(ranks)
            rivals = np.append(step.ranks > 0, self.steps is None)
            best = step.best if step.is_taken else -1
            rises = np.outer(factors - 1.0, total) - factors[:, None] * gains
            form = rises[rivals] - rises[best]
            # Groups that bring the same model tie whatever the response is, up to rounding.
            lengths[0] = np.hypot(np.linalg.norm(outside[:, 0]), np.linalg.norm(along[rank:, 0]))
            form[np.abs(form) < 1e-11 * lengths[first] * lengths[second]] = 0.0
            forms.append(form)
            constants.append(costs[rivals] - costs[best])
            rank += step.rank
        return np.vstack(forms), np.concatenate(constants)

    def intervals(self, directions: Array, steps: Array) -> list[Array]:
        """Solve exactly for what `LineSearch.intervals` finds by a grid."""
        own = np.arange(1, directions.shape[1] + 1)
        pairs = np.concatenate([[0], 0 * own, own]), np.concatenate([[0], own, own])
        forms, constants = self._forms(np.column_stack([self.data.y, directions]), *pairs)
        # Data can tie too. The observed response then counts as just inside.
        room = np.maximum(forms[:, 0] + constants, 1e-13 * np.abs(forms[:, 0]).max(initial=0.0))
        return [level_sets.on_line(room, forms[:, j], forms[:, j + len(own)]) for j in own]

    def repeats(self, directions: Array, steps: Sequence[Array]) -> list[NDArray[np.bool_]]:
        """Solve exactly for what `LineSearch.repeats` finds by reruns."""
        found = zip(self.intervals(directions, np.empty(0)), steps, strict=True)
        return [(np.searchsorted(ends.ravel(), own) % 2 == 1) | (own == 0) for ends, own in found]

    def on_arc(self, arc: Arc) -> Array:
        """See `GroupRule`."""
        if not self.is_ordered:
            return arc.intervals(lambda change, _: self._repeats(change))
        vectors = arc.axes + np.outer(self.data.y, [1.0, 0.0, 0.0])
        # The response itself goes first, for the scale of rounding errors.
        pairs = np.indices((3, 3)).reshape(2, -1) + 1
        forms, constants = self._forms(np.column_stack([self.data.y, vectors]), *pairs)
        forms[:, 0] += constants
        return level_sets.on_arc(forms.reshape(-1, 3, 3))


def select_groups(
    context: Context, groups: Any, steps: int | None, arguments: dict[str, Any]
) -> Selection:
    """Select groups by forward steps. ``arguments`` are the rule's own, for the `Call`."""
    stage = GroupStage.of(context, groups)
    require_canonical(context.design.likelihood)
    criterion = _criterion(stage, arguments["criterion"])
    is_ordered = arguments.get("condition_on") != "selected"
    path = GroupPath(stage.data, criterion, steps, stage.query, is_ordered)
    if steps is not None and context.earlier is None:
        cure = 'Pass fewer steps, or steps="auto".'
        require_steps(steps, len(path.order), cure, "groups that add to the rank")
    entries = Entries.of(path, [stage.data.members[g] for g in path.order], context.earlier)
    details = {"curve": _curve(stage, path), "entries": entries}
    shown = ("steps", "criterion")
    return stage.finish("stepwise", arguments, path, path.order, details, shown=shown)


def _criterion(stage: GroupStage, name: str) -> GroupCriterion:
    """An F test is exact only if the steps did without the estimate of sigma."""
    context, data, design = stage.context, stage.data, stage.context.design
    price = design.price(name, data.n)
    plain = context.covariance == "parametric" and stage.query.noise is None
    estimated = plain and context.noise_level is not None and context.noise_level.fit is not None
    room = design.room - len(context.baseline.columns)
    # Where the columns can fit the response exactly, the logarithm would go on until they do.
    if estimated and data.blocks.ranks.sum() < room:
        return GroupCriterion(price, None, room + design.intercept)
    fraction = context.randomization.fraction if data.rows is None else 1.0
    return GroupCriterion(price, context.dispersion * context.weight_unit / fraction, data.n)


def _curve(stage: GroupStage, path: GroupPath) -> dict[str, Any]:
    """The criterion along the path; the noisy one starts level with it, and falls as was seen."""
    context, design, seen = stage.context, stage.context.design, path.criterion
    order, likelihood = [step.best for step in path.stages], design.likelihood
    plain, stages = seen, path.stages
    if stage.query.noise is not None:
        plain = GroupCriterion(seen.price, context.dispersion * context.weight_unit, design.n)
        data = GroupedData(design, stage.data.members)
        stages = list(walk(data, plain, len(order), order=order))
    total = likelihood.deviance(context.baseline.fitted).sum()

    def scores(criterion: GroupCriterion, steps: list[GroupStep]) -> np.ndarray:
        squares = total - np.cumsum([0.0, *(step.gain for step in steps)])
        return criterion.score(squares, np.cumsum([0, *(step.rank for step in steps)]))

    score, noisy, sizes = (
        scores(plain, stages),
        scores(seen, path.stages),
        np.arange(len(order) + 1),
    )
    return {
        "step": sizes,
        "score": np.pad(score, (0, len(sizes) - len(score)), "edge"),
        "noisy_score": noisy + (score[0] - noisy[0]),
        "chosen": sizes == len(path.order),
        "feature": ["", *(str(stage.groups.labels[group]) for group in order)],
    }
