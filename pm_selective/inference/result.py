"""What a method is, what it is asked, and what it answers."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective._work import in_threads, track
from pm_selective.errors import quoted, warn
from pm_selective.events.event import Event

T = TypeVar("T")
_CHUNK = 2000


@dataclass(frozen=True)
class Request:
    """The checked arguments of `Selection.summary`.

    ``tails`` are the chances that the parameter lies below the lower and above the upper end
    point; one is 0 for a one-sided interval. ``null`` has one entry per estimate. ``tolerance``
    is None for the method's default.
    """

    tails: tuple[float, float]
    null: Array
    seed: int = 0
    tolerance: float | None = None
    progressbar: bool = False

    @property
    def odds(self) -> Array:
        """The pivot's log odds at the estimate and at the lower and the upper end point."""
        return np.array([0.0, special.logit(self.tails[0]), -special.logit(self.tails[1])])

    def map(self, solve: Callable[[int], T], count: int, what: str = "Intervals") -> list[T]:
        """Return ``solve(0), ..., solve(count - 1)``, with threads and progress if that is slow."""
        return list(track(in_threads(solve, count), count, what, self.progressbar))

    def map_rows(self, solve: Callable[[Indices], Array]) -> list[Array]:
        """Call ``solve`` on the positions of the estimates, a chunk at a time."""
        chunks = np.split(np.arange(len(self.null)), range(_CHUNK, len(self.null), _CHUNK))
        return self.map(lambda index: solve(chunks[index]), len(chunks))


class RowNote(str):
    """A note on some rows of a table, which can be said again of those that are shown."""

    template: str
    rows: Sequence[Hashable]

    @classmethod
    def on(cls, rows: Sequence[Hashable], template: str) -> list["RowNote"]:
        """Return the note with these names in the place of ``{rows}``, or none for no rows."""
        note = cls(template.replace("{rows}", quoted(rows, 4)))
        note.template, note.rows = template, list(rows)
        return [note] if len(rows) else []


@dataclass(frozen=True)
class Result:
    """A method's answer, whose arrays have one entry per estimate.

    ``log_odds`` are those of an estimate above the observed one, at the null: both p-values
    follow from them with small relative error. ``columns`` and ``attrs`` go into the table.
    """

    estimate: Array
    lower: Array
    upper: Array
    log_odds: Array
    columns: dict[str, Array] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    degrees_of_freedom: float = np.inf

    @property
    def arrays(self) -> list[Array]:
        """All that has an entry per estimate."""
        own = (self.columns[name] for name in sorted(self.columns))
        return [self.estimate, self.lower, self.upper, self.log_odds, *own]


@dataclass(frozen=True)
class Method:
    """A way from an event to a table.

    Attributes
    ----------
    check
        Raises `UnsupportedError`, with the reason, for an event that it does not support.
    columns
        The columns that its tables have beside the common ones.
    log_odds
        Gives the log odds behind one estimate's p-value at several parameters; None for `wald`.
    likelihood
        Gives the maximum likelihood estimates in some rows, and their covariance.
    title
        What it is, in a few words, for a table's header.
    caveat
        Why its intervals are only approximate, if they are: a phrase that follows "because".
    scope
        What its coverage is over, if not the data sets that give this selection.
    adjusts, is_held_out
        Whether it accounts for the selection, and whether by using only what that did not see.
    """

    name: str
    check: Callable[[Event], object]
    infer: Callable[[Event, Request], Result]
    columns: tuple[str, ...] = ()
    log_odds: Callable[[Event, int, Array, Request], Array] | None = None
    likelihood: Callable[[Event, list[int], Request], tuple[Array, Array]] | None = None
    title: str = ""
    caveat: str | None = None
    scope: str | None = None
    adjusts: bool = True
    is_held_out: bool = False


def unbounded(estimate: Array, method: Method) -> Result:
    """Return the answer for parameters that the data do not bound: the whole line."""
    far, size = np.full(len(estimate), np.inf), len(estimate)
    columns = {name: far + 0 if name == "std_error" else np.zeros(size) for name in method.columns}
    return Result(estimate.copy(), -far, far, np.zeros(size), columns)


def wald(
    estimate: Array,
    std_error: Array,
    request: Request,
    degrees_of_freedom: float = np.inf,
    **columns: Array,
) -> Result:
    """Return intervals and tests for estimates that are normal, or follow Student's t."""
    statistic, tails = (estimate - request.null) / std_error, np.array(request.tails)
    if degrees_of_freedom == np.inf:
        below, above = special.ndtri(tails)
        log_odds = special.log_ndtr(-statistic) - special.log_ndtr(statistic)
    else:
        below, above = np.where(tails > 0, special.stdtrit(degrees_of_freedom, tails), -np.inf)
        smaller = special.stdtr(degrees_of_freedom, -np.abs(statistic))
        log_odds = np.where(statistic > 0, 1.0, -1.0) * special.logit(smaller)
    return Result(
        estimate,
        estimate + below * std_error,
        estimate - above * std_error,
        log_odds,
        {"std_error": std_error, **columns},
        degrees_of_freedom=degrees_of_freedom,
    )


def roots(
    function: Callable[..., Array],
    left: Array,
    right: Array,
    *arguments: Array,
    **tolerances: float,
) -> Array:
    """Find a root in each bracket. A failure gives NaN, which the table turns into an error."""
    from scipy.optimize.elementwise import find_root

    found = find_root(function, (left, right), args=arguments, tolerances=tolerances)
    return np.where(found.success, found.x, np.nan)


def warn_of_tolerance(method: str, names: list[Any], tolerance: float) -> None:
    """Say that a Monte Carlo method stopped at its limit."""
    if names:
        warn(
            f'"{method}" did not reach tolerance={tolerance:g} for {quoted(names)} within its '
            'limit of points. The column mc_error has the error that is left; method="exact" has '
            "none."
        )
