"""Marginal screening."""

from contextlib import suppress
from typing import Any

import numpy as np

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.families.base import Family
from pm_selective.fitting.refit import Refit, unaliased
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.numerics.solvers.lasso import solve_lasso
from pm_selective.randomization.choice import Auto, RandomizationArgument
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.context import begin
from pm_selective.rules._core.randomized_data import RandomizedData, randomize
from pm_selective.rules._core.thresholding import Cutoff, the_one_given
from pm_selective.selection import Selection


@explains_keywords
def screen(
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    threshold: float | None = None,
    top: int | None = None,
    fdr: float | None = None,
    family: str | Family = "gaussian",
    sample_weight: RowValues = None,
    offset: RowValues = None,
    trials: RowValues = None,
    clusters: RowValues = None,
    keep: Any = None,
    absorb: Any = None,
    randomization: RandomizationArgument = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select the features that are most associated with the response, each taken on its own.

    Column j has ``z = (x_j'y + w_j) / (σ|x_j|)``, with ``w`` from the randomization. Pass one of
    ``threshold``, ``top`` and ``fdr``. The default target is the joint fit on what was kept.

    Parameters
    ----------
    X, y, data
        As in `lasso`.
    threshold
        Keep the columns with ``|z|`` above it. The noise is not counted in z's denominator.
    top
        Keep this many, with the largest ``|z|``; with ``after``, at most this many.
    fdr
        Keep what Benjamini-Hochberg rejects at this rate. Its p-values allow for the noise.
    family
        As in `lasso`. Outside the Gaussian family, z is the score statistic at the null fit.
    sample_weight, offset, trials, clusters, keep, absorb
        As in `lasso`.
    randomization
        As in `lasso`. "auto" is ``ResponseNoise(0.8)`` for Gaussian data with independent columns,
        and otherwise, as when p ≥ n, ``GradientNoise(0.8)``.
    sigma, covariance, intercept, standardize, missing, after, random_seed
        As in `lasso`.

    Returns
    -------
    Selection

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = screen(X, y, top=3, random_seed=1).summary()
    """
    X, y = with_data(X, y, data)
    arguments = {"threshold": threshold, "top": top, "fdr": fdr}
    kind = the_one_given(**arguments)
    context = begin(
        X,
        y,
        Auto(needs_full_rank=True),
        family=family,
        sample_weight=sample_weight,
        offset=offset,
        trials=trials,
        clusters=clusters,
        keep=keep,
        absorb=absorb,
        randomization=randomization,
        sigma=sigma,
        covariance=covariance,
        intercept=intercept,
        standardize=standardize,
        missing=missing,
        after=after,
        random_seed=random_seed,
    )
    cutoff = Cutoff.checked(
        kind, arguments[kind], len(context.design.names) - len(context.design.keep)
    )
    randomized = randomize(context)
    noise, names = randomized.drawn, [context.design.names[j] for j in context.columns]
    errors = context.quadratic.score_errors if top is None else _untied(randomized, top)
    ranking = cutoff.apply(randomized.seen.score, errors, _noise_errors(randomized), names)
    if randomized.rows is not None:
        noise = _split_noise(randomized, context.columns[ranking.selected])
    query = ranking.query(context.span, noise, loose=True)
    return context.finish(
        "screen",
        arguments,
        [query],
        ranking.selected,
        ranking.signs,
        signed=True,
        shown=(kind,),
    )


def _untied(randomized: RandomizedData, top: int) -> Array:
    """The scores' errors; if one column has several names at the last place, the first wins."""
    context, errors = randomized.context, randomized.context.quadratic.score_errors.copy()
    if top < len(errors):
        sizes = np.abs(randomized.seen.score) / errors
        tied = np.flatnonzero(np.isclose(sizes, np.partition(sizes, -top)[-top], 1e-11, 0))
        if len(tied) > 1 and Span(context.span.matrix[:, tied]).rank == 1:
            errors[tied] *= 1 + 1e-9 * np.arange(len(tied))
    return errors


def _noise_errors(randomized: RandomizedData) -> Array | float:
    """The standard deviation of the noise in each column's score."""
    context, noise = randomized.context, randomized.drawn
    if noise is None or not noise.on_rows:
        return 0.0 if noise is None else noise.scale
    if noise.seen_rows is not None:
        return noise.scale * context.quadratic.score_errors
    if noise.is_isotropic:
        return noise.scale * context.span.norms
    return column_norms(noise.reach(context.span.matrix))


def _split_noise(randomized: RandomizedData, selected: Indices) -> Noise:
    """The gap between the scores on the seen rows and on all, less the signal's share of it.

    Given the split that share is a fixed shift, and not noise. Screening has no fit of its own to
    estimate it by, so this takes the columns that a lasso finds, whether or not they were kept.
    """
    context, information, fitted = randomized.context, None, None
    design, residual = context.design, context.baseline.score
    columns, X = context.baseline.candidates(design, np.arange(len(design.names)))
    unit = Span(X / column_norms(X))
    penalties = np.full(len(columns), context.quadratic.spread * unit.expected_max_score)
    coefficients = solve_lasso(unit.matrix, unit.matrix.T @ residual, penalties, 1e-6).coefficients
    residual = design.likelihood.rough_score(unit.matrix @ coefficients + (design.y - residual))
    with suppress(ValueError):  # where those columns have no unpenalized fit, use the lasso's
        model = Refit.of(design, unaliased(design, design.with_kept(columns[coefficients != 0])))
        residual, information, fitted = model.residual, model.information, model.fitted
    return randomized.split_noise(residual, selected, information, fitted=fitted)
