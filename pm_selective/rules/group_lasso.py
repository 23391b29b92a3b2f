"""The group lasso."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.errors import check_choice, check_positive, quoted
from pm_selective.events.groups import Arc
from pm_selective.events.line_search import LineSearch
from pm_selective.families.base import Family
from pm_selective.numerics.groups import Blocks
from pm_selective.numerics.solvers import group_lasso as solver
from pm_selective.numerics.solvers.glm import NoMinimum
from pm_selective.randomization.choice import RandomizationArgument
from pm_selective.rules._core.context import begin
from pm_selective.rules._core.grouped import ON_ROWS, GroupedData, GroupStage
from pm_selective.rules._core.lasso_problem import fit_details
from pm_selective.selection import Selection

# With more columns, their cross-products take more than 32 MB, and working sets do better.
_MOST_IN_GRAM = 2000


@dataclass(frozen=True, eq=False)
class GroupProblem:
    """A group lasso, whose ``penalties`` are on the scale of sums, for the orthonormal bases.

    ``follows_residuals`` says that they are in proportion to the residuals on all columns.
    """

    data: GroupedData
    penalties: Array
    follows_residuals: bool = False

    @cached_property
    def _gram(self) -> Array:
        return self.data.blocks.basis.T @ self.data.blocks.basis

    def solve(self, change: Array | float = 0.0, factor: float = 1.0) -> tuple[Array, float]:
        """The coefficients of the bases and the intercept, at a multiple of the penalties.

        Every run starts from 0, so that where solutions tie, the data alone choose one.
        """
        data, blocks, penalties = self.data, self.data.blocks, factor * self.penalties
        if data.likelihood.is_quadratic and blocks.starts[-1] <= _MOST_IN_GRAM:
            score, likelihood = (data.y + change) @ blocks.basis, data.likelihood
            shift = np.sum(likelihood.unit * (data.noise + change)) / likelihood.total_weight
            point = solver.solve(self._gram, score, np.zeros(len(score)), blocks.starts, penalties)
            return point, likelihood.null_intercept + likelihood.intercept * float(shift)
        kept = data.baseline.X
        if kept.size:  # they are one more group, without a penalty
            basis = np.asfortranarray(np.hstack([np.linalg.qr(kept)[0], blocks.basis]))
            blocks = Blocks(basis, np.append(0, blocks.starts + kept.shape[1]))
            penalties = np.append(0.0, penalties)
        point, level = solver.solve_glm(data.seen(change).loss, blocks, penalties)
        return point[kept.shape[1] :], level

    def active(self, coefficients: Array) -> Indices:
        """The groups that are selected."""
        blocks = self.data.blocks
        forced = (self.penalties == 0) & (blocks.ranks > 0)
        return np.flatnonzero((blocks.sums(np.abs(coefficients)) > 0) | forced)

    @cached_property
    def solution(self) -> tuple[Array, float]:
        """The solution on the observed data."""
        return self.solve()

    @cached_property
    def selected(self) -> Indices:
        """The groups in the `solution`."""
        return self.active(self.solution[0])

    def _repeats(self, change: Array, factor: float = 1.0) -> bool:
        try:
            return np.array_equal(self.active(self.solve(change, factor)[0]), self.selected)
        except NoMinimum:  # far along a line, the scores are beyond those of any response
            return False

    def search(self) -> LineSearch:
        """See `GroupRule`."""
        return LineSearch(self._repeats, True)

    def on_arc(self, arc: Arc) -> Array:
        """See `GroupRule`."""
        return arc.intervals(
            lambda change, share: self._repeats(change, share if self.follows_residuals else 1.0)
        )


@explains_keywords
def group_lasso(
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    groups: Any = None,
    penalty: float | str = "theory",
    penalty_weights: Mapping[Any, float] | pd.Series | None = None,
    family: str | Family = "gaussian",
    sample_weight: RowValues = None,
    offset: RowValues = None,
    trials: RowValues = None,
    clusters: RowValues = None,
    keep: Any = None,
    absorb: Any = None,
    randomization: RandomizationArgument = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select groups of columns whole, such as factors, so that inference can account for it.

    Minimises ``|y - Xb|²/(2n) + penalty·Σ weight_g·√rank_g·|X_g b_g|/√n``, or the like with a
    likelihood. The penalty is on each group's part of the fit (Simon and Tibshirani 2012), so no
    coding of a group matters. With one column in each group it is the `lasso`.

    Inference conditions on the selected groups, and runs the solver again along each line, as
    `select` does. `Selection.group_tests` has one test for each group.

    Parameters
    ----------
    X, y, data
        As in `lasso`.
    groups
        None or "terms": each factor, or each term of a formula. Or one label for each column; a
        mapping from columns to labels; or a mapping from labels to lists of columns. What a
        mapping leaves out goes by terms.
    penalty
        A number chosen without looking at ``y``, or "theory": the least penalty that selects
        nothing from pure noise, on average.
    penalty_weights
        A mapping from the groups' labels, in which the others have 1. A weight of 0 forces a group
        in.
    family, sample_weight, offset, trials, clusters, keep, absorb
        As in `lasso`.
    randomization
        "auto" is ``ResponseNoise(0.8)``; in the other families, and with clusters, it is
        ``ResidualNoise(0.8)``. With None, truncations are found by a grid and bisection. After a
        `Split`, inference uses the other rows alone. `GradientNoise` is refused.
    standardize
        Has no effect.
    after
        As in `lasso`. Inference then uses only what the noise left unseen.
    sigma, covariance, intercept, missing, random_seed
        As in `lasso`.

    Returns
    -------
    Selection
        Inference does not condition on its ``signs``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> serum = {"serum": ["s1", "s2", "s3", "s4", "s5", "s6"]}
    >>> tests = group_lasso(X, y, groups=serum, random_seed=1).group_tests()
    """
    X, y = with_data(X, y, data)
    if isinstance(penalty, str):
        check_choice("penalty", penalty, ("theory",))
    else:
        check_positive("penalty", penalty, zero=True, cure='Pass a number, or "theory".')
    context = begin(
        X,
        y,
        ON_ROWS,
        penalty_weights=penalty_weights,
        family=family,
        sample_weight=sample_weight,
        offset=offset,
        trials=trials,
        clusters=clusters,
        keep=keep,
        absorb=absorb,
        randomization=randomization,
        sigma=sigma,
        covariance=covariance,
        intercept=intercept,
        standardize=standardize,
        missing=missing,
        after=after,
        random_seed=random_seed,
    )
    stage = GroupStage.of(context, "terms" if groups is None else groups)
    data, weights = stage.data, _weights(stage, penalty_weights)
    named = None if penalty_weights is None else dict(penalty_weights.items())
    arguments = {"penalty": penalty, "penalty_weights": named}
    estimated = context.noise_level
    follows = isinstance(penalty, str) and estimated is not None and estimated.fit == "full"
    level = _theory(stage) if isinstance(penalty, str) else float(penalty)
    penalties = level * weights * np.sqrt(data.blocks.ranks * data.likelihood.total_weight)
    problem = GroupProblem(data, penalties, follows)
    try:
        chosen = problem.selected
    except NoMinimum:
        raise ValueError(
            "The group lasso found no solution: the groups separate y, or are nearly collinear, "
            "and the penalty is too small to make up for that. Raise the penalty, and penalize "
            "every group."
        ) from None
    details = _fit(stage, problem)
    return stage.finish("group_lasso", arguments, problem, chosen, details, penalty=level, shown=())


