"""What is read from a model that another library has fitted."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.numerics.linear import Span, dependent_columns

Pick = Callable[[tuple[Hashable, ...], Mapping[Hashable, Hashable], Indices], Indices]
"""It finds the candidates, given the parameters' names and terms, and the default positions."""

PENALIZED = (
    "This fit is penalized or constrained, so its estimates are biased, and its covariance does "
    "not say how much. Fit the model with all the candidates and no penalty, and select from that."
)
# With fewer of these for each parameter, 90% intervals can cover less than 87%. The limits are
# from tests/simulations/fits.py.
_LEAST = {"clusters": 3, "rows under a sandwich": 10, "rows beyond the quantile": 5}
_LEAST_EVENTS = 4
# No finite estimate of a log ratio has such a standard error, for a column of variance 1.
_ENDLESS = 30.0


@dataclass(frozen=True, eq=False)
class Origin:
    """What is known of the fit behind some estimates.

    Attributes
    ----------
    model
        What was fitted, in a few words.
    ratio_of
        What a coefficient's exponential is a ratio of; empty if it is of nothing.
    n
        The number of rows; None if it is not known.
    terms
        The term of each column that a formula made, by the column's name.
    doubts
        Why intervals from this fit may cover too seldom, each with its cure.
    """

    model: str = "given estimates"
    ratio_of: str = ""
    n: int | None = None
    response: Hashable = None
    terms: Mapping[Hashable, Hashable] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Reading:
    """Some of a fit's parameters, with their covariance.

    Attributes
    ----------
    inverse_bread
        The inverse of the loss's curvature, up to a factor. A part of it belongs to those
        parameters with the others profiled out.
    freedom
        The degrees of freedom of ``cov``.
    """

    names: tuple[Hashable, ...]
    estimate: Array
    cov: Array
    inverse_bread: Array
    freedom: float
    origin: Origin

    def of(self, positions: Indices) -> "Reading":
        """Return the reading of the parameters at these positions."""
        block = np.ix_(positions, positions)
        return replace(
            self,
            names=tuple(self.names[j] for j in positions),
            estimate=self.estimate[positions],
            cov=self.cov[block],
            inverse_bread=self.inverse_bread[block],
        )


def lineage(value: object, library: str) -> set[str]:
    """Return the names of the library's classes of which this is an instance, without an import."""
    kinds = type(value).__mro__
    return {kind.__name__ for kind in kinds if kind.__module__.partition(".")[0] == library}


def terms_of(specification: Any) -> dict[Hashable, Hashable]:
    """Map each column to its term, from patsy's ``DesignInfo`` or formulaic's ``ModelSpec``."""
    slices = getattr(specification, "term_slices", {})
    return {
        column: term.name() if hasattr(term, "name") else str(term)
        for term, own in slices.items()
        for column in specification.column_names[own]
    }


def unconverged(cure: str) -> UnsupportedError:
    """Return the error for a fit that did not reach its optimum."""
    return UnsupportedError(
        f"This fit did not converge, so its estimates and their covariance cannot be used. {cure}"
    )


def too_few(count: float, what: str, size: int) -> list[str]:
    """Return a doubt if there are too few rows, events or clusters for this many parameters."""
    if count >= (least := _LEAST.get(what, _LEAST_EVENTS)) * size:
        return []
    return [
        f"The full fit has {count:.0f} {what} for {size} parameters. With fewer than {least} for "
        "each, the intervals may be off their level. Fit fewer candidates."
    ]


def refuse_collinear(X: Array, names: Sequence[Hashable]) -> None:
    """Refuse dependent columns, for which a library may have used a pseudo-inverse."""
    if not Span(np.asarray(X, dtype=float)).has_full_rank:
        listed = (
            quoted([names[j] for j in dependent_columns(X)]) if len(names) == X.shape[1] else ""
        )
        raise ValueError(
            f"The fit's columns {listed} are collinear, so their coefficients are not identified. "
            "Remove one and fit again. With more columns than rows, use pms.lasso on the data or "
            "on a PyMC model."
        )


def refuse_separation(names: Sequence[Hashable], variances: Array, spreads: Array) -> None:
    """Refuse log ratios that were on their way to infinity when the fit stopped."""
    if (endless := variances * spreads**2 > _ENDLESS**2).any():
        listed = quoted([names[j] for j in np.flatnonzero(endless).tolist()])
        raise unconverged(
            f"The columns {listed} separate the response, or are nearly collinear. Remove or pool "
            "them."
        )


def pooled(readings: Sequence[Reading]) -> Reading:
    """Pool the fits to imputed data by Rubin's rules, with Barnard and Rubin's degrees of freedom.

    Those are of the coefficient that has lost most information, and so err on the small side.
    """
    first, count = readings[0], len(readings)
    estimates = np.array([each.estimate for each in readings])
    between = (1 + 1 / count) * np.atleast_2d(np.cov(estimates.T))
    cov = np.mean([each.cov for each in readings], axis=0) + between
    lost = float(np.max(between.diagonal() / cov.diagonal()))
    own = min(each.freedom for each in readings)
    observed = own if own == np.inf else (own + 1) / (own + 3) * own * (1 - lost)
    inverse = lost**2 / (count - 1) + 1 / observed
    return replace(
        first,
        estimate=estimates.mean(axis=0),
        cov=cov,
        inverse_bread=np.mean([each.inverse_bread for each in readings], axis=0),
        freedom=1 / inverse if inverse else np.inf,
        origin=replace(first.origin, model=f"{first.origin.model}, {count} imputations"),
    )
