"""The event: all that an inference method or a distribution may know of a selection."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.events.density import SelectiveDensity
from pm_selective.events.truncated_gaussian import Block, TruncatedGaussian
from pm_selective.events.univariate import Standardization, UnivariateLaws


def _radius(chances: Array, dimension: int, degrees_of_freedom: float) -> Array:
    """What the length of a standard normal vector, over its estimated scale, exceeds so often."""
    if degrees_of_freedom == np.inf:
        return np.sqrt(special.chdtri(dimension, chances))
    share = special.betaincinv(degrees_of_freedom / 2, dimension / 2, chances)
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(degrees_of_freedom * (1.0 - share) / share)


@dataclass(frozen=True)
class Candidates:
    """The estimates that could have been reported, which are linear functions of normal data.

    Attributes
    ----------
    dimension
        Of the space that they span.
    count
        How many there are; or with ``size``, how many columns. None for any in that space.
    size
        The number of columns in the reported model, if the coefficients depend on the model.
    """

    dimension: int
    count: int | None = None
    size: int | None = None

    def reach(self, chances: Array, degrees_of_freedom: float) -> Array:
        """Return the standard errors by which any reported estimate errs with these chances."""
        if self.count is None:  # Scheffé
            return _radius(chances, self.dimension, degrees_of_freedom)
        if self.size is None:  # Šidák
            return _radius(-np.expm1(np.log1p(-chances) / self.count), 1, degrees_of_freedom)
        # Half goes to Scheffé's bound, and half to Bonferroni's, in equal parts for each size.
        log_models = -special.betaln(self.count - self.size + 1, self.size + 1)
        share = np.exp(-log_models) * (self.count + 1) / (self.size * self.dimension)
        return np.minimum(
            _radius(chances / 2, self.dimension, degrees_of_freedom),
            _radius(chances / 2 * share, 1, degrees_of_freedom),
        )


def coordinates(names: list[Hashable]) -> list[Hashable]:
    """Turn names into labels for a model's dimension. ArviZ would read tuples as a second axis."""
    return [str(name) if isinstance(name, tuple) else name for name in names]


class BoxForm(NamedTuple):
    """One block a query, and each estimate's coordinates with the others held."""

    blocks: list[Block]
    axes: Standardization


class HeldOutEstimates(NamedTuple):
    """These estimates are independent of the selection."""

    estimate: Array
    std_error: Array
    degrees_of_freedom: float = np.inf


class Promise(NamedTuple):
    """Intervals longer than ``length`` naive ones draw a warning, which ends in ``advice``.

    ``method`` is the only one that is held to it, or None for all.
    """

    length: float
    advice: str
    method: str | None = None


class Event:
    """The unadjusted estimates of a target, and the forms of their distribution given selection.

    A subclass overrides the forms that it has. The others raise `UnsupportedError`, with a reason
    that can follow "does not support this selection:".
    """

    degrees_of_freedom: float = np.inf
    """The degrees of freedom of the variances' common scale, over which tables average."""

    candidates: Candidates | str = "it needs to know what else could have been reported"
    """All the estimates that could have been reported; or why "hybrid" cannot use them."""

    promise: Promise | None = None
    """The bound on the intervals' lengths, where the noise may not suit the data."""

    is_determined: bool = True
    """False if the data put no bounds on the parameters. Every interval is then the whole line."""

    caveats: tuple[str, ...] = ()
    """Why this target makes the guarantee asymptotic: phrases that follow "because"."""

    def __init__(self, names: tuple[Hashable, ...], estimate: Array, std_error: Array) -> None:
        self.names, self.estimate, self.std_error = list(names), estimate, std_error

    @property
    def cov(self) -> Array:
        """The covariance of the estimates, not adjusted for the selection."""
        return np.diag(self.std_error**2)

    @property
    def labels(self) -> list[Hashable]:
        """The names as `coordinates`."""
        return coordinates(self.names)

    def univariate_laws(self) -> UnivariateLaws:
        """Each estimate's distribution, with all else held fixed."""
        self._refuse()

    def require_univariate_laws(self) -> None:
        """Refuse as `univariate_laws` would, but without any long work."""
        self.univariate_laws()

    def box(self, *, limited: bool = False) -> BoxForm:
        """Return the event as a box under normal noise; if ``limited``, one that SOV can take."""
        self._refuse()

    def truncated_gaussian(self) -> TruncatedGaussian:
        """The joint distribution of the estimates; also without noise, where that is a box."""
        self._refuse()

    def loose_gaussian(self, most: float = np.inf) -> TruncatedGaussian:
        """The `truncated_gaussian`, with any loose slack integrated out, up to ``most`` entries."""
        return self.truncated_gaussian()

    def base(self) -> tuple["Event", Array | None]:
        """The event of the coefficients whose contrasts these estimates are, and the contrasts."""
        return self, None

    def density(self) -> SelectiveDensity:
        """The joint density with the optimization variables, for noise of any distribution."""
        raise UnsupportedError(
            "it needs one joint event for all estimates, and this selection has an event for "
            "each, whose distribution is known in closed form"
        )

    def held_out(self) -> HeldOutEstimates:
        """Return the estimates from what the selection did not see."""
        raise UnsupportedError("the selection was not randomized, so nothing was held out")

    def _refuse(self) -> NoReturn:
        raise UnsupportedError("this selection conditions on a different event for each estimate")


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

    def __init__(self, names: Sequence[Hashable], estimate: Array, std_error: Array) -> None:
        self._event = Event(tuple(names), np.array(estimate, float), np.array(std_error, float))

    @classmethod
    def _of(cls, event: Event) -> "SelectionEvent":
        public = cls(event.names, event.estimate, event.std_error)
        public._event = event
        return public

    @property
    def names(self) -> list[Hashable]:
        return list(self._event.names)

    @property
    def estimate(self) -> Array:
        return self._event.estimate.copy()

    @property
    def std_error(self) -> Array:
        return self._event.std_error.copy()

    @property
    def cov(self) -> Array:
        return self._event.cov.copy()

    def __repr__(self) -> str:
        return f"SelectionEvent({len(self._event.names)} estimates)"
