"""Means and centred cross-products of the features and the response, a few rows at a time."""

from collections.abc import Hashable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.containers import Table, read_table, read_vector
from pm_selective.data.kinds import describe, read_column
from pm_selective.data.row_arguments import read_row_arguments
from pm_selective.data.rows import check_length, paired, warn_of_row_numbers
from pm_selective.errors import quoted

_BLOCK_ENTRIES = 2**20
_FAN_IN = 8


class Moments(NamedTuple):
    """The moments of the columns ``names``, then the response. ``dropped`` counts incomplete rows.

    Means and cross-products are under the rows' weights, which add up to ``weight``.
    """

    n: int
    weight: float
    mean: Array
    cross: Array
    names: tuple[Hashable, ...]
    response_name: Hashable = None
    dropped: int = 0


def _aligned(moments: Moments, names: tuple[Hashable, ...]) -> Moments:
    if moments.names == names:
        return moments
    lookup = {name: position for position, name in enumerate(moments.names)}
    if odd := [name for name in names if name not in lookup] + list(lookup.keys() - set(names)):
        raise ValueError(
            f"The parts do not have the same columns: only some have {quoted(odd)}. Give every "
            "part the same features, under the same names."
        )
    order = [*(lookup[name] for name in names), len(names)]
    return moments._replace(mean=moments.mean[order], cross=moments.cross[np.ix_(order, order)])


def merged(first: Moments, second: Moments) -> Moments:
    """Pool the moments by Chan, Golub and LeVeque's update, which is safe for large means."""
    second = _aligned(second, first.names)
    responses = [each.response_name for each in (first, second) if each.response_name is not None]
    if len(set(responses)) > 1:
        raise ValueError(
            f"The parts have different responses: {quoted(responses)}. Give them the same one, "
            "under the same name."
        )
    weight, gap = first.weight + second.weight, second.mean - first.mean
    share = second.weight / (weight or 1.0)
    return Moments(
        first.n + second.n,
        weight,
        first.mean + share * gap,
        first.cross + second.cross + (first.weight * share) * np.outer(gap, gap),
        first.names,
        responses[0] if responses else None,
        first.dropped + second.dropped,
    )


def _numbers(values: Any, subject: str) -> Array:
    column = read_column(values, subject, declared=True)
    if not isinstance(column, np.ndarray):
        if len(column.categories):
            raise ValueError(
                f"{subject} holds text or categories, whose levels may differ from part to part. "
                "Convert it to numbers, or to indicators with the same levels in every part, as "
                "pandas.get_dummies does for a categorical column."
            )
        return np.full(len(column), np.nan)
    return column


def _of_block(block: Array, weights: Array, names: tuple[Hashable, ...], missing: str) -> Moments:
    """Compute the moments of a block of rows, which is overwritten."""
    if np.isnan(weights).any() and missing == "raise":
        raise ValueError('sample_weight has missing values. Fill them in, or pass missing="drop".')
    n_given = int(np.sum(weights != 0))
    if not np.all(weights > 0):
        block, weights = block[weights > 0], weights[weights > 0]
    if not np.isfinite(block).all():
        gaps = np.isnan(block)
        complete = ~gaps.any(axis=1)
        refused = np.isinf(block) & complete[:, None] | (gaps & (missing == "raise"))
        if refused.any():
            where = [(*names, "y")[j] for j in np.flatnonzero(refused.any(axis=0))]
            raise ValueError(
                f"The data have missing (NaN) or infinite values in {quoted(where)}. Replace them "
                'with finite numbers, or pass missing="drop" to leave out the rows with NaN.'
            )
        block, weights = block[complete], weights[complete]
    mean, total = np.zeros(block.shape[1]), float(weights.sum())
    with np.errstate(all="ignore"):  # an overflow is refused once all rows are in
        for _ in range(2):  # the second pass removes the first one's rounding error
            shift = weights @ block / (total or 1.0)
            block -= shift
            mean += shift
        if np.any(weights != 1):
            block *= np.sqrt(weights)[:, None]
        return Moments(
            len(block), total, mean, block.T @ block, names, dropped=n_given - len(block)
        )


