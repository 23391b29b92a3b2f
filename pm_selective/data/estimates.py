"""Estimates with their standard errors or covariance, in place of the data behind them."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import (
    as_index,
    container_of,
    is_default,
    plain,
    read_only,
    read_table,
    read_vector,
    refuse_repeated_names,
)
from pm_selective.errors import quoted, warn

_LEAST_REPLICATES = 20
# On the scale of correlations; it lets a matrix pass that was kept in single precision.
_ROUNDING = 1e-6


def _numbers(values: Any, argument: str) -> Array:
    """Copy the values as floats, with NaN for whatever is missing."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy()
        if np.iscomplexobj(values):
            raise TypeError
        if isinstance(values, np.ndarray) and values.dtype.kind == "O":
            values = np.where(pd.isna(values), np.nan, values)
        return np.ma.filled(np.ma.array(values, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must hold real numbers. {error}".strip()) from None


def _is_single(values: Any) -> bool:
    return np.isscalar(values) or getattr(values, "ndim", 1) == 0


def vector(values: Any, argument: str) -> tuple[Array, pd.Index | None]:
    """Read a vector, and return its numbers and their labels."""
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), index=as_index(list(values)))
    column, _, index = read_vector([values] if _is_single(values) else values, argument)
    return _numbers(column, argument), index


def _matrix(given: Any, argument: str) -> tuple[Array, pd.Index | None, pd.Index | None]:
    """Read a matrix, and return its numbers and the labels of its rows and of its columns."""
    container = container_of(given)
    if container == "xarray" and getattr(given, "ndim", 0) == 2:
        rows, columns = (given.indexes.get(dim) for dim in given.dims)
        return _numbers(given.to_numpy(), argument), rows, columns
    if container in ("numpy", "list") and not isinstance(given, Mapping):
        return _numbers(given, argument), None, None
    table = read_table(given, argument=argument)
    unnamed = container == "sparse" or all(re.fullmatch(r"column_\d+", str(n)) for n in table.names)
    return _numbers(table.data, argument), table.index, None if unnamed else as_index(table.names)


def order(
    index: pd.Index | None, labels: pd.Index | None, argument: str, of: str = "estimates"
) -> Indices | slice:
    """Return the indexer that puts values with this index in the order of the estimates."""
    if index is None or labels is None or index.equals(labels):
        return slice(None)
    if is_default(index) and not pd.api.types.is_integer_dtype(labels):
        return slice(None)
    if pd.api.types.is_integer_dtype(labels) and index.inferred_type == "string":
        labels = labels.astype(str)  # a column of polars or Arrow has no other name
    found = index.get_indexer(labels) if index.is_unique else np.full(len(labels), -1)
    if np.any(found < 0):
        raise ValueError(
            f"The labels of {argument} differ from those of {of}: it needs one entry each for "
            f"{quoted(labels[found < 0][:100].tolist(), 5)}. Give both the same index, or pass an "
            "array to match them by position."
        )
    return found


def _std_errors(given: Any, size: int, labels: pd.Index | None) -> Array:
    values, index = vector(given, "std_errors")
    if _is_single(given):
        return np.full(size, values[0])
    if len(values) != size:
        raise ValueError(
            f"std_errors has {len(values)} values for {size} estimates. Give one for each, or a "
            "single number for all."
        )
    return values[order(index, labels, "std_errors")]


def _cov(given: Any, size: int, labels: pd.Index | None) -> Array:
    cov, rows, columns = _matrix(given, "cov")
    if cov.shape != (size, size):
        raise ValueError(
            f"cov must have shape ({size}, {size}) for {size} estimates, got {cov.shape}. For "
            "independent estimates pass std_errors."
        )
    # The labels of one side stand for both.
    named = [each for each in (rows, columns) if each is not None and not is_default(each)]
    if len(named) == 1:
        rows = columns = named[0]
    if labels is None and len(named) == 2 and set(named[0]) == set(named[1]):
        labels = rows
    return cov[order(rows, labels, "cov")][:, order(columns, labels, "cov")]


