"""Events for a selection among estimates, where there is no design."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.estimates import Estimates
from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.events.conditioning import OwnRegions, SelectionRegions
from pm_selective.events.event import Candidates, Event, HeldOutEstimates
from pm_selective.events.follow_up import Pooling, pooled_apart
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import as_contrasts, is_column_list
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.events.univariate import UnivariateLaws, selected_by_region
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise

_MOST_IN_A_QUERY = 4000
NEEDS_NOISE = "it needs a randomized selection or a follow-up of every winner, and this has neither"


class WithoutLosers(Candidates):
    """No candidate lost, so the user may have passed only the winners of a larger contest."""


def _names(data: Estimates, positions: Indices) -> tuple[Hashable, ...]:
    names = data.names
    return tuple(names[j] for j in positions.tolist())


def _alone(laws: UnivariateLaws) -> TruncatedGaussian:
    """Write the law of a single estimate as a box, however many constraints bear on it."""
    axes, ((start, stop, slope),), ((low, high),) = laws.axes, laws.limits, laws.pieces
    if slope == 0:
        low, high = start, stop
    elif np.isfinite([start, stop]).any():
        raise UnsupportedError("it has two truncations")
    count, scale = int(np.isfinite([low, high]).any()), axes.scale[:, None]
    return TruncatedGaussian(
        estimate=axes.estimate,
        cov=scale**2,
        gain=scale / axes.gain,
        offset=axes.scale * axes.origin,
        centre=np.zeros(count),
        slope=((slope or 1.0) / scale)[:count],
        noise_cov=np.eye(count) if slope else None,
        lower=np.full(count, low),
        upper=np.full(count, high),
        sizes=(1,) * count,
    )


class _JointEvent(QueryEvent):
    """This event of several estimates says what to do if they have no joint distribution."""

    def truncated_gaussian(self) -> TruncatedGaussian:
        with suppress(UnsupportedError):
            return super().truncated_gaussian()
        if len(self.names) == 1:
            with suppress(UnsupportedError):
                return _alone(self.univariate_laws())
        raise UnsupportedError(
            "these estimates have no joint density in closed form. With normal noise or none, "
            "any one of them has, as in selection.event([name]), and so has one contrast of "
            "winners that were all followed up, or none. "
            "With an exchangeable prior, give all the candidates an ordinary pm.MvNormal, "
            "which needs no adjustment. If the choice is still yours, select with "
            "randomization=pms.GradientNoise(0.8)"
        )


class SeparableEvent(Event):
    """The estimates are independent, and each passed a cut-off, with any noise added.

    One that was kept has a region that holds every number. Any follow-up is pooled in.
    """

    def __init__(
        self, data: Estimates, positions: Indices, regions: SelectionRegions, signs: Array
    ) -> None:
        estimate, std_error, regions = pooled_apart(data, positions, regions)
        super().__init__(_names(data, positions), estimate, std_error)
        self.competed = ~np.isin(positions, data.keep)
        if np.ndim(scale := regions.noise_scale):
            # Noise has no effect on what was kept, so it may as well have some like the others.
            scale = np.where(self.competed | (scale > 0), scale, std_error)
        self.regions, self.signs = replace(regions, noise_scale=scale), signs

    @property
    def is_randomized(self) -> bool:
        return bool(np.all(self.regions.noise_scale > 0))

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
            raise UnsupportedError(NEEDS_NOISE)
        reverse = self.competed * self.std_error**2 / self.regions.noise_scale
        estimate = self.estimate - reverse * self.regions.noise_draw
        return HeldOutEstimates(estimate, np.hypot(self.std_error, reverse))

    def signed_bounds(self) -> tuple[Array, Array]:
        """The bounds on each noisy estimate, given also the side on which it passed."""
        regions, above = self.regions, self.signs > 0
        if not regions.outside:
            return regions.lower, regions.upper
        return (
            np.where(above & self.competed, regions.upper, -np.inf),
            np.where(~above & self.competed, regions.lower, np.inf),
        )

    def queries(self, distribution: str = "normal") -> tuple[Query, ...]:
        """Return the event given the signs too, as a query with noise and one without.

        Their response is these z-scores. Those that were kept are in neither score.
        """
        size, unit, regions = len(self.names), self.std_error, self.regions
        if size > _MOST_IN_A_QUERY:
            raise UnsupportedError(
                f"Contrasts, and noise that is not normal, support at most {_MOST_IN_A_QUERY} "
                f"winners together, and here are {size}. Use fewer, or normal noise."
            )
        noisy = self.estimate + regions.noise_scale * regions.noise_draw
        bounded = [values / unit for values in (noisy, *self.signed_bounds())]
        scale, draw = regions.noise_scale / unit, np.broadcast_to(regions.noise_draw, size)
        slack = Slack(np.empty(0, dtype=np.intp), *no_variables())

        def query(rows: np.ndarray, is_noisy: bool) -> Query:
            noise = Noise(draw[rows], scale[rows], False, distribution) if is_noisy else None
            variables = Bounded(*(values[rows] for values in bounded))
            return Query(Span(np.eye(size)[:, rows]), np.eye(rows.sum()), variables, noise, slack)

        parts = [(self.competed & (scale > 0), True), (self.competed & (scale == 0), False)]
        found = tuple(query(*part) for part in parts if part[0].any())
        return found or (query(self.competed, self.is_randomized),)


def _places(record: Record, positions: Indices) -> Indices:
    """The places of these estimates among the winners."""
    losers = np.setdiff1d(positions, record.selected)
    if len(losers):
        raise UnsupportedError(
            f"target involves {quoted([record.data.names[j] for j in losers])}, which did not "
            "win. With independent estimates inference holds the losers fixed: name winners only. "
            "If it never competed, as a control does not, name it in winners(keep=...)."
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
    return Target(_names(data, positions), estimate, covariation.T @ covariation, covariation)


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


def _joint(record: Record, target: Target) -> Event:
    """Return the event of a target of the first stage, with any follow-up pooled in."""
    if record.data.follow_up is None or not target.names:
        return _JointEvent(target, record.queries)
    return Pooling(record.data).event(target, record.queries[0], _JointEvent)


def _rivals(data: Estimates, matrix: Array, positions: Indices) -> int | None:
    """Count the contrasts that could have been reported, or return None if any could have been.

    A contrast of one winner with estimates that were kept stands for one with each candidate.
    """
    competed, used = ~np.isin(positions, data.keep), matrix != 0
    simple = used[:, ~competed].any(axis=1) & (used[:, competed].sum(axis=1) <= 1)
    return max(len(data.competing), 1) if simple.all() else None


def _contrast_event(record: Record, target: Any) -> tuple[Event, int | None]:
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

    rivals = _rivals(data, matrix, positions)
    if event := _separable(record, positions):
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
    return _JointEvent(combined, event.queries()) if event else _joint(record, combined), rivals


def _event(record: Record, target: Any) -> tuple[Event, int | None]:
    """Return the event, and how many estimates could have been reported, if they are finite."""
    count = len(record.data.values)
    if isinstance(target, str):
        check_choice("target", target, ("selected", "full"))
        positions = record.selected
    elif is_column_list(target):
        positions = record.data.positions(target, "target")
    else:
        return _contrast_event(record, target)
    if event := _separable(record, positions):
        return event, count
    is_selected = isinstance(target, str) and target == "selected"
    return _joint(record, _selected(record) if is_selected else _as_given(record, positions)), count


def build_event(record: Record, target: Any) -> Event:
    """Return the event for the user's ``target``."""
    data, (event, count) = record.data, _event(record, target)
    is_fit = isinstance(target, str) and target == "selected" and record.penalty is not None
    size = len(record.selected) if is_fit and data.root is not None else None
    kind = WithoutLosers if record.details.get("no_losers") else Candidates
    event.degrees_of_freedom = record.degrees_of_freedom
    event.candidates = kind(len(data.values), count, size)
    return event
