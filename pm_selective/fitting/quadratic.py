"""How much the columns' scores vary, as far as that is known before any selection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import check_positive
from pm_selective.events.record import Record
from pm_selective.events.targets.refit import Refit
from pm_selective.fitting.pilot import pilot_fit, score_root
from pm_selective.fitting.sigma import estimate_sigma
from pm_selective.numerics.linear import Span


@dataclass(frozen=True, eq=False)
class Scores:
    """The scale of a rule's penalties, thresholds and noise.

    Attributes
    ----------
    columns
        The positions in the design of the columns that the rule may choose from, in ascending
        order. The rule works with positions among these.
    sigma
        The noise level; outside the Gaussian family, the response's under the null fit.
    """

    design: Design
    columns: Indices
    sigma: float
    sigma_source: str
    covariance: str

    @cached_property
    def span(self) -> Span:
        """The columns that the rule may choose from."""
        whole = len(self.columns) == len(self.design.names)
        return self.design.span if whole else Span(self.design.X[:, self.columns])

    @property
    def has_equal_variances(self) -> bool:
        """Whether the null model gives the rows independent scores, all of variance ``sigma²``."""
        family = self.design.family
        return family.is_linear or (self.design.offset is None and not family.has_times)

    @property
    def dispersion(self) -> float:
        """What multiplies the likelihood's information to give the scores' covariance."""
        return self.sigma**2 if self.design.family.is_linear else self.design.family.dispersion

    @cached_property
    def _pilot(self) -> Refit:
        return pilot_fit(self.design)[1]

    @property
    def residuals(self) -> Array:
        """Of a fit that precedes selection, with each row or cluster left out."""
        residuals = self._pilot.left_out
        if not residuals @ residuals > 1e-20 * (self.design.y @ self.design.y):
            raise ValueError(
                "There are no residuals: the features fit the response exactly. Remove the "
                "columns that the response was computed from."
            )
        return residuals

    @cached_property
    def _score_root(self) -> tuple[float, Span]:
        """A factor and a matrix, whose product's cross-products are the scores' covariance."""
        design, X = self.design, self.span.matrix
        weighted = design.weights is not None and self.covariance != "parametric"
        if X.size and (design.clusters is not None or weighted):
            return 1.0, score_root(self._pilot, X)
        if self.has_equal_variances:
            return self.sigma, self.span
        information = design.likelihood.information(design.likelihood.null_fitted)
        return self.dispersion**0.5, Span(information.root_times(information.centred(X)[0]))

    @property
    def score_errors(self) -> Array:
        """The standard deviation of each column's score."""
        factor, root = self._score_root
        return factor * root.norms

    @property
    def expected_max_score(self) -> float:
        """The expected largest absolute score of pure noise."""
        factor, root = self._score_root
        return factor * root.expected_max_score if len(self.columns) else 0.0

    @property
    def spread(self) -> float:
        """The ``sigma`` with which independent rows would give the scores their mean variance."""
        factor, root = self._score_root
        if root is self.span or not len(self.columns):
            return self.sigma
        return factor * float(np.linalg.norm(root.norms) / np.linalg.norm(self.span.norms))


def noise_level(design: Design, sigma: float | None, earlier: Record | None) -> tuple[float, str]:
    """`Scores.sigma`, and where it comes from."""
    if not design.family.is_linear:
        if sigma is not None:
            raise ValueError(f"sigma has no meaning for the {design.family} family. Leave it out.")
        variance = design.family.dispersion * design.likelihood.null_variance
        return float(np.sqrt(variance)), "the null fit"
    if sigma is not None:
        return check_positive("sigma", sigma, cure="Leave it out to have it estimated."), "given"
    if earlier is not None and earlier.sigma is not None:
        return earlier.sigma, earlier.sigma_source
    return estimate_sigma(design)
