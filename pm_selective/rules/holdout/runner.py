"""Running a user's selector on what the randomization shows it, once or many times."""

import inspect
from collections.abc import Hashable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from pm_selective import seeds
from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, quoted, thread_filter
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.rules.holdout import selector_input
from pm_selective.rules.holdout.built import Built, among_given
from pm_selective.rules.holdout.encoding import (
    GivenColumns,
    WithColumns,
    chosen_columns,
    encodes_columns,
    in_design,
)
from pm_selective.rules.holdout.estimators import (
    fresh_clone,
    global_seed,
    is_estimator,
    seed_all,
    splits_by_group,
    support,
)
from pm_selective.rules.holdout.selector import read_positions
from pm_selective.selectors.base import Selector


class Runner:
    """A selector with its seeds and its features, which are the same in every run.

    ``given`` is the ``X`` and ``y`` that were passed.
    """

    def __init__(self, selector: Any, randomized: RandomizedData, given: tuple[Any, Any]) -> None:
        self._context = context = randomized.context
        design, rows = context.design, randomized.rows
        if encodes_columns(selector):
            selector = WithColumns(selector, GivenColumns.of(design, *given))
        self.selector, self._is_split = selector, rows is not None
        self._rows = np.arange(design.n) if rows is None else rows
        if isinstance(selector, WithColumns) and selector.ranks is not None:
            self._rows = self._rows[np.argsort(selector.ranks[self._rows], kind="stable")]
        self._index = selector_input.row_index(design, self._rows)

        response = design.observed
        if rows is None and randomized.drawn is not None:
            response = response + randomized.drawn.values / design.likelihood.unit
        self._response = design.family.without_offset(response, design.offset)[0][self._rows]

        if isinstance(selector, WithColumns):
            self._X, selector = selector.columns.on(self._rows), selector.estimator
        else:
            self._values = selector_input.given_values(design, self._rows, context.columns, given)
            self._X = selector_input.features_for(design, self._rows, context.columns, self._values)
        rng = context.streams.rng(seeds.SELECTOR_SEEDS)
        if is_estimator(selector):
            selector = fresh_clone(selector)
            seed_all(selector, rng)
        elif isinstance(selector, Selector) and selector.random_seed is None:
            selector = replace(selector, random_seed=int(rng.integers(2**63)))
        self._seeded, self._global_seed = selector, int(rng.integers(2**31))
        offered = selector_input.row_arguments(design, self._rows)
        self._per_row = _accepted(selector, offered)
        self.fitted: Any = None
        self.observed: Hashable = None

    def _call(self, change: Array | None) -> Any:
        """What a function returns, or the fitted estimator. Each run gets copies of its own."""
        design, response = self._context.design, self._response
        response = response.copy() if change is None else response + change / design.likelihood.unit
        X, y = deepcopy(self._X), selector_input.response_for(design, response, self._index)
        if not is_estimator(self._seeded):
            return self._seeded(X, y, **deepcopy(self._per_row))
        estimator = deepcopy(self._seeded)
        try:
            with global_seed(self._global_seed):
                estimator.fit(X, y, **deepcopy(self._per_row))
        except (TypeError, ValueError) as error:
            if response.ndim == 1:
                raise
            raise UnsupportedError(
                f"The {type(estimator).__name__} could not be fitted to survival times, which it "
                'gets as the fields "event" and "time" of y. Use pms.lasso(family="cox"), or a '
                f"selector for survival, such as scikit-survival's. It said: {error}"
            ) from error
        return estimator

    def read(self, result: Any) -> Indices | Built:
        """Ascending positions among the context's columns, or columns on the rows seen."""
        context = self._context
        if isinstance(self.selector, WithColumns):
            return self._chosen(result, self._X)
        if is_estimator(self._seeded):
            return np.flatnonzero(support(result, len(context.columns)))
        if hasattr(type(result), "columns"):
            return Built.read(result, len(self._rows), self._index, context.design.intercept)
        return np.unique(read_positions(result, context)).astype(np.intp)

    def _chosen(self, fitted: Any, X: Any) -> Built:
        spread = float(np.std(self._response))
        return chosen_columns(fitted, X, self._X, self.selector.columns.names, spread)

    def outcome(self, change: Array) -> Hashable:
        """See `line_search.Outcome`."""
        with thread_filter("ignore"):  # warnings would be about data that nobody has
            return key_of(self.read(self._call(change)))

    def first(self) -> tuple[Indices, Built]:
        """The positions that it picks among the context's columns, and the columns that it adds."""
        context, rows = self._context, self._rows
        design, nothing = context.design, Built((), np.empty((context.design.n, 0)))
        if len(context.columns) == 0:
            return context.columns, nothing
        result = self._call(None)
        picked = self.read(result)
        self.fitted, self.observed = result, key_of(picked)
        if not isinstance(picked, Built):
            return picked, nothing
        if isinstance(self.selector, WithColumns):
            given = self.selector.columns
            found, built = in_design(
                picked, design, given, rows, lambda: self._chosen(result, given.data)
            )
            selected = np.searchsorted(context.columns, found)
            outside = [design.names[j] for j in np.setdiff1d(found, context.columns)]
        else:
            names = tuple(design.names[j] for j in context.columns)
            (selected, built), outside = among_given(picked, Built(names, self._values + 0.0)), []
            if built.names and self._is_split:
                raise ValueError(
                    f"The selector built the columns {quoted(built.names)} on the rows that it "
                    "saw, so the held-out rows lack them. Use randomization="
                    "pms.ResponseNoise(0.8), under which it sees every row."
                )
        if context.earlier is not None and (outside or built.names):
            raise ValueError(
                f"The selector uses {quoted([*outside, *built.names])}, which after= had not "
                "selected. Leave after= out, and make its rule a step of the selector."
            )
        return selected, built


def key_of(picked: Indices | Built) -> Hashable:
    """Equal for equal results."""
    return picked.key if isinstance(picked, Built) else picked.tobytes()


def _accepted(selector: Any, offered: dict[str, Array]) -> dict[str, Array]:
    """Those of the arguments with a value a row that it, or a pipeline's last step, takes."""
    if not offered:
        return {}
    if not is_estimator(selector):
        names = inspect.signature(selector).parameters
    elif hasattr(selector, "steps"):
        step, last = selector.steps[-1]
        inner = _accepted(last, offered) if is_estimator(last) else {}
        return {f"{step}__{name}": values for name, values in inner.items()}
    elif hasattr(selector, "refit") and hasattr(selector, "estimator"):
        return _accepted(selector.estimator, offered) | _groups(selector, offered)
    else:
        names = inspect.signature(selector.fit).parameters
    return {name: offered[name] for name in offered if name in names} | _groups(selector, offered)


def _groups(selector: Any, offered: dict[str, Array]) -> dict[str, Array]:
    """The clusters, for a search or an ``RFECV`` whose folds go by group."""
    asks = hasattr(selector, "estimator") and splits_by_group(getattr(selector, "cv", None))
    return {"groups": offered["clusters"]} if asks and "clusters" in offered else {}
