"""What a rule gets to see under its randomization."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.families.base import Likelihood
from pm_selective.fitting.quadratic import Quadratic
from pm_selective.fitting.refit import Refit, unaliased
from pm_selective.numerics.solvers import glm
from pm_selective.numerics.solvers.information import Information
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.noise import Noise
from pm_selective.randomization.split import split_gap
from pm_selective.rules._core.context import Context


@dataclass(frozen=True, eq=False)
class RandomizedData:
    """The problem that a rule sees, and the noise that was ``drawn`` for it.

    The rows' scores in ``seen`` are those at the null fit, so that in every family its score is the
    likelihood's there. The noise of a split is yet to get its draw and its shape, from
    `split_noise`.
    """

    context: Context
    seen: Quadratic
    drawn: Noise | None

    @property
    def rows(self) -> Indices | None:
        """The rows of a split; None if the rule sees all."""
        return None if self.drawn is None else self.drawn.seen_rows

    @cached_property
    def kept(self) -> Array:
        """The kept columns on all rows, less any that the seen rows cannot determine."""
        baseline = self.context.baseline
        if self.rows is None:
            return baseline.X
        return baseline.X[:, np.isin(baseline.columns, baseline.on(self.rows).columns)]

    def intercept(self, coefficients: Array) -> float:
        """Return the least-squares intercept on what the rule sees, beside these coefficients."""
        likelihood = self.context.design.likelihood
        if not likelihood.intercept:
            return 0.0
        rest = self.context.span.matrix @ -coefficients
        if self.rows is not None:
            likelihood, rest = likelihood.on(self.rows), rest[self.rows]
        else:
            rest += self.seen.y
        return float(likelihood.null_intercept + likelihood.unit @ rest / likelihood.total_weight)

    def noise(self, coefficients: Array | None = None) -> Noise | None:
        """The query's noise. That of a split depends on the rule's linear fit, by default none."""
        context = self.context
        if self.rows is None:
            return self.drawn
        if coefficients is None:
            return self.split_noise(context.quadratic.y, context.columns[:0])
        residual = context.quadratic.y - context.span.matrix @ coefficients
        return self.split_noise(residual, context.columns[coefficients != 0])

    def split_noise(
        self,
        scores: Array,
        columns: Indices,
        information: Information | None = None,
        *,
        fitted: Array | None = None,
        own_intercept: bool = True,
    ) -> Noise:
        """A split as noise, from the rows' ``scores`` at a fit, ``fitted``, on these ``columns``.

        Its scale follows the spread of each row's score: by the ``information``, or else that at
        the null fit. Where covariances come from the rows, it is the residual that the target will
        have, of the unpenalized fit on ``columns``.
        """
        assert self.rows is not None
        gap = split_gap(self.context.design, self.rows, scores, fitted, own_intercept=own_intercept)
        columns = self.context.design.with_kept(columns)
        return self._shaped(scores, columns, information).with_values(gap)

    def _shaped(self, scores: Array, columns: Indices, information: Information | None) -> Noise:
        """The split's noise with the covariance of the rows' scores, times γ²."""
        context, design, noise = self.context, self.context.design, self.drawn
        assert noise is not None
        if context.covariance != "parametric":
            with suppress(ValueError):
                scores = Refit.of(design, unaliased(design, columns)).left_out
            # The floor keeps a row that happens to be fitted exactly from having no noise.
            return noise.shaped_like(scores, design.clusters, 1e-2 * np.sqrt(np.mean(scores**2)))
        if design.likelihood.is_quadratic or (
            information is None and context.baseline.has_equal_variances
        ):
            return replace(noise, scale=noise.scale * context.sigma)
        information = information or context.baseline.information
        return noise.shaped_by(information, context.dispersion)


def randomize(context: Context, instead: Randomization | None = None) -> RandomizedData:
    """Draw the context's randomization, or another ``instead``, and apply it to its problem."""
    randomization = instead or context.randomization
    return RandomizedData(context, *randomization._apply(context.quadratic, context.streams))


@dataclass(frozen=True, eq=False)
class Perturbed:
    """A likelihood with noise added to each row's score, as if to its response."""

    likelihood: Likelihood
    noise: Array | float

    def deviance(self, fitted: Array) -> Array:
        return self.likelihood.deviance(fitted) - 2 * self.noise * fitted

    def score(self, fitted: Array) -> Array:
        return self.likelihood.score(fitted) + self.noise

    def __getattr__(self, name: str) -> Any:
        return getattr(self.likelihood, name)


@dataclass(frozen=True, eq=False)
class SeenLoss:
    """The ``likelihood`` of the seen ``rows``, which have this ``share`` of the total weight.

    ``loss`` is that likelihood with any noise on the rows.
    """

    likelihood: Likelihood
    loss: glm.Loss
    rows: Indices | slice = field(default_factory=lambda: slice(None))
    share: float = 1.0

    @classmethod
    def of(cls, randomized: RandomizedData) -> "SeenLoss":
        """Return the loss that the rule sees, which leaves out any noise on the score."""
        rows, noise = randomized.rows, randomized.drawn
        whole = randomized.context.design.likelihood
        if rows is None:
            return cls(whole, Perturbed(whole, noise.values) if noise and noise.on_rows else whole)
        seen = whole.on(rows)
        if not np.ptp(seen.response, axis=0).any():
            raise ValueError(
                f"y has a single value in the {len(rows)} rows that the split gives to selection. "
                'Raise the fraction, or for two classes pass strata="response" to the Split.'
            )
        return cls(seen, seen, rows, seen.total_weight / whole.total_weight)
