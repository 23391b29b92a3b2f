"""What is read from a model that another library has fitted."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError

PENALIZED = (
    "This fit is penalized or constrained, so its estimates are biased, and its covariance does "
    "not say how much. Fit the model with all the candidates and no penalty, and select from that."
)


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
    """A fit's parameters, of which those at the positions ``default`` are the design's columns.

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
    default: Indices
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
            default=np.arange(len(positions)),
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
