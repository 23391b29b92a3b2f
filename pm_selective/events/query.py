"""A query: one use of the data by a rule, and what its outcome says about them.

A rule sees a score ``S`` plus noise ``w``. Its outcome says that

    S + w = Q o + r,    lower ≤ o ≤ upper,

for optimization variables ``o``. Everything is stored relative to what was observed: a change of
the response changes ``S``, and the noise that explains the outcome is then the observed one plus
``Q δo - δS``. So ``S`` and the fixed part of ``r`` are never needed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError
from pm_selective.events.targets.target import Target
from pm_selective.numerics.linear import Span, cholesky, column_norms
from pm_selective.numerics.sov.box import MOST_CONSTRAINTS
from pm_selective.randomization.noise import Noise


@dataclass(frozen=True, eq=False)
class Slack:
    """The entries of ``r`` that the outcome only bounds, such as the lasso's inactive subgradient.

    ``held`` says whether inference conditions on their values. Where it cannot, for want of
    noise that could move the score around them, they count as further variables regardless.

    ``loose`` are positions among held entries that have independent noise, and that no variable
    moves, such as the scores that a screen passed over. The methods that integrate over the box
    integrate these out too; "exact" and the likelihoods of PyMC models hold them.
    """

    entries: Indices
    value: Array
    lower: Array
    upper: Array
    held: bool = True
    loose: Indices | None = None


class Bounded(NamedTuple):
    """Observed values with their bounds."""

    value: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Query:
    """One query of the data; n rows, a score of m entries, and d variables.

    With no variables and no slack, the query conditions on the whole noisy score.

    Attributes
    ----------
    loadings
        (n, m): a change ``δy`` of the response changes the score by ``loadings' δy``.
    directions
        (m, d): ``Q``. Without noise, or where the noise cannot follow it, its rows outside the
        slack must form an invertible matrix.
    variables
        The observed ``o``, and its bounds.
    noise
        None if the rule saw the score itself.
    preimage
        (n, d), in the column space of the loadings, with ``Q = loadings' preimage``. Optional:
        it saves factorizing the loadings.
    influence
        (n, m): each row's influence on a score that is not linear in the response. Optional:
        it replaces the loadings when covariances are estimated from the rows.
    fitted
        (n,): the fit at which the rows' scores were taken, if it matters and is not the null fit.
    ignored
        (n, k): the kept columns. The response's fit on them need not move the score, and the
        noise along them then tells nothing.
    """

    loadings: Span
    directions: Array
    variables: Bounded
    noise: Noise | None = None
    slack: Slack | None = None
    preimage: Array | None = None
    influence: Array | None = None
    fitted: Array | None = None
    ignored: Array | None = None

    @property
    def is_opaque(self) -> bool:
        """Whether nothing is known of the outcome but that the noisy score determined it."""
        return self.slack is None and len(self.variables.value) == 0

    @property
    def frees_slack(self) -> bool:
        """Whether the slack counts among the variables by the rule's choice."""
        return self.slack is not None and not self.slack.held

    @property
    def has_loose_slack(self) -> bool:
        """Whether some of the slack is `Slack.loose`."""
        return self.slack is not None and self.slack.loose is not None

    def room(self) -> tuple[Indices, Array]:
        """Return the entries of the slack that are free or loose, and their bounds as (m, 2).

        The bounds are measured from the observed values, in the coordinates of the draw. The
        noise must be on the score.
        """
        noise, slack = self._noise(), self.slack
        if slack is None or (slack.held and slack.loose is None):
            return np.empty(0, dtype=np.intp), np.empty((0, 2))
        bounds = np.zeros((len(noise.draw), 2))
        bounds[slack.entries] = np.column_stack([slack.lower, slack.upper]) - slack.value[:, None]
        entries = slack.entries[slack.loose] if slack.held else slack.entries
        return entries, noise.standardize(bounds)[entries]

    @property
    def constraints(self) -> Bounded:
        """The variables, followed by the slack."""
        if self.slack is None:
            return self.variables
        slack = (self.slack.value, self.slack.lower, self.slack.upper)
        return Bounded(*map(np.concatenate, zip(self.variables, slack, strict=True)))

    @property
    def box(self) -> Bounded:
        """What is integrated over: the variables, and the slack unless it is held."""
        return self.constraints if self.frees_slack else self.variables

    def score_covariance(self, target: Target) -> Array:
        """Return the covariance of the score with the target, (m, k)."""
        if self.influence is not None and target.influence is not None:
            return self.influence.T @ target.influence
        return self.loadings.matrix.T @ target.covariation

    def movement(self, change: Array) -> Array:
        """How the `constraints` move under changes, (m, k), of the noisy score."""
        if self.slack is None:
            return np.linalg.solve(self.directions, change)
        pinned = np.ones(len(change), dtype=bool)
        pinned[self.slack.entries] = False
        variables = np.linalg.solve(self.directions[pinned], change[pinned])
        entries = self.slack.entries
        return np.vstack([variables, change[entries] - self.directions[entries] @ variables])

    def holds(self, change: Array) -> bool:
        """Whether the outcome stays the same under a change, (m,), of the noisy score."""
        value, lower, upper = self.constraints
        moved = value + self.movement(change[:, None])[:, 0]
        return bool(np.all((lower <= moved) & (moved <= upper)))

    def _noise(self) -> Noise:
        assert self.noise is not None
        return self.noise

    def noise_span(self) -> Span:
        """Return the part of the draw's space that reaches the score, for noise on the rows."""
        return self._noise_span

    @cached_property
    def _noise_span(self) -> Span:
        noise = self._noise()
        return self.loadings if noise.is_isotropic else Span(noise.reach(self.loadings.matrix))

    def whitened_directions(self) -> Array | None:
        """How the draw must move with each variable of the `box`, one a column.

        None if it cannot: the noise is singular, and a direction lies outside its range.
        """
        noise = self._noise()
        if noise.on_rows and self.preimage is not None and not self.frees_slack:
            whitened = noise.standardize(self.preimage)
            return whitened if noise.is_isotropic else self.noise_span().project(whitened)
        directions = self.directions
        if self.slack is not None and not self.slack.held:
            units = np.zeros((len(directions), len(self.slack.entries)))
            units[self.slack.entries, np.arange(units.shape[1])] = 1.0
            directions = np.hstack([directions, units])
        if not noise.on_rows:
            return noise.standardize(directions)
        preimage = self.noise_span().preimage(directions)
        if preimage is None or not noise.is_isotropic:
            return preimage
        return preimage / noise.scale

    def box_directions(self, tolerance: float = 1e-13) -> Array | None:
        """Return the `whitened_directions` if they are independent, so that there is a box."""
        directions = self.whitened_directions()
        if directions is None or cholesky(directions.T @ directions, tolerance) is None:
            return None
        return directions

    def whitened_covariance(self, target: Target) -> Array:
        """Return ``Cov(S, t)`` in the draw's coordinates: how the draw could mimic the score.

        For noise on the rows this may have a part outside the `noise_span`, which the score never
        sees. Keeping that part is valid, but conditions on more than is needed.
        """
        noise = self._noise()
        if not noise.on_rows:
            return noise.standardize(self.score_covariance(target))
        whitened = noise.standardize(target.covariation)
        # Where the noise is nearly singular, that part can be huge.
        shaped = noise.correlation is not None or noise.residuals is not None
        if self.is_opaque or not (shaped or self.ignored is not None):
            return whitened
        if self.ignored is not None and noise.is_isotropic and not shaped:
            along = Span(self.ignored).project(whitened)
            moved = np.abs(self.loadings.matrix.T @ along)
            if np.all(moved <= 1e-7 * np.outer(self.loadings.norms, column_norms(whitened))):
                return whitened - along
        return self.noise_span().project(whitened)

    def slopes(self, target: Target) -> Array:
        """The covariance of the `constraints` with the target, with rounding errors set to 0."""
        slopes = self.movement(self.score_covariance(target))
        if self.slack is not None:
            slack = slopes[len(self.variables.value) :]
            size = np.outer(
                self.loadings.norms[self.slack.entries], column_norms(target.covariation)
            )
            slack[np.abs(slack) < 1e-9 * size] = 0.0
        return slopes


def no_variables() -> Bounded:
    """The variables of a query that has none."""
    return Bounded(np.empty(0), np.empty(0), np.empty(0))


def require_few_constraints(queries: tuple[Query, ...]) -> None:
    """Refuse a box that is too large to integrate over."""
    count = sum(len(query.box.value) for query in queries)
    if count > MOST_CONSTRAINTS:
        raise UnsupportedError(
            f"the event has {count} constraints, and the limit is {MOST_CONSTRAINTS}"
        )
