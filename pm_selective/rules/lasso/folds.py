"""The folds of a cross-validation, from the user's ``cv`` argument."""

import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.data.rows import check_length
from pm_selective.errors import check_count, thread_filter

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
            "Cross-validation needs the rows of the data, and these are sufficient statistics. "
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
    if isinstance(cv, int) and design.clusters is not None:
        members = design.clusters[rows]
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