def _replicates(given: Any, size: int, labels: pd.Index | None) -> Array:
    replicates, rows, columns = _matrix(given, "bootstrap")
    if container_of(given) == "xarray" and replicates.ndim == 2 and replicates.shape[1] != size:
        replicates, columns = replicates.T, rows  # its dimensions have no order
    if replicates.ndim != 2 or replicates.shape[1] != size:
        raise ValueError(
            f"bootstrap must have one replicate a row, and a column for each of the {size} "
            f"estimates; got shape {replicates.shape}."
        )
    return replicates[:, order(columns, labels, "bootstrap")]


READERS = {"std_errors": _std_errors, "cov": _cov, "bootstrap": _replicates}


class FollowUp(NamedTuple):
    """The estimates at these ascending positions were made again, from independent data."""

    positions: Indices
    values: Array
    std_errors: Array

    def in_z_units(self, data: "Estimates") -> tuple[Array, Array]:
        """Return the changes since the first stage and the new errors, over the first errors."""
        unit = data.std_errors[self.positions]
        return (self.values - data.values[self.positions]) / unit, self.std_errors / unit


@dataclass(frozen=True, eq=False)
class Estimates:
    """A checked vector of m estimates, with their errors. All arrays are read-only.

    Attributes
    ----------
    labels
        The estimates' names, or None if they go by their positions.
    root
        (m, m): the symmetric square root of the correlation matrix; None for independent
        estimates. The z-scores are ``root @ u``, and ``u`` plays the part of a response with
        independent entries of variance 1.
    keep
        The ascending positions of those that do not compete, and are always reported.
    follow_up
        New estimates of some of those that are reported. ``values`` stay the first stage's.
    """

    values: Array
    std_errors: Array
    labels: tuple[Hashable, ...] | None = None
    root: Array | None = None
    keep: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    follow_up: FollowUp | None = None

    @cached_property
    def competing(self) -> Indices:
        """The positions of the estimates that had to win to be reported."""
        everything = np.arange(len(self.values))
        return np.delete(everything, self.keep) if len(self.keep) else everything

    @property
    def names(self) -> Sequence[Hashable]:
        """The estimates' labels, or their positions if they have none."""
        return range(len(self.values)) if self.labels is None else self.labels

    def positions(self, names: Any, argument: str) -> Indices:
        """The positions of the estimates that the user names, in the order named."""
        asked = [plain(name) for name in names]
        refuse_repeated_names(asked, argument)
        found = as_index(self.names).get_indexer(as_index(asked))
        if np.any(found < 0):
            unknown = [name for name, place in zip(asked, found, strict=True) if place < 0]
            raise ValueError(f"{argument} names {quoted(unknown)}, which no estimate is called.")
        return found


class Given(NamedTuple):
    """The labels of the estimates as given, and a mask of those that were complete."""

    labels: pd.Index | None
    kept: np.ndarray

    @property
    def names(self) -> pd.Index:
        """The labels, or the positions if there are none."""
        return pd.RangeIndex(len(self.kept)) if self.labels is None else self.labels

    def positions(self, names: pd.Index, argument: str) -> Indices:
        """Return the positions of these names among the complete estimates; -1 for the others."""
        if not names.is_unique:
            refuse_repeated_names(names.tolist(), argument)
        found = self.names.get_indexer(names)
        if np.any(found < 0):
            unknown = quoted(names[found < 0][:100].tolist(), 5)
            raise ValueError(f"{argument} names {unknown}, which no estimate is called.")
        if self.kept.all():
            return found
        return np.where(self.kept[found], np.cumsum(self.kept)[found] - 1, -1)

    def in_use(self, values: Any, argument: str) -> Array:
        """Read one number for each estimate as given, and return those of the estimates kept."""
        numbers, index = vector(values, argument)
        if len(numbers) != len(self.kept):
            raise ValueError(
                f"{argument} has {len(numbers)} values for {len(self.kept)} estimates. Give one "
                "for each."
            )
        return numbers[order(index, self.labels, argument)][self.kept]


def _refuse(bad: np.ndarray, names: pd.Index, argument: str, what: str, cure: str) -> None:
    if bad.any():
        raise ValueError(
            f"{argument} has {what} values for {bad.sum()} of the {len(bad)} estimates: "
            f"{quoted(names[bad][:5].tolist())}{' and more' * int(bad.sum() > 5)}. {cure}"
        )


