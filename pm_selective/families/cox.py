"""Proportional hazards, by Cox's partial likelihood."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._keywords import explains_fields
from pm_selective._typing import Array, Indices
from pm_selective.errors import UnsupportedError, check_choice, quoted
from pm_selective.families.base import Family, Likelihood, RowScores
from pm_selective.numerics.clusters import jackknife_gains
from pm_selective.numerics.linear import Span
from pm_selective.numerics.risk_sets import RiskSets
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information, by_row

# A fit whose log hazards span less than this is not on its way to infinity.
_MODERATE = 15.0


@explains_fields
@dataclass(frozen=True)
class Cox(Family):
    """Cox's model of right-censored times, as the ``family`` of a rule.

    ``family="cox"`` is ``Cox()``. The response is two columns, the time and 1 for an event or 0
    for censoring; their names; a structured array as in scikit-survival; or ``Surv(time, event)``
    in a formula. Coefficients are log hazard ratios, and the guarantee is asymptotic.

    Parameters
    ----------
    ties
        "efron" or "breslow", for events at one time. Efron's is the more accurate, and R's
        ``coxph`` uses it; glmnet uses Breslow's.
    """

    ties: str = "efron"

    name = "cox"
    reads = "times"
    ratio_of = "hazard"
    separated = "the earlier events from the rows at risk then"

    def __post_init__(self) -> None:
        check_choice("ties", self.ties, ("efron", "breslow"))

    @property
    def description(self) -> str:
        return f"{self.name} with {self.ties.title()}'s ties"

    def intercept(self, asked: bool) -> None:
        return None

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def events(self, observed: Array) -> int:
        return int(observed[:, 1].sum())

    def decode(self, response: Array) -> np.ndarray:
        """Return the structured array that scikit-survival takes."""
        times = np.empty(len(response), dtype=[("event", bool), ("time", float)])
        times["time"], times["event"] = response.T
        return times

    def require_row_distribution(self, refusal: str) -> None:
        raise UnsupportedError(refusal)

    def carving_problem(self, covariance: str) -> str | None:
        if covariance == "parametric":
            return None
        return "carving a survival study needs the parametric covariance (ResidualNoise does not)"

    def encode(self, column: Array | pd.Categorical) -> tuple[Array, Hashable]:
        response = np.array(column)
        time, event = response.T
        if len(odd := np.setdiff1d(event, (0.0, 1.0))):
            raise ValueError(
                f"The event in y has codes other than 0 and 1: {quoted(odd.tolist(), 4)}. y is "
                "(time, event), in that order, with 1 for an event and 0 for censoring. Recode "
                "it, as with status == 2."
            )
        if np.any(time < 0):
            raise ValueError(
                f"The time in y has negative values ({np.sum(time < 0)}, such as {time.min():g}). "
                "Give the time from the start of each row's follow-up."
            )
        if not event.any():
            raise ValueError(
                "y has no events: every row is censored. The event must be 1, and censoring 0."
            )
        if not _compares(response):
            raise ValueError(
                "In y no row outlives an event, so there is nothing to compare. Check the times."
            )
        return response, None

    def likelihood_class(self) -> type[Likelihood]:
        return PartialLikelihood

    def placeholder(self, n: int, rng: np.random.Generator) -> Array:
        raise UnsupportedError("A survival response has two columns. Call lasso for each one.")

    def strata(self, response: Array) -> Indices | None:
        return response[:, 1].astype(np.intp)

    def fold_problem(self, response: Array, train: Indices, test: Indices | None) -> str | None:
        if test is not None and _compares(response[train]) and _compares(response[test]):
            return None
        return (
            "has no event with another row at risk among its training or its test rows; there "
            f"are {response[:, 1].sum():.0f} events in all. Use fewer folds."
        )


def _compares(response: Array) -> bool:
    """Whether some row outlives an event."""
    time, event = response.T
    first = time[event == 1].min(initial=np.inf)
    return bool(np.any((time > first) | ((time == first) & (event == 0))))


@dataclass(frozen=True, eq=False)
class _Hazards(RowScores):
    """The risk sets at a fit. ``residual`` is the martingale residual, times the rows' weights."""

    sets: RiskSets
    unit: Array
    risk: Array
    totals: Array
    weights: Array

    is_diagonal = False

    def means(self, plain: Array) -> Array:
        """Return, for each term of the likelihood, the columns' means over its risk set."""
        return self.sets.totals(self.risk[:, None] * plain) / self.totals[:, None]

    def spread(self, terms: Array) -> Array:
        """Apply the transpose of `means`."""
        return self.risk[:, None] * self.sets.accumulated(terms / self.totals[:, None])

    def influence(self, X: Array) -> Array:
        """The score residuals of Lin and Wei (1989)."""
        plain, events = X / self.unit[:, None], self.sets.events
        means = self.means(plain)
        found = self.residual[:, None] * plain + self.spread(self.weights[:, None] * means)
        found[events] -= self.unit[events, None] ** 2 * self.sets.among_ties(means)
        return found

    def covariation(self, influence: Array) -> Array:
        events = self.sets.events
        own = self.sets.among_ties(self.unit[events, None] ** 2 * influence[events])
        through_means = self.spread(self.weights[:, None] * self.means(influence) - own)
        return (self.residual[:, None] * influence + through_means) / self.unit[:, None]


@dataclass(frozen=True, eq=False)
class _Stretched(RowScores):
    """These are other scores, with each row's part multiplied by its gain.

    A row whose gain is 0 has no covariance with anything.
    """

    unscaled: RowScores
    gains: Array

    is_diagonal = False

    def influence(self, X: Array) -> Array:
        return self.gains[:, None] * self.unscaled.influence(X)

    def covariation(self, influence: Array) -> Array:
        gains = self.gains[:, None]
        return (gains > 0) * self.unscaled.covariation(gains * influence)


