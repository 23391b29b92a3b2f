"""Tall data, reduced to what the Gaussian rules need of them."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pm_selective._keywords import explains_fields, explains_keywords
from pm_selective._typing import Array, Indices, RowValues
from pm_selective.data.columns import Columns
from pm_selective.data.containers import (
    as_index,
    axis_labels,
    plain,
    read_only,
    refuse_other_order,
    refuse_repeated_names,
)
from pm_selective.data.design import Design
from pm_selective.data.moments import Moments, is_dask, merged, of_dask, of_rows
from pm_selective.data.rows import check_enough_rows
from pm_selective.data.scaling import ROUNDING, Scaled, useful_columns
from pm_selective.errors import check_choice, check_count, check_positive, warn
from pm_selective.numerics.linear import Span

# Cross-products carry rounding errors of nearly this relative size, which hide anything smaller.
_RESOLUTION = 1e-13


def _useful(moments: Moments, spread: Array, correlation: Array, intercept: bool) -> Indices:
    """Return the features that are neither constant nor copies, and warn of the others."""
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
    every = np.arange(len(names))
    return Design(
        Span(read_only(matrix)),
        read_only(response),
        read_only(center),
        read_only(scale),
        tuple(names[j] for j in kept),
        bool(intercept),
        n,
        has_rows=False,
        columns=None if len(kept) == len(names) else Columns(names, names, every, read_only(kept)),
        response_name=moments.response_name,
        weights=None if weight == n else np.array([weight]),  # a stand-in keeps only their sum
    )


def _frozen(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, got {value!r:.60}.") from None
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} holds NaN or infinity. Change the units of data too large to square."
        )
    return read_only(array)


@explains_fields
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SufficientStatistics:
    """The sample size, the means and the cross-products of a linear model's data. Immutable.

    The Gaussian rules take it in place of ``X`` and ``y``. Build one with `from_data` or
    `from_chunks`, or from these attributes as keywords. ``first + second`` and ``sum(parts)`` merge
    the statistics of different rows, matching columns by name.

    Attributes
    ----------
    n : int
        The number of rows.
    x_mean, y_mean
        The means of the features and of the response.
    centered_xtx, centered_xty, centered_yty
        ``X'X``, ``X'y`` and ``y'y`` after those means are subtracted.
    names : tuple
        The names of the features; by default their positions.
    response_name
        The name of the response, if it has one.
    total_weight : float or None
        The sum of the rows' weights, if they had any. Means and cross-products are then weighted.

    Examples
    --------
    >>> import pm_selective as pms
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> north = SufficientStatistics.from_data(X[:200], y[:200])
    >>> south = SufficientStatistics.from_data(X[200:], y[200:])
    >>> table = pms.lasso(north + south, random_seed=1).summary("exact")
    """

    n: int
    x_mean: Array
    y_mean: float
    centered_xtx: Array
    centered_xty: Array
    centered_yty: float
    names: Sequence[Hashable] = ()
    response_name: Hashable = None
    total_weight: float | None = None

    _row_cure = (
        "Pass X and y themselves; or give weights to SufficientStatistics.from_data, and subtract "
        "an offset from y beforehand."
    )

    def __post_init__(self) -> None:
        names = tuple(map(plain, self.names)) or tuple(range(np.size(self.x_mean)))
        refuse_repeated_names(names, "names")
        if not (p := len(names)):
            raise ValueError("There are no columns beside the response. Give some features.")
        shapes = {"x_mean": (p,), "centered_xtx": (p, p), "centered_xty": (p,)}
        axes = [(name, each) for name in shapes for each in axis_labels(getattr(self, name))]
        labelled = [as_index(names)] * bool(len(self.names)) + [each for _, each in axes]
        for name, each in axes:
            refuse_other_order(each, next((it for it in labelled if it is not None), None), name)
        checked: dict[str, Any] = {"n": check_count("n", self.n, 0), "names": names}
        for name, shape in shapes.items():
            checked[name] = _frozen(getattr(self, name), name, shape)
        for name in ("y_mean", "centered_yty"):
            checked[name] = float(_frozen(getattr(self, name), name, ()))
        check_positive("centered_yty", checked["centered_yty"], zero=True)
        if self.total_weight is not None:
            checked["total_weight"] = check_positive("total_weight", self.total_weight)
        gram = checked["centered_xtx"]
        lengths = np.sqrt(np.abs(gram.diagonal()))
        if gram.diagonal().min() < 0 or np.any(
            abs(gram - gram.T) > 1e-9 * lengths * lengths[:, None]
        ):
            raise ValueError("centered_xtx must be symmetric, with no negative diagonal entry.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    @explains_keywords
    def from_data(
        cls, X: Any, y: Any, *, sample_weight: RowValues = None, missing: str = "raise"
    ) -> "SufficientStatistics":
        """Compute the statistics of rows in memory, a memory map, or a Dask array or data frame.

        Parameters
        ----------
        X
            The features, all numbers. A Dask collection is reduced on its own scheduler.
        y
            The response, or the name of a column of ``X``.
        sample_weight
            Precisions, as in `lasso`: one a row, or the name of a column.
        missing
            "raise", or "drop" to leave out the rows with missing values.
        """
        return cls.from_chunks([(X, y, sample_weight)], missing=missing)

    @classmethod
    @explains_keywords
    def from_chunks(
        cls,
        chunks: Iterable[Any],
        y: Hashable = None,
        *,
        sample_weight: Hashable = None,
        missing: str = "raise",
    ) -> "SufficientStatistics":
        """Compute the statistics from chunks of rows, of which only one is held at a time.

        Parameters
        ----------
        chunks
            Tuples ``(X, y)`` or ``(X, y, sample_weight)``, as in `from_data`; or the frames of
            ``pandas.read_csv(path, chunksize=100_000)``.
        y, sample_weight
            For data frames, the names of those columns.
        missing
            "raise", or "drop" to leave out the rows with missing values.
        """
        check_choice("missing", missing, ("raise", "drop"))
        total = None
        for chunk in chunks:
            is_pair = isinstance(chunk, tuple | list) and len(chunk) in (2, 3)
            if is_pair != (y is None) or isinstance(chunk, str):
                raise ValueError(
                    "chunks must yield pairs (X, y), or else data frames together with y, the name "
                    f"of the response; got a {type(chunk).__name__} and y={y!r:.40}."
                )
            features, response, weights = (*(chunk if is_pair else (chunk, y)), sample_weight)[:3]
            part = (of_dask if is_dask(features) else of_rows)(features, response, missing, weights)
            total = part if total is None else merged(total, part)
        if total is None:
            raise ValueError("chunks is empty. A generator can be read only once: make it anew.")
        if total.dropped:
            warn(f"Dropped {total.dropped} of {total.n + total.dropped} rows with missing values.")
        return cls._of(total)

    @classmethod
    def _of(cls, moments: Moments) -> "SufficientStatistics":
        return cls(
            n=moments.n,
            x_mean=moments.mean[:-1],
            y_mean=moments.mean[-1],
            centered_xtx=moments.cross[:-1, :-1],
            centered_xty=moments.cross[:-1, -1],
            centered_yty=moments.cross[-1, -1],
            names=moments.names,
            response_name=moments.response_name,
            total_weight=None if moments.weight == moments.n else moments.weight,
        )

    @property
    def _moments(self) -> Moments:
        edge = self.centered_xty[:, None]
        cross = np.block([[self.centered_xtx, edge], [edge.T, self.centered_yty]])
        mean = np.append(self.x_mean, self.y_mean)
        return Moments(
            self.n, self.total_weight or self.n, mean, cross, tuple(self.names), self.response_name
        )

    def _as_design(self, *, intercept: bool, standardize: bool) -> Design:
        return pseudo_data(self._moments, intercept=intercept, standardize=standardize)

    def __add__(self, other: "SufficientStatistics") -> "SufficientStatistics":
        if not isinstance(other, SufficientStatistics):
            return NotImplemented
        return self._of(merged(self._moments, other._moments))

    def __radd__(self, other: int) -> "SufficientStatistics":
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"SufficientStatistics({self.n:,} rows, {len(self.names)} features)"
