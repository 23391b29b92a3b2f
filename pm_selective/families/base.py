"""What a family is: how it reads a response, and the likelihood that it gives it.

Rows carry the roots of their weights: the design's rows, the intercept's column `unit`, the
fitted values ``intercept * unit + X @ b`` and the rows' scores are all ``√w`` times the plain ones.
Sums over rows are then the weighted sums, and no rule needs to know of weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.errors import FROM_A_FIT, UnsupportedError, quoted
from pm_selective.numerics.clusters import left_out
from pm_selective.numerics.linear import Span
from pm_selective.numerics.solvers.information import DiagonalInformation, Information, by_row

SANDWICH_CURE = 'covariance="sandwich", randomization=pms.ResidualNoise(0.8)'
# The fits whose residuals can estimate sigma, with their descriptions.
SIGMA_FITS = {
    "full": "least squares on all columns",
    "lasso": "a cross-validated lasso",
    "held_out": "the selected fit on the held-out rows",
}


@dataclass(frozen=True)
class Sigma:
    """The errors' standard deviation. ``fit`` is a key of `SIGMA_FITS`, or None if it was given."""

    value: float
    fit: str | None = None
    degrees_of_freedom: float = np.inf

    @property
    def source(self) -> str:
        """The word "given", or a phrase that says how the value was estimated."""
        if self.fit is None:
            return "given"
        freedom = f"{self.degrees_of_freedom:.0f} degrees of freedom"
        return f"the residuals of {SIGMA_FITS[self.fit]}, {freedom}"


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response, given a linear predictor.

    Code outside this folder never asks which family it has. It asks the family to do or to refuse
    something, and the defaults here are those of a loss that claims nothing.

    Attributes
    ----------
    name
        The name that the user gives, and that files store.
    reads
        The form of the response: "numbers", "classes" or "times" (see `data.response`).
    pymc
        The names of the PyMC distributions that model such a response.
    loss_name
        What plots call one row's loss.
    ratio_of
        What a coefficient's exponential is a ratio of; empty if it is of nothing.
    separated
        What a column tells apart if its coefficient is infinite.
    refitted_as
        What the fit on some columns is, if it is not the ordinary one.
    """

    name: ClassVar[str]
    reads: ClassVar[str] = "numbers"
    pymc: ClassVar[tuple[str, ...]] = ()
    loss_name: ClassVar[str] = "deviance"
    ratio_of: ClassVar[str] = ""
    separated: ClassVar[str] = "the responses"
    refitted_as: ClassVar[str] = ""

    def __str__(self) -> str:
        return self.name

    def encode(self, column: Array | pd.Categorical) -> tuple[Array, Hashable]:
        """Return a complete column as a new array of floats, and of two classes the label of 1."""
        if isinstance(column, pd.Categorical):
            raise ValueError(
                f"y holds text or categories ({quoted(column.categories.tolist(), 3)}), and "
                f'family="{self}" needs numbers. Convert it, or pass family="binomial" for two '
                "classes."
            )
        lowest, highest = column.min(), column.max()
        if highest - lowest <= 4 * np.finfo(float).eps * abs(highest):
            raise ValueError(
                f"y is constant: every value is {highest:g}, so there is nothing to explain. Check "
                "that it is the right column, and the right rows."
            )
        return np.array(column), None

    def encode_means(self, column: Array | pd.Categorical, counts: Array) -> tuple[Array, Hashable]:
        """Encode a column whose rows have weights, and so may be means of that many responses."""
        return self.encode(column)

    def events(self, observed: Array) -> int | None:
        """Count the events, which bound what the rows can tell; None if there are no such."""
        return None

    def decode(self, response: Array) -> np.ndarray:
        """Return a response in the type that other libraries' estimators expect of it."""
        return response if np.any(response % 1) else response.astype(np.int64)

    def without_offset(self, response: Array, offset: Array | None) -> tuple[Array, Array | None]:
        """Return the response and its offset, with the offset folded in where that is possible."""
        return response, offset

    def intercept(self, asked: bool) -> bool | None:
        """Say whether the model has an intercept; None if the likelihood absorbs any constant."""
        return asked

    def noise_level(self, given: float | None, estimate: Callable[[], Sigma]) -> Sigma | None:
        """Return the errors' standard deviation, or None if the mean determines the variance."""
        if given is not None:
            raise ValueError(f"sigma has no meaning for the {self} family. Leave it out.")
        return None

    @abstractmethod
    def likelihood_class(self) -> type["Likelihood"]:
        """Return the kind of likelihood that the family gives a response."""

    def bind(
        self,
        response: Array,
        intercept: bool,
        weights: Array | None = None,
        offset: Array | None = None,
    ) -> "Likelihood":
        """Return the likelihood of this encoded response."""
        return self.likelihood_class()(self, response, intercept, weights, offset)

    @property
    def dispersion(self) -> float:
        """The factor on the information that gives the scores' covariance, but for ``sigma²``."""
        return 1.0

    @property
    def dispersion_freedom(self) -> float:
        """The degrees of freedom of the `dispersion`; infinite if it is known."""
        return np.inf

    @property
    def description(self) -> str:
        """The family's name, with any parameter."""
        return self.name

    @property
    def caveat(self) -> str | None:
        """Why the family makes a guarantee asymptotic, as a phrase that follows "because"."""
        return f"the {self} fit is only approximately normal"

    def unfitted(self) -> Self:
        """Return the family as it was before `estimated` found its spread."""
        return self

    def mean(self, eta: Array) -> Array:
        """Return what a linear predictor predicts: the response's mean, or a relative hazard."""
        return eta

    def estimated(self, likelihood: "Likelihood", X: Array, fitted: Array) -> Self:
        """Return the family with the spread that an unpenalized fit on ``X`` shows.

        A family that has no parameter of spread returns itself.
        """
        return self

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        """Return quantiles of the average of ``counts`` responses with this mean, at sigma = 1."""
        raise UnsupportedError(
            f"{self} responses cannot be simulated from a mean. Simulate data of your own, and "
            "call the rule on each set."
        )

    def check_mean(self, mean: Array) -> None:  # noqa: B027
        """Refuse a mean that no response of the family has."""

    def placeholder(self, n: int, rng: np.random.Generator) -> Array:
        """Return any valid response, on which to try the other arguments."""
        return (rng.permutation(n) % 2).astype(float)

    def strata(self, response: Array) -> Indices | None:
        """Label the kinds of row of which each fold needs its share; None if all are alike."""
        return None

    def fold_problem(self, response: Array, train: Indices, test: Indices | None) -> str | None:
        """Say why this fold cannot be used, with the cure. ``test`` is None for single rows."""
        return None

    def check_trials(self) -> None:
        """Refuse the argument ``trials``, unless the response counts successes."""
        raise ValueError(
            f'trials needs family="binomial", and this is {self}. For counts with an exposure, '
            "pass its logarithm as offset."
        )

    def require_least_squares(self, rule: str) -> None:
        """Refuse a rule that supports least squares alone."""
        raise UnsupportedError(
            f'{rule} supports only family="gaussian", got {self.name!r}. Use lasso, screen or '
            f"holdout. {FROM_A_FIT}"
        )

    def require_row_distribution(self, refusal: str) -> None:  # noqa: B027
        """Raise this refusal unless each row has a distribution, with a mean and a loss."""

    def carving_problem(self, covariance: str) -> str | None:
        """Say why a split of the rows cannot be taken for normal noise, or return None."""
        return None

    def offset_doubt(self, likelihood: "Likelihood") -> str | None:
        """Say why the offset is probably not what was meant, or return None."""
        return None

    def counted(self, weights: Array | None) -> Array | None:
        """Return the weights if they count as rows, or None if an estimated scale absorbs them."""
        return weights

    def overdispersion_cure(self, trials: Array | None) -> str | None:
        """Advise on responses that vary more than the family allows; None if they cannot."""
        return None