def _weights(stage: GroupStage, given: Mapping[Any, float] | pd.Series | None) -> Array:
    labels = stage.groups.labels
    if given is None:
        return np.ones(len(labels))
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            f"penalty_weights must map labels to weights; the labels are {quoted(labels)}."
        )
    named = dict(given.items())
    # An earlier stage may have dropped a group.
    if (unknown := [each for each in named if each not in labels]) and not stage.context.earlier:
        raise ValueError(
            f"penalty_weights names unknown groups: {quoted(unknown)}. They are {quoted(labels)}."
        )
    return np.array(
        [check_positive("penalty_weights", named.get(label, 1.0), zero=True) for label in labels]
    )


def _theory(stage: GroupStage) -> float:
    """Return ``E max_g ‖Z_g's‖ / √(n·rank_g)``, for orthonormal bases Z and pure noise s."""
    context, members = stage.context, stage.data.members
    if not members:
        return 0.0
    X, (factor, root) = (
        context.baseline.residuals(context.design.X),
        context.quadratic.covariance_root,
    )
    blocks = stage.data.blocks if stage.data.rows is None else Blocks.of(X, members)
    loadings = blocks.basis
    if root is not context.span:
        roots = root.matrix / context.stretch
        loadings = np.hstack(
            [
                roots[:, np.searchsorted(context.columns, columns)]
                @ np.linalg.lstsq(X[:, columns], blocks.basis[:, blocks.columns(group)], 1e-10)[0]
                for group, columns in enumerate(members)
            ]
        )
    return factor * blocks.expected_max_length(loadings) / context.design.total_weight**0.5


def _fit(stage: GroupStage, problem: GroupProblem) -> dict[str, Any]:
    """The solution, as coefficients of the columns themselves."""
    context, data, (point, level) = stage.context, stage.data, problem.solution
    X, means = context.design.X, np.zeros(len(context.design.names))
    if data.rows is not None:
        X, means = data.likelihood.centred(X[data.rows])
    X = data.baseline.residuals(X)
    coefficients, chosen = np.zeros(len(means)), np.zeros(len(means), dtype=bool)
    for group in problem.selected:
        own, columns = data.blocks.columns(group), data.members[group]
        part = data.blocks.basis[:, own] @ point[own]
        coefficients[columns], chosen[columns] = (
            np.linalg.lstsq(X[:, columns], part, 1e-10)[0],
            True,
        )
    active = np.flatnonzero(chosen[context.columns])
    level -= float(means @ coefficients)
    return fit_details(context, active, coefficients[context.columns] / context.stretch, level)