@dataclass(frozen=True, eq=False)
class PartialLikelihood(Likelihood):
    """Tied events share their mean weight, as in R's ``coxph``."""

    family: Cox

    @cached_property
    def _sets(self) -> RiskSets:
        time, event = self.response.T
        return RiskSets.of(time, event == 1, self.family.ties == "efron")

    @cached_property
    def _term_weights(self) -> Array:
        return self._sets.among_ties(self.unit[self._sets.events] ** 2)

    def _terms(self, fitted: Array) -> tuple[Array, Array, Array, Array]:
        """The log hazards, the rows' weighted risks, each term's total, and the residuals."""
        eta, weights = self.predictor(fitted), by_row(self.unit**2, fitted)
        eta = eta - eta.max(axis=0)
        risk = weights * np.exp(np.maximum(eta, -200.0))  # products of three stay above 0
        totals = self._sets.totals(risk)
        expected = risk * self._sets.accumulated(by_row(self._term_weights, fitted) / totals)
        return eta, risk, totals, weights * by_row(self.response[:, 1], fitted) - expected

    def _losses(self, fitted: Array) -> Array:
        """Each row's influence on the loss: its own term, and its part in the others' totals."""
        eta, _, totals, residual = self._terms(fitted)
        events, losses = self._sets.events, -residual
        own = self._sets.among_ties(np.log(totals)) - np.maximum(eta[events], -200.0)
        losses[events] += by_row(self.unit[events] ** 2, fitted) * own
        return losses

    @cached_property
    def _level(self) -> Array:
        """This shift makes each row's deviance at the null fit its squared deviance residual."""
        event, residual = self.response[:, 1], self.null_score / self.unit
        wanted = -(self.unit**2) * (residual + special.xlogy(event, event - residual))
        return wanted - self._losses(self.null_fitted)

    def deviance(self, fitted: Array) -> Array:
        return 2 * (self._losses(fitted) + by_row(self._level, fitted))

    def score(self, fitted: Array) -> Array:
        return self._terms(fitted)[3] / by_row(self.unit, fitted)

    def information(self, fitted: Array) -> Information:
        return self._sets.information(self._terms(fitted)[1], self._term_weights, self.unit)

    def _hazards(self, fitted: Array) -> _Hazards:
        _, risk, totals, martingale = self._terms(fitted)
        return _Hazards(martingale, self._sets, self.unit, risk, totals, self._term_weights)

    def left_out(
        self, residual: Array, bread: Information, span: Span, clusters: Indices | None
    ) -> Array:
        """Risk sets leave no residuals to correct: see `row_scores`."""
        return residual

    def row_scores(
        self, fitted: Array, residual: Array | None, span: Span, clusters: Indices | None
    ) -> RowScores:
        """Each cluster's score is stretched as a whole, by its leverage.

        ``residual`` may be that of a larger fit, which shaped the noise. A row that only that fit
        meets exactly got no noise, and as in every family it then has no part in the sandwich.
        """
        scores = self._hazards(fitted)
        own = np.abs(scores.residual / self.unit)
        given, tiny = own if residual is None else np.abs(residual), 1e-7 * own.mean()
        gains: Array = np.where((given < tiny) & (own > 100 * tiny), 0.0, 1.0)
        if clusters is not None and span.matrix.size:
            parts = scores.influence(self.bread(fitted).root_solve(span.basis))
            gains *= jackknife_gains(parts, span.basis, clusters)
        return scores if np.all(gains == 1) else _Stretched(scores.residual, scores, gains)

    def scores_on(self, rows: Indices, scores: Array, fitted: Array | None) -> Array:
        """The rows form risk sets of their own. Without ``fitted``, they take their null fit."""
        part = self.on(rows)
        return part.score(part.null_fitted if fitted is None else fitted[rows])

    def rough_score(self, explained: Array) -> Array:
        """A row's score depends on the others' fits, so least squares is no guide to it."""
        return self.null_score

    @property
    def has_equal_variances(self) -> bool:
        return False

    def information_slope(self, fitted: Array, X: Array) -> Array:
        hazards, plain = self._hazards(fitted), X / self.unit[:, None]
        squares, weights = np.sum(plain**2, axis=1, keepdims=True), hazards.weights[:, None]
        means = hazards.means(plain)
        shared = 2 * np.sum(means**2, axis=1, keepdims=True) - hazards.means(squares)
        own = squares * hazards.spread(weights) + hazards.spread(weights * shared)
        return (own[:, 0] - 2 * np.sum(plain * hazards.spread(weights * means), axis=1)) / self.unit

    @property
    def null_intercept(self) -> float:
        return 0.0

    def is_moderate(self, fitted: Array) -> bool:
        return bool(np.ptp(fitted / self.unit) < _MODERATE)

    def separating(self, X: Array) -> Indices | None:
        """No row's hazard may exceed that of the last event at which it was at risk."""
        sets, plain = self._sets, X / self.unit[:, None]
        event_blocks, first = np.unique(sets.blocks[sets.events], return_index=True)
        leaders = sets.events[first]
        leads = np.isin(np.arange(len(X)), leaders)
        place = np.searchsorted(event_blocks, sets.blocks) + leads
        rows = np.flatnonzero(place < len(leaders))
        tied = (self.response[rows, 1] == 1) & ~leads[rows]
        return glm.separating(plain[leaders[place[rows]]] - plain[rows], tied, X.shape[1])
