"""Events for a selection among estimates, where there is no design."""

from typing import Any, NoReturn

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.estimates import Estimates
from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.events.conditioning import OwnRegions, SelectionRegions
from pm_selective.events.event import Event, HeldOutEstimates
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import as_contrasts, is_column_list
from pm_selective.events.targets.target import Target
from pm_selective.events.univariate import UnivariateLaws, selected_by_region
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise

_MOST_IN_A_QUERY = 4000


class SeparableEvent(Event):
    """The estimates are independent, and each passed a cut-off, with any noise added."""

    def __init__(
        self, data: Estimates, positions: Indices, regions: SelectionRegions, signs: Array
    ) -> None:
        names = data.names
        super().__init__(
            tuple(names[j] for j in positions.tolist()),
            data.values[positions],
            data.std_errors[positions],
        )
        self.regions, self.signs = regions, signs

    @property
    def is_randomized(self) -> bool:
        return bool(np.ndim(self.regions.noise_scale) or self.regions.noise_scale > 0)

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(
            "it needs one joint event, and each of these independent estimates has its own"
        )

    def univariate_laws(self) -> UnivariateLaws:
        regions = self.regions
        return selected_by_region(
            self.estimate,
            self.std_error,
            regions.lower,
            regions.upper,
            regions.outside,
            regions.noise_scale,
        )

    def held_out(self) -> HeldOutEstimates:
        if not self.is_randomized:
            return super().held_out()
        reverse = self.std_error**2 / self.regions.noise_scale
        estimate = self.estimate - reverse * self.regions.noise_draw
        return HeldOutEstimates(estimate, np.hypot(self.std_error, reverse))

    def signed_bounds(self) -> tuple[Array, Array]:
        """The bounds on each noisy estimate, given also the side on which it passed."""
        regions, above = self.regions, self.signs > 0
        if not regions.outside:
            return regions.lower, regions.upper
        return np.where(above, regions.upper, -np.inf), np.where(above, np.inf, regions.lower)

    def query(self, distribution: str = "normal") -> Query:
        """The event given the signs too. Its response, and its score, are these z-scores."""
        size, unit, regions = len(self.names), self.std_error, self.regions
        if size > _MOST_IN_A_QUERY:
            raise UnsupportedError(
                f"Contrasts, and noise that is not normal, support at most {_MOST_IN_A_QUERY} "
                f"winners together, and here are {size}. Use fewer, or normal noise."
            )
        noisy = self.estimate + regions.noise_scale * regions.noise_draw
        variables = Bounded(*(values / unit for values in (noisy, *self.signed_bounds())))
        noise = None
        if self.is_randomized:
            noise = Noise(
                np.asarray(regions.noise_draw), regions.noise_scale / unit, False, distribution
            )
        slack = Slack(np.empty(0, dtype=np.intp), *no_variables())
        return Query(Span(np.eye(size)), np.eye(size), variables, noise, slack)


def _places(record: Record, positions: Indices) -> Indices:
    """The places of these estimates among the winners."""
    losers = np.setdiff1d(positions, record.selected)
    if len(losers):
        raise UnsupportedError(
            f"target involves {quoted([record.data.names[j] for j in losers])}, which did not "
            "win. With independent estimates inference holds the losers fixed: name winners only."
        )
    return np.searchsorted(record.selected, positions)


def _separable(record: Record, positions: Indices) -> SeparableEvent | None:
    """Return the event of these winners, if each of them has a region of its own."""
    if not isinstance(record.conditioning, OwnRegions):
        return None
    regions, places = record.conditioning.regions, _places(record, positions)
    noise = [
        np.take(v, places) if np.ndim(v) else v for v in (regions.noise_scale, regions.noise_draw)
    ]
    part = SelectionRegions(regions.lower[places], regions.upper[places], regions.outside, *noise)
    return SeparableEvent(record.data, positions, part, record.signs[places])


def _target(data: Estimates, positions: Indices, estimate: Array, covariation: Array) -> Target:
    names = tuple(data.names[j] for j in positions)
    return Target(names, estimate, covariation.T @ covariation, covariation)


def _as_given(record: Record, positions: Indices) -> Target:
    """Make these estimates a target. Of independent ones, only the winners form the response."""
    data = record.data
    if data.root is None:
        units = np.zeros((len(record.selected), len(positions)))
        units[_places(record, positions), np.arange(len(positions))] = 1.0
    else:
        units = data.root[:, positions]
    return _target(data, positions, data.values[positions], units * data.std_errors[positions])


def _selected(record: Record) -> Target:
    """Return the winners; after an l1 penalty, their fit with the losers taken as 0."""
    data, selected = record.data, record.selected
    if record.penalty is None or data.root is None or len(selected) == 0:
        return _as_given(record, selected)
    whitening = record.queries[0].loadings.matrix
    columns = whitening[:, selected]
    weights = columns @ linear.inverse(columns.T @ columns) * data.std_errors[selected]
    return _target(data, selected, weights.T @ whitening @ (data.values / data.std_errors), weights)


def _contrast_event(record: Record, target: Any) -> QueryEvent:
    data, contrasts = record.data, as_contrasts(target)
    matrix, positions = contrasts.matrix, record.selected
    if contrasts.columns is not None:
        positions = data.positions(contrasts.columns, "target")
    elif matrix.shape[1] == len(data.values):
        positions = np.arange(len(data.values))
    else:
        matrix = contrasts.over(record.names)
    if data.root is None:
        used = np.any(matrix != 0, axis=0)
        matrix, positions = matrix[:, used], positions[used]

    queries = record.queries
    if event := _separable(record, positions):
        queries = (event.query(),)
        base = _target(data, positions, event.estimate, np.diag(event.std_error))
    else:
        # The likelihood methods fit all of the base, so it holds every winner.
        fitted = np.union1d(record.selected, positions)
        base = (
            _as_given(record, fitted) if len(fitted) > len(record.selected) else _selected(record)
        )
        weights, matrix = matrix, np.zeros((len(matrix), len(fitted)))
        matrix[:, np.searchsorted(fitted, positions)] = weights
    combined = base.combined(matrix, contrasts.rows)
    if np.any(combined.cov.diagonal() <= 1e-12 * (matrix**2 @ base.cov.diagonal())):
        raise ValueError("A contrast in target has variance 0, as cov is singular. Remove it.")
    return QueryEvent(combined, queries)


def build_event(record: Record, target: Any) -> Event:
    """The event for the user's ``target``."""
    if isinstance(target, str):
        check_choice("target", target, ("selected", "full"))
        positions = record.selected
    elif is_column_list(target):
        positions = record.data.positions(target, "target")
    else:
        return _contrast_event(record, target)
    if event := _separable(record, positions):
        return event
    if isinstance(target, str) and target == "selected":
        return QueryEvent(_selected(record), record.queries)
    return QueryEvent(_as_given(record, positions), record.queries)
