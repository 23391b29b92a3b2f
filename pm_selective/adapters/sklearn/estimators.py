"""scikit-learn objects: whether all of one is fitted afresh, its seeds, and what it selects."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any

import numpy as np


def is_estimator(selector: object) -> bool:
    """Whether it has scikit-learn's interface."""
    return hasattr(selector, "fit") and hasattr(selector, "get_params")


def nested(value: Any) -> Iterator[Any]:
    """The value, and all that it holds as parameters, at any depth."""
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


def splits_by_group(part: Any) -> bool:
    """Whether it is a splitter, such as ``GroupKFold``, that needs the ``groups`` of the fit."""
    return hasattr(part, "get_n_splits") and "Group" in type(part).__name__


def is_fitted(estimator: Any) -> bool:
    """Whether it holds anything that it learned."""
    return any(name.endswith("_") and not name.startswith("_") for name in vars(estimator))


def fresh_clone(estimator: Any) -> Any:
    """An unfitted copy, or an error that names a part which would keep an earlier fit."""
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
    for part in nested(selector):
        if isinstance(part, type) or not is_estimator(part):
            continue
        parameters = part.get_params(deep=False)
        prefit = [
            name
            for name, kept in (("prefit", True), ("cv", "prefit"))
            if isinstance(parameters.get(name), bool | str) and parameters[name] == kept
        ]
        frozen = type(part).__name__ == "FrozenEstimator"
        if prefit or frozen or (hasattr(part, "__dict__") and is_fitted(part)):
            setting = f" with {prefit[0]}={parameters[prefit[0]]!r}" if prefit else ""
            raise ValueError(
                f"The selector holds a {type(part).__name__}{setting}, which keeps an earlier "
                "fit. If that fit saw y, the intervals would be too short. Pass the plain "
                "estimator in its place, to be fitted afresh; if it never saw y, apply it to X "
                "beforehand."
            )


def seed_all(estimator: Any, rng: np.random.Generator) -> None:
    """In place: a seed for each nested estimator and splitter that has none."""
    for name, value in estimator.get_params().items():
        if value is None and name.rpartition("__")[2] == "random_state":
            estimator.set_params(**{name: int(rng.integers(2**31))})
    for part in nested(estimator):
        if not isinstance(part, type) and getattr(part, "random_state", 0) is None:
            part.random_state = int(rng.integers(2**31))


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """For what draws from NumPy's global state, as the score ``mutual_info_regression`` does."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def support(estimator: Any, size: int) -> np.ndarray:
    """The mask of the columns that a fitted scikit-learn object uses."""
    if hasattr(estimator, "best_estimator_"):
        return support(estimator.best_estimator_, size)
    if hasattr(estimator, "steps"):
        return _pipeline_support([step for _, step in estimator.steps], size)
    name = type(estimator).__name__
    if hasattr(estimator, "get_support"):
        mask = np.asarray(estimator.get_support())
    elif hasattr(estimator, "coef_"):
        coefficients = estimator.coef_
        dense = coefficients.toarray() if hasattr(coefficients, "toarray") else coefficients
        mask = np.atleast_2d(np.asarray(dense) != 0).any(axis=0)
    else:
        raise TypeError(
            f"selector: a fitted {name} has neither get_support nor coef_, so it selects no "
            f"columns. Wrap it, as in sklearn.feature_selection.SelectFromModel({name}())."
        )
    if mask.shape != (size,):
        raise ValueError(f"selector: {name} reports on {mask.size} columns, and was given {size}.")
    return mask


def _pipeline_support(steps: list[Any], size: int) -> np.ndarray:
    from sklearn.base import OneToOneFeatureMixin

    steps = [step for step in steps if step is not None and not isinstance(step, str)]
    steps = [step for step in steps if not isinstance(step, OneToOneFeatureMixin)]
    kept = np.arange(size)
    for index, step in enumerate(steps):
        selects = any(hasattr(step, name) for name in ("get_support", "steps", "best_estimator_"))
        if not selects and hasattr(step, "transform") and index < len(steps) - 1:
            raise TypeError(
                f"selector: the pipeline's {type(step).__name__} makes new columns, which cannot "
                "be traced to those of X. Pass a function that returns the columns to keep."
            )
        # A last step that only predicts uses whatever the steps before it kept.
        if selects or hasattr(step, "coef_") or index == 0 or hasattr(step, "transform"):
            kept = kept[support(step, len(kept))]
    return np.isin(np.arange(size), kept)
