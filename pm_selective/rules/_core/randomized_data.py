"""What a rule gets to see under each randomization."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.events.query import Noise
from pm_selective.events.targets.covariance import corrected
from pm_selective.events.targets.refit import Refit
from pm_selective.randomization.noise import (
    GradientNoise,
    ResponseNoise,
    noise_ratio,
    standard_draw,
)
from pm_selective.rules._core.context import Context


@dataclass(frozen=True, eq=False)
class RandomizedData:
    """The rule minimises ``|y - Xb|²/2 - tilt'b`` plus its penalty, or looks at the `score`.

    A split's rows are centred anew and scaled up, so that their sums stand for all rows. ``y`` is
    the residual of the null fit, so that in every family the `score` is the likelihood's there.
    """

    context: Context
    X: Array
    y: Array
    linear_term: Array | float
    _noise: Noise | None

    @property
    def score(self) -> Array:
        """The noisy score, ``S + w``."""
        return self.X.T @ self.y + self.linear_term

    @property
    def rows(self) -> Indices | None:
        """The rows of a split; None if the rule sees all."""
        return None if self._noise is None else self._noise.seen_rows

    def noise(self, coefficients: Array | None = None) -> Noise | None:
        """The query's noise. That of a split depends on the rule's linear fit, by default none.

        It is then the gap between the gradients of the loss on the seen rows and on all.
        """
        context = self.context
        if self.rows is None:
            return self._noise
        seen, everywhere, columns = self.y, context.null_residual, context.columns[:0]
        if coefficients is not None:
            seen, everywhere = (
                seen - self.X @ coefficients,
                everywhere - context.span.matrix @ coefficients,
            )
            columns = context.columns[coefficients != 0]
        gap = -everywhere
        gap[self.rows] += seen * np.sqrt(context.design.n / len(seen))
        return self.noise_from(gap, context.sigma, columns, everywhere)

    def noise_from(
        self, gap: Array, spread: Array | float, columns: Indices, residual: Array
    ) -> Noise:
        """A split's noise from the ``gap`` on each row, whose response has this ``spread``.

        Where covariances come from the rows, the spread does too: it is the residual that the
        target will have, of the fit on ``columns``, or else the rule's own ``residual``.
        """
        assert self._noise is not None
        if self.context.covariance != "parametric":
            with suppress(ValueError):
                model = Refit.of(self.context.design, columns)
                residual = corrected(model.residual, model.leverage)
            # The floor keeps a row that happens to be fitted exactly from having no noise.
            spread = np.sqrt(residual**2 + 1e-4 * np.mean(residual**2))
        scale = self._noise.scale / self.context.sigma * spread
        return replace(self._noise, draw=gap / scale, scale=scale)


def randomize(context: Context, randomization: Any, purpose: int = 0) -> RandomizedData:
    """Draw the randomization from the look's stream for this purpose."""
    design, X, y = context.design, context.span.matrix, context.null_residual
    if randomization is None:
        return RandomizedData(context, X, y, 0.0, None)
    scale = noise_ratio(randomization.fraction) * context.sigma
    given = getattr(randomization, "draw", getattr(randomization, "rows", None))
    source = context.source(purpose) if given is None else ""

    if isinstance(randomization, ResponseNoise):
        if given is None:
            draw = context.rng(purpose).standard_normal(len(X))
        else:
            draw = design.per_row(given, "draw")
        return RandomizedData(
            context, X, y + scale * draw, 0.0, Noise(draw, scale, True, source=source)
        )

    if isinstance(randomization, GradientNoise):
        if given is None:
            draw = standard_draw(randomization.distribution, X.shape[1], context.rng(purpose))
        else:
            draw = design.per_column(given, "draw")[context.columns]
        scale *= float(np.sqrt(np.mean(context.span.norms**2))) if X.shape[1] else 1.0
        noise = Noise(draw, scale, False, randomization.distribution, source=source)
        return RandomizedData(context, X, y, scale * draw, noise)

    rows = randomization._seen_rows(design, context.rng(purpose))
    if not 2 <= len(rows) < design.n:
        raise ValueError(
            f"The split gives selection {len(rows)} of the {design.n} rows. It needs at least 2, "
            "and must leave some out: change fraction or rows."
        )
    share = len(rows) / design.n
    X, y = X[rows], y[rows]
    if design.intercept:
        X, y = X - X.mean(axis=0), y - y.mean()
    noise = Noise(
        np.empty(0), noise_ratio(share) * context.sigma, True, seen_rows=rows, source=source
    )
    return RandomizedData(context, X / np.sqrt(share), y / np.sqrt(share), 0.0, noise)
