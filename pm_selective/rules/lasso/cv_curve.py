"""The lasso's cross-validation curve: its folds, its grid, its scores and their derivatives."""

import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.rows import check_length
from pm_selective.errors import check_count, thread_filter
from pm_selective.families.base import Likelihood
from pm_selective.fitting.baseline import UNSHRUNK
from pm_selective.numerics import linear
from pm_selective.numerics.clusters import cluster_sums
from pm_selective.numerics.memory import require_memory
from pm_selective.numerics.solvers.path import LassoPath
from pm_selective.numerics.sparse_columns import SparseColumns
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.lasso_problem import LassoProblem

GRID_SIZE = 30
# A rough fit ends with a step this small, as a deviance over the dispersion.
_TOLERANCE = 0.005

Folds = list[tuple[Indices, Indices]]


def _seeded(splitter: Any, rng: np.random.Generator) -> Any:
    """A copy that shuffles by our seed unless it has its own, whose state is then left alone."""
    if not hasattr(splitter, "random_state"):
        return splitter
    splitter = copy.deepcopy(splitter)
    if splitter.random_state is None:
        splitter.random_state = int(rng.integers(2**32))
    return splitter


def _predefined(splitter: Any, design: Design) -> Folds:
    """Such a splitter ignores ``X``: it has a fold for each of the rows as given."""
    check_length(len(splitter.test_fold), design.n_given, "The test_fold of cv")
    return list(splitter.split())


def storable(cv: Any, design: Design, rng: np.random.Generator) -> int | Folds:
    """The number of folds, or the training and test rows of each among the rows as given."""
    if not design.has_rows:
        raise ValueError(
            f"Cross-validation needs the rows of the data, and these are {design.stands_for}. "
            'Pass penalty="theory" or a number.'
        )
    if isinstance(cv, numbers.Number):
        return check_count("cv", cv, 2)
    if hasattr(cv, "test_fold") and len(cv.test_fold) != design.n:
        return _predefined(cv, design)
    if hasattr(cv, "get_n_splits"):
        cv = _seeded(cv, rng)
        given = (
            np.arange(design.n) if design.kept_rows is None else np.flatnonzero(design.kept_rows)
        )
        try:
            response = design.response.reshape(design.n, -1)[:, -1]  # of survival, the event
            groups = () if design.clusters is None else (design.clusters,)
            with thread_filter("ignore"):  # that a splitter has no use for the groups
                return [(given[a], given[b]) for a, b in cv.split(design.X, response, *groups)]
        except ValueError as failure:
            raise ValueError(
                f"cv could not split the rows: {failure} For a splitter that needs groups or other "
                "classes, pass cv=splitter.split(X, y, groups)."
            ) from None
    try:
        pairs = list(cv) if isinstance(cv, Iterable) and not isinstance(cv, str) else []
        pairs = [(train, test) for train, test in pairs]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ValueError(
            "cv must be a number of folds, a scikit-learn splitter, or pairs of training and test "
            f"rows; got {cv!r:.60}. For one fold's label a row, pass "
            "sklearn.model_selection.PredefinedSplit(labels)."
        )
    for part in (part for pair in pairs for part in pair):
        design.row_positions(part, "cv")  # while it has its labels
    return [(np.array(train), np.array(test)) for train, test in pairs]


def make_folds(cv: int | Folds, design: Design, rows: Indices, rng: np.random.Generator) -> Folds:
    """The training and test positions of each fold, all among ``rows``."""
    if isinstance(cv, int) and design.blocks is not None:
        members = design.blocks[rows]
        if cv > len(order := rng.permutation(np.unique(members))):
            raise ValueError(f"cv={cv} is more folds than the {len(order)} clusters. Use fewer.")
        tested = [np.isin(members, order[k::cv]) for k in range(cv)]
        folds = [(rows[~test], rows[test]) for test in tested]
    elif isinstance(cv, int):
        if cv > len(rows):
            raise ValueError(f"cv={cv} is more folds than the {len(rows)} rows. Use fewer.")
        order, label = rng.permutation(rows), np.arange(len(rows)) % cv
        if (strata := design.family.strata(design.response)) is not None:
            # Each class is dealt out on its own, in a way that swapping the labels leaves alone.
            for stratum in np.unique(strata):
                members = strata[order] == stratum
                label[members] = np.arange(members.sum()) % cv
        folds = [(np.sort(order[label != k]), np.sort(order[label == k])) for k in range(cv)]
    else:
        seen = np.isin(np.arange(design.n), rows)
        pairs = [[design.row_positions(part, "cv") for part in pair] for pair in cv]
        folds = [(train[seen[train]], test[seen[test]]) for train, test in pairs]
        folds = [fold for fold in folds if len(fold[1])] or folds[:1]
    single_rows = all(len(test) == 1 for _, test in folds)
    for number, (train, test) in enumerate(folds, 1):
        if problem := _problem(design, train, test, single_rows):
            raise ValueError(f"Fold {number} of the {len(folds)} in cv {problem}")
    return folds


def _problem(design: Design, train: Indices, test: Indices, single_rows: bool) -> str | None:
    if problem := design.family.fold_problem(design.response, train, None if single_rows else test):
        return problem
    if len(train) < 2 or len(test) == 0:
        return f"has {len(train)} training and {len(test)} test rows. It needs at least 2 and 1."
    if len(np.intersect1d(train, test, assume_unique=True)):
        return "tests on rows that it trains on. Keep the two apart."
    clusters = design.clusters
    if clusters is not None and len(np.intersect1d(clusters[train], clusters[test])):
        return (
            "tests on clusters that it trains on. Pass a number of folds, which keeps clusters "
            "whole, or a splitter such as GroupKFold."
        )
    return None


