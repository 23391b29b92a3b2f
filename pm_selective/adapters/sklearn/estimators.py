"""How a scikit-learn object is walked, copied, seeded and fitted, and what it selects."""

import pickle
import threading
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.errors import thread_filter

_GLOBAL_GENERATOR = threading.RLock()


def is_estimator(selector: object) -> bool:
    """Tell whether the selector has scikit-learn's interface."""
    return hasattr(selector, "fit") and hasattr(selector, "get_params")


def nested(value: Any) -> Iterator[Any]:
    """Yield the value, and all that it holds as parameters, at any depth."""
    yield value
    inner: list[Any] = []
    if isinstance(value, Mapping):
        inner = list(value.values())
    elif isinstance(value, list | tuple):
        inner = list(value)
    elif isinstance(value, partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, MethodType):
        inner = [] if value.__name__.startswith("fit") else [value.__self__]
    elif is_estimator(value) and not isinstance(value, type):
        inner = list(value.get_params(deep=False).values())
    for each in inner:
        yield from nested(each)


def flat_steps(estimator: Any, *, best: bool = False) -> list[Any]:
    """List the steps in use of nested pipelines, in order. ``best`` enters a search's winner."""
    from sklearn.pipeline import Pipeline

    if best and hasattr(estimator, "best_estimator_"):
        return flat_steps(estimator.best_estimator_, best=True)
    if not isinstance(estimator, Pipeline):
        return [estimator]
    used = [step for _, step in estimator.steps if step is not None and step != "passthrough"]
    return [inner for step in used for inner in flat_steps(step, best=best)]


