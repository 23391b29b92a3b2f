"""What the lasso on a model's own likelihood leaves behind: one refit, and no model."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.fit_design import FitDesign
from pm_selective.errors import UnsupportedError
from pm_selective.events.conditioning import Conditioning, Estimand
from pm_selective.events.event import Event
from pm_selective.events.query import Query
from pm_selective.events.query_event import QueryEvent
from pm_selective.events.targets.target import Target
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise

_ONLY_SELECTED = (
    'A selection from a model holds one fit, so its targets are "selected" and contrasts of the '
    "selected coefficients. For another, fit the full model, and select from "
    "pms.Estimates.from_posterior."
)


@dataclass(frozen=True, eq=False)
class RefitDesign(FitDesign):
    """Least squares on the selected columns gives a model's refit. The other columns are 0."""

    stands_for = "a model's estimates"

    def require_fit(self, columns: Indices) -> None:
        """Refuse a fit on other columns than the selected ones."""
        if not np.array_equal(np.sort(columns), np.flatnonzero(self.span.norms)):
            raise UnsupportedError(_ONLY_SELECTED)

    def _need_rows(self, what: str) -> NoReturn:
        raise UnsupportedError(
            f"{what} needs the rows of the data, and a selection from a model does not keep them. "
            "Take them from your own data, such as X[selection.selected]."
        )


class VariablesLaw(NamedTuple):
    """The bounded variables are ``N(centre + slope @ (β - estimate), cov)`` before truncation."""

    centre: Array
    slope: Array
    cov: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, cut: TruncatedGaussian) -> "VariablesLaw":
        """Return their law in a table's event, which also holds the unselected scores."""
        centre, slope = cut.centre + cut.slope @ cut.offset, cut.slope @ cut.gain
        return cls(centre, slope, cut.marginal_cov, cut.lower, cut.upper)

    @classmethod
    def given_subgradient(
        cls, query: Query, noise: Noise, score: Array, root: Array, slope: Array
    ) -> "VariablesLaw":
        """Return their law if the selected model is true, with only the subgradient held.

        At the refit the candidates have this ``score``, whose covariance is ``root' root``, and
        whose mean moves with the coefficients by ``slope``.
        """
        total = root.T @ root + noise.scale**2 * np.eye(len(score))
        weighted = np.linalg.solve(total, query.directions).T
        cov, (value, lower, upper) = np.linalg.inv(weighted @ query.directions), query.variables
        centre, keep = value - cov @ weighted @ (noise.values + score), np.isfinite(lower)
        parts = centre[keep], (cov @ weighted @ slope)[keep], cov[np.ix_(keep, keep)]
        return cls(*parts, lower[keep], upper[keep])


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelConditioning(Conditioning):
    """The outcome of one lasso on a likelihood, with what `adjust` needs to know that again.

    Attributes
    ----------
    variables
        The name of each variable of coefficients, and its number of entries.
    estimate, std_error, log_likelihood
        Those of the refit. The standard errors are the curvature's, whatever the table's are.
    slope
        How the query's score moves with the estimates, if the model is true.
    nuisance
        The refit's other variables, unconstrained.
    is_robust
        Whether the table has a sandwich covariance.
    given_subgradient
        The law of the variables for a posterior, if there is noise and the subgradient is held.
    """

    variables: dict[str, int]
    estimate: Array
    std_error: Array
    log_likelihood: float
    slope: Array
    nuisance: dict[str, Array]
    is_robust: bool
    given_subgradient: VariablesLaw | None = None

    def event(self, estimand: Estimand) -> Event:
        if estimand.name not in (None, "selected"):
            raise UnsupportedError(_ONLY_SELECTED)
        return super().event(estimand)

    def under_model(self, names: tuple[Hashable, ...], cov: Array) -> TruncatedGaussian:
        """Return the event if the model is true, and gives the estimates this covariance."""
        query = replace(self.queries[0], loadings=Span(self.slope.T))
        return QueryEvent(Target(names, self.estimate, cov, cov), (query,)).truncated_gaussian()

    def require_joinable(self, joiner: str) -> NoReturn:
        raise UnsupportedError(
            f"A selection from a model cannot be followed by another, or joined with one, as "
            f"{joiner} would do. Select in stages from pms.Estimates.from_posterior."
        )