def _complete(
    values: Array, spread: Array, names: pd.Index, argument: str, missing: str | None
) -> tuple[np.ndarray, Array]:
    """Return a mask of the complete estimates, and their spread. Infinity is refused."""
    gaps, drop = np.isnan(spread), "Fill them in."
    if missing is not None:
        drop = 'Fill them in, or pass missing="drop" to leave them out.'
    own = gaps.diagonal() if argument == "cov" else np.atleast_2d(gaps).all(axis=0)
    if missing != "drop":
        _refuse(np.isnan(values), names, "estimates", "missing (NaN)", drop)
        _refuse(own, names, argument, "missing (NaN)", drop)
    kept = ~(np.isnan(values) | own)
    if not kept.any():
        raise ValueError(f"Every estimate is missing, or its entry in {argument} is.")
    if not kept.all():
        listed = quoted(names[~kept][:5].tolist())
        warn(f"Dropped {(~kept).sum()} of {len(kept)} estimates with missing values: {listed}.")
        spread = spread[np.ix_(kept, kept)] if argument == "cov" else spread[..., kept]
    if argument == "bootstrap" and missing == "drop" and np.isnan(spread).any():
        whole = ~np.isnan(spread).any(axis=1)
        warn(f"Dropped {(~whole).sum()} of {len(whole)} replicates with missing values.")
        spread = spread[whole]
    names, cure = names[kept], "Give finite numbers, or leave those estimates out."
    _refuse(np.isinf(values[kept]), names, "estimates", "infinite", cure)
    _refuse(np.isinf(np.atleast_2d(spread)).any(axis=0), names, argument, "infinite", cure)
    cure = drop if argument == "bootstrap" else cure
    _refuse(np.isnan(np.atleast_2d(spread)).any(axis=0), names, argument, "missing (NaN)", cure)
    return kept, read_only(spread)


def _check_replicates(count: int, size: int) -> None:
    if count < (least := max(_LEAST_REPLICATES, size + 1)):
        raise ValueError(
            f"bootstrap has too few replicates: {count}. The covariance of {size} "
            f"estimates needs at least {least}, and many more to be accurate. Draw more, or pass "
            "std_errors if the estimates are independent."
        )


def _root(correlation: Array) -> Array | None:
    if np.count_nonzero(correlation) == len(correlation):
        return None
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError("cov is not symmetric. Pass the covariance matrix of the estimates.")
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -_ROUNDING * values[-1]:
        share = np.ceil(1e4 * values[0] / (values[0] - 1.0) + 0.5) / 1e4
        raise ValueError(
            "cov is not positive semidefinite: its correlation matrix has the eigenvalue "
            f"{values[0]:.3g}. Rounding does that, and so do correlations from pairwise-complete "
            "data, as in DataFrame.corr() with missing values. Compute it with all its digits "
            "from one set of rows, as by data.fillna(data.mean()).corr(). Without the data, "
            f"shrink it: (1 - w) * cov + w * np.diag(np.diag(cov)) with w = {share:.4f}, which is "
            "an approximation that needs a small w."
        )
    # An eigenvalue that rounding took below 0 shows how far it may have lifted the others.
    values[values < max(1e-11 * values[-1], -10 * values[0])] = 0.0
    return read_only((vectors * np.sqrt(values)) @ vectors.T)


def read_estimates(
    estimates: Any, argument: str, spread: Any, missing: str | None
) -> tuple[Estimates, Array, Given]:
    """Check the estimates and their ``spread``, which was given as this argument.

    That is "std_errors", "cov" or "bootstrap". It is returned too, in the order of the estimates.
    ``missing`` is None for a caller that cannot drop any.
    """
    values, index = vector(estimates, "estimates")
    if len(values) == 0:
        raise ValueError("estimates is empty. Pass at least one.")
    names = pd.RangeIndex(len(values)) if index is None else index
    if not names.is_unique:
        refuse_repeated_names(names.tolist(), "estimates")
    spread = READERS[argument](spread, len(values), index)
    kept, spread = _complete(values, spread, names, argument, missing)
    values, names, given = read_only(values[kept]), names[kept], Given(index, kept)
    labels = None if is_default(names) else tuple(names.tolist())
    if argument == "bootstrap":
        _check_replicates(*spread.shape)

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
        return Estimates(values, spread, labels), spread, given
    std_errors = read_only(np.sqrt(sizes))
    root = _root(cov / std_errors / std_errors[:, None])
    return Estimates(values, std_errors, labels, root), spread, given