@dataclass(frozen=True, eq=False)
class RowScores:
    """The score of some columns as a sum of independent parts, one a row: ``A X``, (n, k)."""

    residual: Array

    is_diagonal: ClassVar[bool] = True
    """Whether a row's part depends on that row alone."""

    def influence(self, X: Array) -> Array:
        """Return each row's part in the scores of the columns ``X``, which is ``A X``."""
        return self.residual[:, None] * X

    def covariation(self, influence: Array) -> Array:
        """Return ``A' influence``, which is a statistic's covariance with the rows' scores."""
        return self.residual[:, None] * influence


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A family, bound to a response with its weights and offset, at a dispersion of 1.

    The argument ``fitted`` has the shape (n,). For `deviance` and `score` it may be (n, k).
    """

    family: Family
    response: Array
    intercept: bool
    weights: Array | None = None
    offset: Array | None = None

    is_quadratic: ClassVar[bool] = False
    """Whether the loss is a sum of squares, so that a fit is linear in the response."""

    @abstractmethod
    def deviance(self, fitted: Array) -> Array:
        """Return twice the loss, dealt out to the rows. A row's part may depend on other rows."""

    @abstractmethod
    def score(self, fitted: Array) -> Array:
        """The log likelihood's derivative in each fitted value: usually the residual."""

    @abstractmethod
    def information(self, fitted: Array) -> Information:
        """The covariance of `score`."""

    def curvature(self, fitted: Array) -> Information:
        """Return minus the derivative of `score`."""
        return self.information(fitted)

    def information_slope(self, fitted: Array, X: Array) -> Array:
        """The derivative in each fitted value of the trace of ``X'WX``, for the `information`."""
        return np.zeros(len(fitted))

    def bread(self, fitted: Array) -> Information:
        """Return the curvature through which estimates respond to the score.

        A sandwich is this matrix's inverse on both sides of the score's covariance. Only for a
        true likelihood is it, on average, the `information`.
        """
        return self.curvature(fitted)

    def left_out(
        self, residual: Array, bread: Information, span: Span, clusters: Indices | None
    ) -> Array:
        """Return a fit's residuals as if each row (HC3) or each cluster (CR3) had been left out.

        ``span`` holds the fit's centred columns times the root of its ``bread``.
        """
        if clusters is None:
            spare = 1.0 - self.leverage(bread, span)
            return np.divide(residual, spare, out=np.zeros(len(spare)), where=spare > 1e-8)
        basis = span.basis if span.matrix.size else span.matrix
        if bread.constant is not None:
            own = bread.root_times(bread.constant)
            basis = np.column_stack([basis, own / np.linalg.norm(own)])
        return bread.colour(left_out(bread.whiten(residual), basis, clusters))

    def leverage(self, bread: Information, span: Span) -> Array:
        """Return each row's weight in its own fitted value; the arguments are as in `left_out`."""
        own = bread.intercept_weights() * bread.times(self.unit)
        return own + np.sum(span.basis**2, axis=1) if span.matrix.size else own

    def row_scores(
        self, fitted: Array, residual: Array, span: Span, clusters: Indices | None
    ) -> RowScores:
        """Return the rows' parts in a score, for a sandwich with these corrected residuals."""
        return RowScores(residual)

    def scores_on(self, rows: Indices, scores: Array, fitted: Array | None) -> Array:
        """Return the ``scores`` that these rows would have, at the same fit, without the others."""
        return scores[rows]

    def rough_score(self, explained: Array) -> Array:
        """Return the rows' scores after a least-squares fit has ``explained`` part of them."""
        return self.null_score - explained

    @property
    def has_equal_variances(self) -> bool:
        """Whether the null fit gives the rows independent scores of one variance."""
        return self.offset is None

    @property
    def noise_shape(self) -> Information | None:
        """The covariance that normal noise on the rows should have; None for the identity."""
        return None

    def mean(self, fitted: Array) -> Array:
        """The response's mean; where it has none, the linear predictor."""
        return self.predictor(fitted)

    @property
    @abstractmethod
    def null_intercept(self) -> float:
        """The intercept of the null fit: 0 if there is none, infinite if no fit exists."""

    def is_moderate(self, fitted: Array) -> bool:
        """Whether a fit is so far from the edge that the columns cannot separate the response."""
        return True

    def one_column_separates(self, X: Array) -> bool:
        """Tell cheaply whether some column separates on its own. False proves nothing."""
        return False

    def separating(self, X: Array) -> Indices | None:
        """The columns that make the unpenalized fit infinite, or None."""
        return None

    @cached_property
    def unit(self) -> Array:
        """The roots of the weights."""
        return np.ones(len(self.response)) if self.weights is None else np.sqrt(self.weights)

    @property
    def constant(self) -> Array | None:
        """The intercept's column; None without an intercept."""
        return self.unit if self.intercept else None

    @property
    def total_weight(self) -> float:
        """The sum of the weights, which turns a mean loss into a sum."""
        return float(len(self.response) if self.weights is None else self.weights.sum())

    @property
    def null_fitted(self) -> Array:
        """The fit without columns."""
        return self.null_intercept * self.unit

    @cached_property
    def null_score(self) -> Array:
        """The `score` at the fit without columns."""
        return self.score(self.null_fitted)

    @property
    def null_variance(self) -> float:
        """The mean variance of a row's score at the fit without columns."""
        return float(np.average(self.information(self.null_fitted).diagonal, weights=self.weights))

    def predictor(self, fitted: Array) -> Array:
        """The linear predictor, with the offset."""
        plain = fitted if self.weights is None else fitted / by_row(self.unit, fitted)
        return plain if self.offset is None else plain + by_row(self.offset, fitted)

    def centred(self, X: Array) -> tuple[Array, Array]:
        """Return ``X`` less its weighted means, if there is an intercept, and those means."""
        return DiagonalInformation(np.ones(len(X)), self.constant).centred(X)

    def on(self, rows: Indices) -> Self:
        """The likelihood of some of the rows."""
        weights, offset = (None if v is None else v[rows] for v in (self.weights, self.offset))
        return replace(self, response=self.response[rows], weights=weights, offset=offset)
