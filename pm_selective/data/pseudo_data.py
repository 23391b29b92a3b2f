"""A small design with the same cross-products as the rows that it stands in for."""

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.columns import Columns
from pm_selective.data.design import Design
from pm_selective.data.moments import Moments
from pm_selective.data.rows import check_enough_rows
from pm_selective.data.scaling import ROUNDING, Scaled, useful_columns
from pm_selective.numerics.linear import Span

# Cross-products carry rounding errors of nearly this relative size, which hide anything smaller.
_RESOLUTION = 1e-13


def _useful(moments: Moments, spread: Array, correlation: Array, intercept: bool) -> Indices:
    """The features that are neither constant nor copies, with the warnings that rows give."""
    mean, spread = moments.mean[:-1], spread[:-1]
    same = (
        (correlation[:-1, :-1] > 1 - _RESOLUTION)
        & (np.abs(spread[:, None] - spread) <= _RESOLUTION * spread)
        & (np.abs(mean[:, None] - mean) <= _RESOLUTION * spread + ROUNDING * np.abs(mean))
    )
    original = same.argmax(axis=0).astype(float)
    described = Scaled(np.empty(0), mean, spread, mean, spread, original)
    return useful_columns(original[None], described, moments.names, intercept=intercept)


def _root(correlation: Array, n: int) -> Array:
    """A matrix with these cross-products, whose last row is 0 in all but the last column.

    The features get the symmetric root. It is unique, so a seed means the same noise however the
    rows were divided into parts.
    """
    values, vectors = np.linalg.eigh(correlation[:-1, :-1])
    keep = (values > _RESOLUTION * values[-1]) & (np.arange(len(values))[::-1] < n - 1)
    basis, lengths = vectors[:, keep], np.sqrt(values[keep])
    response = basis @ (basis.T @ correlation[:-1, -1] / lengths)
    rest = 1.0 - response @ response
    root = np.zeros(correlation.shape)
    root[:-1, :-1], root[:-1, -1] = (basis * lengths) @ basis.T, response
    root[-1, -1] = np.sqrt(rest) if rest > 10 * _RESOLUTION else 0.0
    if np.abs(root.T @ root - correlation).max() > 1e-5:
        raise ValueError(
            f"These statistics cannot come from any {n} rows of data. Check that all are of the "
            "same rows, centred at their means, and were not rounded."
        )
    return root


def pseudo_data(moments: Moments, *, intercept: bool, standardize: bool) -> Design:
    """The design with a row for each feature, and a last one for the response's residual length.

    Without an intercept, a first row holds the means. The rows are those of the data after a
    rotation, so independent normal noise on them gives the score its distribution in the data.
    """
    n, weight, mean, names = moments.n, moments.weight, moments.mean, moments.names
    check_enough_rows(n)
    spread = np.sqrt(moments.cross.diagonal() / weight)
    spread[spread <= ROUNDING * np.abs(mean)] = 0.0
    if spread[-1] == 0:
        raise ValueError(f"y is constant at {mean[-1]:g}. Check that it is the right column.")
    length = np.where(spread > 0, spread * np.sqrt(weight), np.inf)
    correlation = moments.cross / length / length[:, None]
    if len(copies := np.flatnonzero(np.abs(correlation[-1, :-1]) > 1 - _RESOLUTION)):
        raise ValueError(
            f"The response is among the features, as {names[copies[0]]!r}. Leave that column out."
        )

    kept = _useful(moments, spread, correlation, intercept)
    used = np.append(kept, len(names))
    rows = _root(correlation[np.ix_(used, used)], n) * (spread[used] * np.sqrt(weight))
    if not intercept:
        rows = np.vstack([np.sqrt(weight) * mean[used], rows])
    scale = np.where(spread > 0, spread, np.abs(mean))[kept] if standardize else np.ones(len(kept))
    center = mean[kept] if intercept else np.zeros(len(kept))
    matrix, response = np.asfortranarray(rows[:, :-1] / scale), rows[:, -1].copy()
    for array in (matrix, response, center, scale, kept):
        array.flags.writeable = False
    every = np.arange(len(names))
    return Design(
        Span(matrix),
        response,
        center,
        scale,
        tuple(names[j] for j in kept),
        bool(intercept),
        n,
        has_rows=False,
        columns=None if len(kept) == len(names) else Columns(names, names, every, kept),
        response_name=moments.response_name,
        weights=None if weight == n else np.array([weight]),  # a stand-in keeps only their sum
    )