def splits_by_group(part: Any) -> bool:
    """Tell whether this is a splitter that asks for ``groups``, or that fails without them."""

    def splits(groups: np.ndarray | None) -> bool:
        try:
            next(iter(deepcopy(part).split(np.zeros((200, 1)), np.arange(200) % 2, groups)))
        except Exception:  # a user's splitter may fail in any way
            return False
        return True

    if not hasattr(part, "get_n_splits"):
        return False
    routing = getattr(part, "get_metadata_routing", None)
    asks = routing is not None and routing().consumes("split", ["groups"])
    with thread_filter("ignore"):  # some warn that they ignore the groups
        return bool(asks) or (not splits(None) and splits(np.arange(200) // 2))


def is_fitted(estimator: Any) -> bool:
    """Tell whether the estimator holds anything that it learned."""
    return any(name.endswith("_") and not name.startswith("_") for name in vars(estimator))


def fresh_clone(estimator: Any) -> Any:
    """Return an unfitted copy. The error names any part that would keep an earlier fit."""
    from sklearn.base import clone

    try:
        copy = clone(estimator)
    except TypeError as error:
        raise TypeError(
            f"The {type(estimator).__name__} cannot be copied, so it cannot be fitted again: "
            f"{error}. If cv is a generator, pass the splitter, or list(splitter.split(X))."
        ) from error
    require_unfitted(copy)
    return copy


def require_unfitted(selector: Any) -> None:
    """Refuse a part that has seen the response, and that a new fit would not replace."""
    from sklearn.frozen import FrozenEstimator

    for part in nested(selector):
        if isinstance(part, type) or not is_estimator(part):
            continue
        parameters = part.get_params(deep=False)
        prefit = [
            name
            for name, kept in (("prefit", True), ("cv", "prefit"))
            if isinstance(parameters.get(name), bool | str) and parameters[name] == kept
        ]
        if (
            prefit
            or isinstance(part, FrozenEstimator)
            or (hasattr(part, "__dict__") and is_fitted(part))
        ):
            setting = f" with {prefit[0]}={parameters[prefit[0]]!r}" if prefit else ""
            raise ValueError(
                f"The selector holds a {type(part).__name__}{setting}, which keeps an earlier "
                "fit. If that fit saw y, the intervals would be too short. Pass the plain "
                "estimator in its place, to be fitted afresh; if it never saw y, apply it to X "
                "beforehand."
            )


def seeded_clone(estimator: Any, rng: np.random.Generator) -> Any:
    """Return an unfitted copy in which every nested estimator and splitter has a seed."""
    copy = fresh_clone(estimator)
    for name, value in copy.get_params().items():
        if value is None and name.rpartition("__")[2] == "random_state":
            copy.set_params(**{name: int(rng.integers(2**31))})
    for part in nested(copy):
        if not isinstance(part, type) and getattr(part, "random_state", 0) is None:
            part.random_state = int(rng.integers(2**31))
    return copy


def _drawing_from(generator: np.random.RandomState, score: Any) -> Callable[..., Any]:
    """Bind the generator in a closure. A ``partial`` would restart its stream in every clone."""
    return lambda X, y: score(X, y, random_state=generator)


class RepeatableFit:
    """A function that fits copies of an estimator, each with the same random numbers.

    The scores by mutual information are handed a generator. A user's own code may draw from
    NumPy's global one, which no argument reaches. Once a fit is seen to do so, it is repeated with
    that generator seeded, under a lock, as are all later fits. Its state is then put back.
    """

    def __init__(self, estimator: Any, seed: int, *, routed: bool = False) -> None:
        self._estimator, self._seed, self._draws_globally = estimator, seed, False
        self.routed = routed

    def __call__(self, *data: Any, **per_row: Array) -> Any:
        """Return a copy of the estimator, fitted to a copy of these data."""
        from sklearn import config_context
        from sklearn.feature_selection import mutual_info_classif, mutual_info_regression

        def fitted(copy: Any) -> Any:
            with config_context(enable_metadata_routing=self.routed or None):
                copy.fit(*deepcopy(data), **deepcopy(per_row))
            return copy

        with _GLOBAL_GENERATOR:
            before: Any = np.random.get_state(legacy=False)  # noqa: NPY002
        if not self._draws_globally:
            copy, generator = deepcopy(self._estimator), np.random.RandomState(self._seed)
            drawing = mutual_info_classif, mutual_info_regression
            for part in nested(copy):
                score = getattr(part, "score_func", None)
                unseeded = getattr(score, "keywords", {}).get("random_state") is None
                if getattr(score, "func", score) in drawing and unseeded:
                    part.score_func = _drawing_from(generator, score)
            fitted(copy)
            with _GLOBAL_GENERATOR:
                if pickle.dumps(np.random.get_state(legacy=False)) == pickle.dumps(before):  # noqa: NPY002
                    return copy
            self._draws_globally = True
        with _GLOBAL_GENERATOR:
            np.random.seed(self._seed)  # noqa: NPY002
            try:
                return fitted(deepcopy(self._estimator))
            finally:
                np.random.set_state(before)  # noqa: NPY002


def dense(matrix: Any) -> Array:
    """Return a sparse matrix, a data frame or an array as an array of floats."""
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)


def coefficient_rows(model: Any, size: int) -> Array:
    """Return ``coef_`` with one column for each of the ``size`` features that the model got."""
    values = np.atleast_2d(dense(model.coef_))
    if values.shape == (size, 1):
        return values.T
    if len(values) == size > 1 and len(getattr(model, "classes_", ())) != size:
        raise ValueError(
            f"selector: the coef_ of {type(model).__name__} has the shape {values.shape} for "
            f"{size} columns, so it may hold a path of fits, of which none was chosen. Give it a "
            "single penalty, as with alphas=[0.1], or a GridSearchCV over single ones; or pass a "
            "function that returns the columns to keep."
        )
    return values


def _passed_through(step: Any, size: int) -> Indices | None:
    """Return the positions of the columns that a step hands on by name; None if it makes others."""
    names = list(getattr(step, "feature_names_in_", (f"x{j}" for j in range(size))))
    try:
        places = pd.Index(names).get_indexer(step.get_feature_names_out(names))
    except (AttributeError, ValueError):
        return None
    return places if np.all(places >= 0) else None


def support(estimator: Any, size: int) -> np.ndarray:
    """Return the mask of the columns that a fitted object uses, of the ``size`` that it got."""
    from sklearn.base import OneToOneFeatureMixin

    steps, kept = flat_steps(estimator, best=True), np.arange(size)
    if steps != [estimator]:
        steps = [step for step in steps if not isinstance(step, OneToOneFeatureMixin)]
        steps = [step for step in steps if not hasattr(step, "fit_resample")]
    selects = False
    for index, step in enumerate(steps):
        name, transforms = type(step).__name__, hasattr(step, "transform")
        if hasattr(step, "get_support"):
            mask = np.asarray(step.get_support())
        elif transforms and index < len(steps) - 1:
            if (places := _passed_through(step, len(kept))) is None:
                raise TypeError(
                    f"selector: the pipeline's {name} makes new columns, which cannot "
                    "be traced to those of X. Pass a function that returns the columns to keep."
                )
            kept = kept[places]
            continue
        elif hasattr(step, "coef_"):
            mask = coefficient_rows(step, len(kept)).any(axis=0)
        elif transforms or not selects:
            raise TypeError(
                f"selector: a fitted {name} has neither get_support nor coef_, so it selects no "
                f"columns. Wrap it, as in sklearn.feature_selection.SelectFromModel({name}())."
            )
        else:
            continue  # a last step that only predicts uses whatever the steps before it kept
        if mask.shape != kept.shape:
            raise ValueError(
                f"selector: {name} reports on {mask.size} columns, and was given {len(kept)}."
            )
        kept, selects = kept[mask], True
    return np.isin(np.arange(size), kept)