def _response(table: Table, y: Any) -> tuple[list[int], Any, Hashable]:
    """The positions of the features, and the response's values and name."""
    features = list(range(len(table.names)))
    if (position := table.position(y)) is not None:
        features.remove(position)
        return features, table.column(position), table.names[position]
    if y is None or np.isscalar(y):
        raise ValueError(
            f"y must be the response's values or the name of a column of X, got {y!r}. The "
            f"columns are {quoted(table.names)}."
        )
    values, name, index = read_vector(y, "y")
    paired(table, len(values), index, "y")
    return features, values, name


def of_rows(X: Any, y: Any, missing: str, sample_weight: object = None) -> Moments:
    """Compute the moments of data in memory or mapped to it, copying a block of rows at a time."""
    table, per_row = read_row_arguments(read_table(X, y), None, {"sample_weight": sample_weight})
    weights = per_row.get("sample_weight")
    features, response, response_name = _response(table, y)
    names, width = tuple(table.names[j] for j in features), len(features) + 1
    warn_of_row_numbers(table, names)
    total = Moments(0, 0.0, np.zeros(width), np.zeros((width, width)), names, response_name)
    height = max(_BLOCK_ENTRIES // width, width)
    for start in range(0, len(response), height):
        rows = slice(start, start + height)
        last = _numbers(getattr(response, "iloc", response)[rows], "y")
        block = np.empty((len(last), width))
        block[:, -1] = last
        if isinstance(table.data, np.ndarray):
            whole = len(features) == len(table.names)
            block[:, :-1] = table.data[rows] if whole else table.data[rows][:, features]
        else:
            for place, j in enumerate(features):
                block[:, place] = _numbers(table.data.iloc[rows, j], describe(table.names[j]))
        own = np.ones(len(block)) if weights is None else weights[rows]
        total = merged(total, _of_block(block, own, names, missing))
    return total


def is_dask(values: Any) -> bool:
    """Whether this is a Dask array, data frame or series."""
    return hasattr(type(values), "to_delayed")


def _paired_parts(X: Any, y: Any, argument: str) -> list[tuple[Any, Any]]:
    if hasattr(X, "rechunk") and X.ndim == 2:
        X = X.rechunk({1: -1})
        if not np.isnan(X.shape[0]) and (is_dask(y) or np.ndim(y)):
            import dask.array as da

            y = y.to_dask_array(lengths=True) if hasattr(y, "to_dask_array") else da.asarray(y)
            check_length(y.shape[0], X.shape[0], argument)
            y = y.rechunk({0: X.chunks[0]})
    parts = _parts(X)
    if not is_dask(y) and (isinstance(y, tuple) or not np.ndim(y)):
        return [(part, y) for part in parts]
    if not is_dask(y) or len(responses := _parts(y)) != len(parts):
        raise ValueError(
            f"{argument} must be the name of a column of X, or a Dask collection whose rows are "
            "divided as those of X are."
        )
    return list(zip(parts, responses, strict=True))


def _parts(collection: Any) -> list[Any]:
    parts = collection.to_delayed()
    return list(parts.ravel() if isinstance(parts, np.ndarray) else parts)


def of_dask(X: Any, y: Any, missing: str, sample_weight: object = None) -> Moments:
    """Compute the moments of a Dask collection on its scheduler, summing in a fixed order."""
    from dask import delayed

    pairs = zip(
        _paired_parts(X, y, "y"), _paired_parts(X, sample_weight, "sample_weight"), strict=True
    )
    level = [delayed(of_rows)(part, response, missing, w) for (part, response), (_, w) in pairs]
    while len(level) > 1:
        groups = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
        level = [delayed(reduce)(merged, group) for group in groups]
    return level[0].compute()
