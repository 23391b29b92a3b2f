"""A follow-up turns a selection among estimates into a randomized one.

The pooled estimate is sufficient, so the first stage is the pooled estimate plus independent normal
noise. The rule saw the first stage, and so it saw the pooled estimate through that noise.
"""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.estimates import Estimates
from pm_selective.errors import UnsupportedError
from pm_selective.events.conditioning import SelectionRegions
from pm_selective.events.event import Event
from pm_selective.events.query import Query
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.targets.target import Target
from pm_selective.events.univariate import Standardization, UnivariateLaws
from pm_selective.numerics.dense_information import DenseInformation
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.noise import Noise


def pooled_apart(
    data: Estimates, positions: Indices, regions: SelectionRegions
) -> tuple[Array, Array, SelectionRegions]:
    """Pool independent estimates one by one; return them, their errors, and their regions."""
    first, std_error, follow_up = data.values[positions], data.std_errors[positions], data.follow_up
    if follow_up is None:
        return first, std_error, regions
    rows = np.searchsorted(follow_up.positions, positions).clip(max=len(follow_up.positions) - 1)
    followed = follow_up.positions[rows] == positions
    ratio = np.where(followed, std_error / follow_up.std_errors[rows], 0.0)
    share = ratio**2 / (1.0 + ratio**2)
    step = share * (follow_up.values[rows] - first)
    scale = np.hypot(std_error * np.sqrt(share), regions.noise_scale)
    draw = (regions.noise_scale * regions.noise_draw - step) / np.where(scale > 0, scale, 1.0)
    noisy = replace(regions, noise_scale=scale, noise_draw=draw)
    return first + step, std_error / np.hypot(1.0, ratio), noisy


class Pooling:
    """Correlated estimates are pooled with their follow-up by generalized least squares.

    The z-scores are ``root @ u``. The pooled response is the estimate of u's mean from both stages,
    on axes along which its entries are independent, and scaled to variance 1. The first stage then
    has noise of standard deviation ``ratios`` along them, which is 0 where there is no follow-up.
    """

    def __init__(self, data: Estimates) -> None:
        assert data.root is not None and data.follow_up is not None
        gaps, errors = data.follow_up.in_z_units(data)
        self.axes, values, right = np.linalg.svd(data.root[:, data.follow_up.positions] / errors)
        rank = int(np.sum(values > 1e-9 * values[0]))
        self.ratios, pull = np.zeros((2, len(self.axes)))
        self.ratios[:rank] = values[:rank]
        pull[:rank] = values[:rank] * (right[:rank] @ (gaps / errors))
        self.spread = 1.0 / np.hypot(1.0, self.ratios)
        self.step = self.spread * pull  # the pooled response less the first stage, on its scale

    def _loadings(self, matrix: Array) -> Array:
        return self.spread[:, None] * (self.axes.T @ matrix)

    def _target(self, target: Target) -> Target:
        covariation = self._loadings(target.covariation)
        return replace(
            target,
            estimate=target.estimate + self.step @ covariation,
            cov=covariation.T @ covariation,
            covariation=covariation,
            base=None if target.base is None else self._target(target.base),
        )

    def _noise(self, given: Noise, loadings: Array) -> Noise:
        """Add the first stage's deviation from the pooled response to the rule's own noise."""
        if given.on_rows:
            scale = np.hypot(self.ratios, given.scale / self.spread)
            values = self.axes.T @ given.values / self.spread - self.step
            return Noise(values / scale, scale, True)
        reach = self.ratios[:, None] * loadings
        own = np.broadcast_to(given.scale, len(given.draw))
        cov = DenseInformation(*np.linalg.eigh(reach.T @ reach + np.diag(own**2)))
        return Noise(cov.whiten(given.values - self.step @ loadings), 1.0, False, correlation=cov)

    def _is_followed(self, target: Target) -> np.ndarray:
        """Tell for each estimate whether the noise can mimic a change of it."""
        outside = column_norms(target.covariation[self.ratios == 0])
        return outside <= 1e-7 * column_norms(target.covariation)

    def _on_noisy_axes(self, target: Target) -> Target:
        base = target.base
        if base is None or not self._is_followed(base).all():
            target = replace(target, base=None, contrasts=None)
        else:
            target = replace(target, base=self._on_noisy_axes(base))
        return replace(target, covariation=target.covariation[self.ratios > 0])

    def event(self, target: Target, query: Query, kind: type[QueryEvent]) -> Event:
        """Return the event of the pooled target, from the first stage's target and query."""
        target, loadings = self._target(target), self._loadings(query.loadings.matrix)
        query = replace(query, loadings=Span(loadings), preimage=None)
        if query.noise is not None:
            return kind(target, (replace(query, noise=self._noise(query.noise, loadings)),))
        noisy, followed = self.ratios > 0, self._is_followed(target)
        noise = Noise(-self.step[noisy] / self.ratios[noisy], self.ratios[noisy], True)
        soft = replace(query, loadings=Span(loadings[noisy]), noise=noise)
        events = kind(self._on_noisy_axes(target), (soft,)), kind(target, (query,))
        if followed.all() or not followed.any():
            return events[0] if followed.all() else events[1]
        return _PartlyFollowed(followed, *events)


class _PartlyFollowed(Event):
    """An estimate without a follow-up of its own is given the noise too, and so is cut sharply."""

    def __init__(self, followed: np.ndarray, soft: Event, hard: Event) -> None:
        super().__init__(tuple(hard.names), hard.estimate, hard.std_error)
        self._followed, self._soft, self._hard = followed, soft, hard

    @property
    def cov(self) -> Array:
        return self._hard.cov

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(
            "it needs noise, or a follow-up of each of these correlated estimates. Take them one "
            "at a time, as in selection.event([name])"
        )

    def univariate_laws(self) -> UnivariateLaws:
        soft, hard = self._soft.univariate_laws(), self._hard.univariate_laws()
        pairs = zip(vars(soft.axes).values(), vars(hard.axes).values(), strict=True)
        rows = self._followed[:, None]
        return UnivariateLaws.of(
            Standardization(*(np.where(self._followed, *pair) for pair in pairs)),
            np.where(rows, soft.limits, hard.limits),
            np.where(rows, soft.pieces, hard.pieces)[:, None],
        )
