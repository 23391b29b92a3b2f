"""The event: all that an inference method or a distribution may know of a selection."""

from collections.abc import Hashable
from typing import NoReturn

import numpy as np

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.events.univariate import UnivariateLaws


class SelectionEvent:
    """The estimates of a target, with what the selection implies for their distribution.

    Get one from `Selection.event`, and pass it to `SelectiveMvNormal`.

    Attributes
    ----------
    names : list
        One per estimate.
    estimate, std_error : numpy.ndarray
        The estimates and their standard errors, not adjusted for selection.
    cov : numpy.ndarray
        Their covariance, likewise not adjusted.
    """

    _separable = False
    """Whether the estimates are independent given the selection, so that `_lines` says it all."""

    def __init__(self, names: tuple[Hashable, ...], estimate: Array, std_error: Array) -> None:
        self._names, self._estimate, self._std_error = names, estimate, std_error

    @property
    def names(self) -> list[Hashable]:
        return list(self._names)

    @property
    def estimate(self) -> Array:
        return self._estimate.copy()

    @property
    def std_error(self) -> Array:
        return self._std_error.copy()

    @property
    def cov(self) -> Array:
        return np.diag(self._std_error**2)

    def __repr__(self) -> str:
        return f"SelectionEvent({len(self._names)} estimates)"

    # What follows is for the package. Each form raises UnsupportedError, with the reason, where
    # the selection does not have it.

    @property
    def _labels(self) -> list[Hashable]:
        """The names as coordinates: ArviZ would read tuples as a second axis."""
        return [str(name) if isinstance(name, tuple) else name for name in self._names]

    def _refuse(self) -> NoReturn:
        raise UnsupportedError("this selection conditions on a different event for each estimate")

    def _lines(self) -> UnivariateLaws:
        """Each estimate's soft-truncated normal law."""
        self._refuse()

    def _require_box(self) -> None:
        """Refuse unless all noise is normal and the event is a box, of any size."""
        self._refuse()

    def _gaussian(self) -> TruncatedGaussian:
        """The joint law of the estimates; also without noise, where that is a box."""
        self._refuse()

    def _held_out(self) -> tuple[Array, Array, float]:
        """Estimates independent of the selection, their standard errors, degrees of freedom."""
        raise UnsupportedError("the selection was not randomized, so nothing was held out")
