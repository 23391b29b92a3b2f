"""Estimates with their standard errors or covariance, in place of the data behind them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import plain, read_vector, refuse_repeated_names
from pm_selective.errors import quoted

_LEAST_REPLICATES = 20
# On the scale of correlations; it lets a matrix pass that was kept in single precision.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Estimates:
    """m checked estimates. All arrays are read-only.

    Attributes
    ----------
    labels
        None where the names are the positions.
    root
        (m, m): the symmetric square root of the correlation matrix; None for independent
        estimates. The z-scores are ``root @ u``, and ``u`` plays the part of a response with
        independent entries of variance 1.
    """

    values: Array
    std_errors: Array
    labels: tuple[Hashable, ...] | None = None
    root: Array | None = None

    @property
    def names(self) -> Sequence[Hashable]:
        """One per estimate."""
        return range(len(self.values)) if self.labels is None else self.labels

    def positions(self, names: Any, argument: str) -> Indices:
        """The positions of the estimates that the user names, in the order named."""
        asked = [plain(name) for name in names]
        refuse_repeated_names(asked, argument)
        found = _as_index(self.names).get_indexer(_as_index(asked))
        if np.any(found < 0):
            unknown = [name for name, place in zip(asked, found, strict=True) if place < 0]
            raise ValueError(f"{argument} names {quoted(unknown)}, which no estimate is called.")
        return found


def _as_index(names: Any) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)


def _numbers(values: Any, argument: str) -> Array:
    """A read-only copy."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold real numbers, got {values!r:.60}.") from None
    if not np.all(np.isfinite(array)):
        raise ValueError(
            f"{argument} has missing (NaN) or infinite values: {np.sum(~np.isfinite(array))} of "
            f"{array.size}. Leave out what has no finite value."
        )
    array.setflags(write=False)
    return array


def _vector(values: Any, argument: str) -> tuple[Array, pd.Index | None]:
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), index=_as_index(list(values)))
    if np.isscalar(values) or getattr(values, "ndim", 1) == 0:
        values = [values]
    column, _, index = read_vector(values, argument)
    return _numbers(column, argument), index


def _order(index: pd.Index | None, labels: pd.Index | None, argument: str) -> Indices | slice:
    """What puts values with this index in the order of the estimates."""
    if index is None or labels is None or index.equals(labels):
        return slice(None)
    if _is_default(index) and not pd.api.types.is_integer_dtype(labels):
        return slice(None)
    order = index.get_indexer(labels) if index.is_unique else np.full(len(labels), -1)
    if np.any(order < 0):
        raise ValueError(
            f"The labels of {argument} differ from those of estimates: it needs one entry each for "
            f"{quoted(labels[order < 0][:100].tolist(), 5)}. Give both the same index, or pass an "
            "array to match them by position."
        )
    return order


def _is_default(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _std_errors(given: Any, size: int, labels: pd.Index | None) -> Array:
    values, index = _vector(given, "std_errors")
    if np.isscalar(given) or getattr(given, "ndim", 1) == 0:
        return _numbers(np.full(size, values[0]), "std_errors")
    if len(values) != size:
        raise ValueError(
            f"std_errors has {len(values)} values for {size} estimates. Give one for each, or a "
            "single number for all."
        )
    return _numbers(values[_order(index, labels, "std_errors")], "std_errors")


def _cov(given: Any, size: int, labels: pd.Index | None) -> Array:
    cov = _numbers(given, "cov")
    if cov.shape != (size, size):
        raise ValueError(
            f"cov must have shape ({size}, {size}) for {size} estimates, got {cov.shape}. For "
            "independent estimates pass std_errors."
        )
    if isinstance(given, pd.DataFrame):
        cov = cov[_order(given.index, labels, "cov")][:, _order(given.columns, labels, "cov")]
    return _numbers(cov, "cov")


def _replicates(given: Any, size: int, labels: pd.Index | None) -> Array:
    replicates = _numbers(given, "bootstrap")
    if replicates.ndim != 2 or replicates.shape[1] != size:
        raise ValueError(
            f"bootstrap must have one replicate a row, and a column for each of the {size} "
            f"estimates; got shape {replicates.shape}."
        )
    least = max(_LEAST_REPLICATES, size + 1)
    if len(replicates) < least:
        raise ValueError(
            f"bootstrap has too few replicates: {len(replicates)}. The covariance of {size} "
            f"estimates needs at least {least}, and many more to be accurate. Draw more, or pass "
            "std_errors if the estimates are independent."
        )
    if isinstance(given, pd.DataFrame):
        replicates = replicates[:, _order(given.columns, labels, "bootstrap")]
    return _numbers(replicates, "bootstrap")


def _root(correlation: Array) -> Array | None:
    if np.count_nonzero(correlation) == len(correlation):
        return None
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError("cov is not symmetric. Pass the covariance matrix of the estimates.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDING * values[-1]:
        raise ValueError(
            "cov is not positive semidefinite: its correlation matrix has the eigenvalue "
            f"{values[0]:.3g}. Pass the covariance matrix of the estimates, with all its digits."
        )
    # An eigenvalue that rounding took below 0 shows how far it may have lifted the others.
    values[values < max(1e-11 * values[-1], -10 * values[0])] = 0.0
    return _numbers((vectors * np.sqrt(values)) @ vectors.T, "cov")


def read_estimates(estimates: Any, argument: str, spread: Any) -> tuple[Estimates, Array]:
    """Check the estimates and their ``spread``, which was given as this argument.

    That is "std_errors", "cov" or "bootstrap". It is returned too, in the order of the estimates.
    """
    values, index = _vector(estimates, "estimates")
    if len(values) == 0:
        raise ValueError("estimates is empty. Pass at least one.")
    labels = None if index is None or _is_default(index) else tuple(index.tolist())
    refuse_repeated_names(labels or (), "estimates")
    reader = {"std_errors": _std_errors, "cov": _cov, "bootstrap": _replicates}[argument]
    spread = reader(spread, len(values), index)

    cov, sizes = None, spread
    if argument != "std_errors":
        # Without the shift, the variance of a constant column would be its rounding error.
        cov = spread if argument == "cov" else np.atleast_2d(np.cov((spread - spread[0]).T))
        sizes = cov.diagonal()
    if np.any(sizes <= 0):
        bad = np.flatnonzero(sizes <= 0)[:100].tolist()
        raise ValueError(
            f"Every {'standard error in' if cov is None else 'variance from'} {argument} must be "
            f"positive, and that of {quoted([labels[j] for j in bad] if labels else bad, 5)} is "
            "not. Correct it, or leave that estimate out."
        )
    if cov is None:
        return Estimates(values, spread, labels), spread
    std_errors = _numbers(np.sqrt(sizes), argument)
    root = _root(cov / std_errors / std_errors[:, None])
    return Estimates(values, std_errors, labels, root), spread