def make_grid(context: Context, grid: Any, weights: Array) -> Array:
    """Return decreasing penalties. The default grid depends on the response through σ alone."""
    if grid is not None and not isinstance(grid, numbers.Number):
        try:
            values = np.array(grid, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not np.all((values > 0) & (values < np.inf)) or len({*values}) < 2:
            raise ValueError(
                "grid must be a number of penalties, or at least two different positive ones; "
                f"got {grid!r:.60}. For a single one, pass it as penalty."
            )
        return np.unique(values)[::-1]
    size = GRID_SIZE if grid is None else check_count("grid", grid, 2)
    n, p = context.design.n, len(weights)
    # The penalty that holds back one standard error of a column's score.
    units = (
        context.quadratic.score_errors[weights > 0]
        / weights[weights > 0]
        / context.design.total_weight
    )
    # Past the largest score of pure noise, and past where shrinkage costs a standard error.
    top = max(np.sqrt(2 * np.log(2 * p)) + 2, 1.2 * (2 * n) ** 0.25)
    return np.geomspace(top * units.max(), (0.05 if 2 * p < n else 0.2) * units.min(), size)


class Curve:
    """The test deviance at each penalty: the mean over the folds of the mean over their rows.

    Large fits are rough until `refine` asks for them. ``dispersion`` is the deviance's unit;
    with 0, no fit is rough.
    """

    def __init__(
        self,
        context: Context,
        folds: Folds,
        grid: Array,
        unit: LassoProblem,
        dispersion: float = 0.0,
    ) -> None:
        design, X = context.design, context.span.matrix
        baseline, self._absorbs = context.baseline, design.absorbed is not None
        if count := len(baseline.columns):  # each fold fits the kept columns anew
            # Where a fold's rows can separate a kept level, any ridge has to hold that too.
            kept = baseline.X * (UNSHRUNK if design.likelihood.is_quadratic else 1.0)
            X, unit = np.hstack([kept, X]), unit.after_free(count)
        self._X, self._folds, self._likelihood = (
            np.asfortranarray(X) if count else X,
            folds,
            design.likelihood,
        )
        self._clusters, self._size = design.clusters, len(grid)
        self._paths: list[tuple[LassoPath, Likelihood]] = []
        held = X.entries.nnz * 2 / design.n if isinstance(X, SparseColumns) else X.shape[1]
        require_memory(
            sum(held * len(train) for train, _ in folds),
            f"Cross-validation with {len(folds)} folds of {design.n:,} by {X.shape[1]:,} values",
            'Use fewer folds, or penalty="theory".',
        )
        for train, test in folds:
            trained, tested = self._likelihood.on(train), self._likelihood.on(test)
            total = trained.total_weight
            l1 = total * np.outer(grid, unit.l1)
            if count:  # those that these rows cannot determine stay out
                l1[:, :count] = 1e100 * ~np.isin(baseline.columns, baseline.on(train).columns)
            penalty = l1, total * unit.l2, unit.positive
            path = LassoPath(trained, self._rows(train, trained), *penalty, _TOLERANCE * dispersion)
            if path.length == 0:
                raise ValueError(
                    "A fold of cv has no fit even at the largest penalty of the grid: its "
                    "unpenalized columns are collinear or separate the response. Penalize them, "
                    "or pass a small positive ridge."
                )
            self._paths.append((path, tested))
        self._evaluate()

    def _rows(self, rows: Indices, likelihood: Likelihood) -> Array:
        """Return the columns on some rows, which have any fixed effects of their own."""
        X = linear.rows(self._X, rows)
        return likelihood.centred(X)[0] if self._absorbs else X

    def _evaluate(self) -> None:
        n, folds = len(self._X), self._folds
        self._fitted: list[Array] = []
        self._shares, losses = np.zeros(n), np.zeros((n, self._size))
        self.direct = np.zeros(losses.shape)
        """The curve's derivatives in each response as a test row, but for a common term."""
        for (_, test), (path, tested) in zip(folds, self._paths, strict=True):
            fitted = path.fitted(self._rows(test, tested), tested.unit)
            share = 1.0 / (len(folds) * tested.total_weight)
            self._fitted.append(fitted)
            self._shares[test] += share
            losses[test] += share * tested.deviance(fitted)
            self.direct[test] -= 2 * share * fitted
        self.score = losses.sum(axis=0)
        self._centred = losses - np.outer(self._shares * self._likelihood.unit**2, self.score)
        self.std_error = linear.column_norms(cluster_sums(self._centred, self._clusters))

    def refine(self, wanted: NDArray[np.bool_]) -> bool:
        """Make the scores at these penalties exact, and say whether any was rough."""
        rough = [(path, j) for path, _ in self._paths for j in np.flatnonzero(wanted & path.rough)]
        for path, index in rough:
            path.refine(int(index))
        if rough:
            self._evaluate()
        return bool(rough)

    def linearized(self, chosen: Indices) -> tuple[Array, Array]:
        """The derivatives in the response and the rows' influence, less their means over these."""
        training, residual = np.zeros((2, len(self._X), len(chosen)))
        each = zip(self._folds, self._paths, self._fitted, strict=True)
        for (train, test), (path, tested), fitted in each:
            errors = tested.score(fitted[:, chosen]) / (len(self._folds) * tested.total_weight)
            training[train] -= 2 * path.derivatives(
                self._rows(test, tested), tested.unit, errors, chosen
            )
            residual[test] += errors / self._shares[test, None]
        loadings = self.direct[:, chosen] + training
        influence = self._centred[:, chosen] + training * residual
        # Only differences along the curve bear on the choice.
        loadings -= loadings.mean(axis=1)[:, None]
        return loadings, influence - influence.mean(axis=1)[:, None]
