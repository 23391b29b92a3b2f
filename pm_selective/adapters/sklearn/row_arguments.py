"""How weights and clusters reach the parts of a scikit-learn object.

scikit-learn has two ways. By default a pipeline takes ``step__name``, and some wrappers pass on
what they get. With metadata routing, each part requests what it wants, and every part is reached.
"""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, islice
from typing import Any, NamedTuple

from pm_selective._typing import Array
from pm_selective.adapters.sklearn.estimators import is_estimator, nested, splits_by_group

_WEIGHTS = "sample_weight"
_MOST_WAYS = 16


class Passed(NamedTuple):
    """The keywords of a fit, and whether they need metadata routing.

    Where routing was our own choice, ``otherwise`` has the keywords for a fit that fails under it.
    """

    keywords: dict[str, Array]
    routed: bool = False
    otherwise: dict[str, Array] | None = None


def named(function: Any, offered: dict[str, Array]) -> dict[str, Array]:
    """Keep the arguments for which the function has a parameter."""
    return {name: offered[name] for name in offered if name in _parameters(function)}


def _parameters(function: Any) -> Any:
    return inspect.signature(function).parameters


def _estimators(value: Any) -> list[Any]:
    return [part for part in nested(value) if is_estimator(part) and not isinstance(part, type)]


def _passes_on(part: Any) -> bool:
    """Tell whether a wrapper hands its keywords to its ``estimator`` without any routing."""
    from sklearn.feature_selection import RFE, RFECV, SelectFromModel
    from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object

    kinds = [each.kind for each in _parameters(part.fit).values()]
    if inspect.Parameter.VAR_KEYWORD not in kinds or not is_estimator(vars(part).get("estimator")):
        return False
    if hasattr(part, "refit") or isinstance(part, SelectFromModel | RFE):
        return not isinstance(part, RFECV)
    with suppress(NotImplementedError):
        return not isinstance(get_routing_for_object(part), MetadataRouter)
    return False


def _by_prefix(part: Any, offered: dict[str, Array]) -> tuple[dict[str, Array], bool]:
    """Return the keywords of a fit without routing, and whether they reach all that takes them."""
    from sklearn.feature_selection import RFECV

    if hasattr(part, "steps"):
        steps = {name: _by_prefix(step, offered) for name, step in part.steps if is_estimator(step)}
        keywords = {f"{name}__{key}": own[key] for name, (own, _) in steps.items() for key in own}
        return keywords, all(reached for _, reached in steps.values())
    keywords, reached = named(part.fit, offered), True
    others = part.get_params(deep=False)
    splitter, searches = others.pop("cv", None), hasattr(part, "refit")
    if _passes_on(part):
        others.pop("estimator", None)
        inner, reached = _by_prefix(part.estimator, offered)
        # A search keeps the groups for its own folds, and its grid may replace a step.
        reached &= not (searches and ("groups" in inner or (inner and _estimators(others))))
        keywords |= inner
    if _WEIGHTS in offered and _WEIGHTS not in keywords:
        reached &= not any(_WEIGHTS in _parameters(each.fit) for each in _estimators(others))
    if "clusters" in offered:
        reached &= not any(map(splits_by_group, nested(others)))
        if splits_by_group(splitter):
            keywords["groups"] = offered["clusters"]
            reached &= searches or isinstance(part, RFECV) or "groups" in _parameters(part.fit)
    return keywords, bool(reached)


def _request(part: Any, method: str) -> Any:
    """Return whether this very part wants the weights in a method; None if it has not said."""
    from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object

    if isinstance(part, type) or not hasattr(part, f"set_{method}_request"):
        return False
    own = get_routing_for_object(part)
    if isinstance(own, MetadataRouter):
        if (route := dict(own).get("$self_request")) is None:
            return (
                None
                if method == "score" and hasattr(part, "score") and hasattr(part, "steps")
                else False
            )
        own = route.router
    return getattr(own, method).requests.get(_WEIGHTS, False if is_estimator(part) else None)


def _request_weights(estimator: Any) -> None:
    """Request the weights for each fit and score that takes them and has not said otherwise."""
    from sklearn import config_context
    from sklearn.base import is_classifier
    from sklearn.feature_selection import RFECV
    from sklearn.metrics import get_scorer

    for part in _estimators(estimator):
        if isinstance(part, RFECV) and part.scoring is None:  # its default score takes no request
            part.scoring = "accuracy" if is_classifier(part) else "r2"
        if isinstance(getattr(part, "scoring", None), str):
            part.scoring = get_scorer(part.scoring)
    with config_context(enable_metadata_routing=True):
        for part in nested(estimator):
            for method in ("fit", "score"):
                if _request(part, method) is None:
                    getattr(part, f"set_{method}_request")(sample_weight=True)


def _requested(estimator: Any, offered: dict[str, Array]) -> dict[str, Array]:
    keywords, parts = named(estimator.fit, offered), list(nested(estimator))
    if "clusters" in offered and any(map(splits_by_group, parts)):
        keywords["groups"] = offered["clusters"]
    if _WEIGHTS in offered and any(_request(part, "fit") is True for part in parts):
        keywords[_WEIGHTS] = offered[_WEIGHTS]
    return keywords


def passed(estimator: Any, offered: dict[str, Array]) -> Passed:
    """Hand the rows' arguments to all parts that take them. This sets requests on the estimator."""
    from sklearn import get_config

    if not offered:
        return Passed({})
    keywords, reached = _by_prefix(estimator, offered)
    with suppress(NotImplementedError):  # a part has no routing
        asks = any(_request(part, "fit") for part in _estimators(estimator))
        if (asks := asks or get_config()["enable_metadata_routing"]) or not reached:
            if _WEIGHTS in offered:
                _request_weights(estimator)
            return Passed(_requested(estimator, offered), True, None if asks else keywords)
    return Passed(keywords)


def ways_to_weigh(estimator: Any, weights: Array | None) -> Iterator[tuple[str, ...] | None]:
    """Yield the keywords under which a past fit may have got its weights, which it does not keep.

    None stands for all parts, as in `passed`.
    """
    yield None
    keys = [] if weights is None else list(_by_prefix(estimator, {_WEIGHTS: weights})[0])[::-1]
    ways = (way for count in range(len(keys) + 1) for way in combinations(keys, count))
    yield from islice(ways, bool(keys), _MOST_WAYS * (weights is not None))
