"""SLOPE, the sorted l1 penalty."""

from typing import Any

import numpy as np
from scipy import linalg, special

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.errors import UnsupportedError, check_choice, check_positive
from pm_selective.events.query import Bounded, Query, Slack
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.numerics.solvers.sorted_l1 import NoUniquePattern, require_solver, solve_slope
from pm_selective.randomization.choice import UNRANDOMIZED, Auto, RandomizationArgument
from pm_selective.rules._core.context import Context, begin
from pm_selective.rules._core.lasso_problem import LassoProblem
from pm_selective.rules._core.randomized_data import RandomizedData, randomize
from pm_selective.rules.lasso.rule import default_ridge
from pm_selective.selection import Selection

_THEORY_FDR = 0.1


@explains_keywords
def slope(
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    penalty: Any = "theory",
    ridge: float | None = None,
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
    """Select features with SLOPE, which penalizes the largest coefficients most.

    Minimises ``|y - Xb|²/(2n) + Σ penalty_j |b|_(j) + ridge·|b|²/2 - w'b/n``, where ``|b|_(j)`` is
    the j-th largest size and ``w`` comes from the randomization. Inference conditions on the signs,
    the clusters of equal size, their order, and the subgradient. Needs the extra ``slope``.

    Parameters
    ----------
    X, y, data
        As in `lasso`.
    penalty
        "theory": the Benjamini-Hochberg weights at 0.1, ``σ·Φ⁻¹(1 - 0.1·j/(2p))/√n`` for
        standardized columns. A number: weights of that shape, of which it is the largest. Or the
        weights themselves, one a column and never increasing; equal ones give the lasso.
    ridge
        As in `lasso`.
    family
        Only "gaussian".
    sample_weight, offset, trials, clusters, keep, absorb
        As in `lasso`.
    randomization
        As in `lasso`, but None supports only equal weights, and so do `ResponseNoise` and `Split`
        with a ridge on dependent columns.
    sigma, covariance, intercept, standardize, missing, after, random_seed
        As in `lasso`. With ``after``, as many of the first weights are used as columns are left.

    Returns
    -------
    Selection
        Its ``penalty`` holds the weights.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = slope(X, y, random_seed=1).summary()
    """
    X, y = with_data(X, y, data)
    require_solver()
    family_of(family).require_least_squares("slope")
    if ridge is not None:
        check_positive("ridge", ridge, zero=True, cure="Leave it out for none.")
    context = begin(
        X,
        y,
        Auto(needs_full_rank=bool(ridge)),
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
    if not (isinstance(penalty, str) or np.isscalar(penalty)):
        penalty = _checked_sequence(context, penalty)
    arguments, weights = {"penalty": penalty, "ridge": ridge}, _weights(context, penalty)
    n = context.design.total_weight
    if ridge is None:
        ridge = default_ridge(context)
    randomized = randomize(context)
    if np.all(weights == weights[:1]):
        query, coefficients = _as_lasso(randomized, n * weights, n * ridge)
    else:
        _require_held_subgradient(context, ridge)
        query, coefficients = _as_slope(randomized, n * weights, n * ridge)
    active = np.flatnonzero(coefficients)
    return context.finish(
        "slope",
        arguments,
        [query],
        active,
        np.sign(coefficients[active]),
        signed=True,
        penalty=weights,
        ridge=float(ridge),
    )


def _checked_sequence(context: Context, penalty: Any) -> Array:
    design = context.design
    size = len(design.names if design.columns is None else design.columns.expanded)
    try:
        weights = np.array(penalty, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape not in (
        (size,),
        (len(design.names),),
        (len(design.names) - len(design.keep),),
    ):
        raise ValueError(
            f'penalty must be "theory", a number, or a sequence of {size} weights, one for each '
            f"column; got {penalty!r:.60}."
        )
    if not (np.all(np.isfinite(weights)) and weights[0] > 0 and weights[-1] >= 0):
        raise ValueError("The weights in penalty must be finite and 0 or more, the first above 0.")
    if np.any(np.diff(weights) > 0):
        raise ValueError(
            "The weights in penalty must not increase: the first is for the largest coefficient, "
            "not for the first column. Sort them from large to small."
        )
    return weights


def _weights(context: Context, penalty: Any) -> Array:
    size = len(context.columns)
    if isinstance(penalty, np.ndarray):
        return penalty[:size]
    shape = -special.ndtri(_THEORY_FDR * np.arange(1, size + 1) / (2 * max(size, 1)))
    if not isinstance(penalty, str):
        largest = check_positive("penalty", penalty, cure='Pass a number, weights, or "theory".')
        return largest * (shape / shape[:1])
    check_choice("penalty", penalty, ("theory",))
    length = np.sqrt(np.sum(context.span.norms**2) / max(size, 1))
    return context.quadratic.spread * length * shape / context.design.total_weight


def _require_held_subgradient(context: Context, ridge: float) -> None:
    """A subgradient that moves must stay in a set with exponentially many faces, not in a box."""
    randomization = context.randomization
    if randomization is UNRANDOMIZED:
        raise UnsupportedError(
            "slope needs a randomization: without noise, its event has too many constraints to "
            'state. Leave randomization at "auto", or use lasso, which supports None.'
        )
    if ridge and not randomization._on_score and not context.span.has_full_rank:
        raise UnsupportedError(
            f"With a ridge on dependent columns, as when p ≥ n, slope cannot use {randomization}. "
            "Use GradientNoise, or leave the ridge out."
        )


def _as_lasso(randomized: RandomizedData, weights: Array, ridge: float) -> tuple[Query, Array]:
    """With equal weights there are no clusters, and the order need not be conditioned on."""
    problem = LassoProblem(weights, ridge, np.zeros(len(weights), dtype=bool))
    solution, _, query = problem.select(randomized, held=True)
    return query, solution.coefficients


def _as_slope(randomized: RandomizedData, weights: Array, ridge: float) -> tuple[Query, Array]:
    """The optimality conditions; the variables are the gaps between the clusters' sizes."""
    try:
        steps, gaps, subgradient = solve_slope(
            randomized.seen.X, randomized.seen.y, randomized.seen.linear_term, weights, ridge
        )
    except NoUniquePattern:
        raise ValueError(
            "SLOPE has no unique solution that can be verified: the columns are collinear, or "
            "nearly so. Remove the redundant ones, raise the penalty, or pass a positive ridge."
        ) from None
    span, coefficients = randomized.context.span, steps @ gaps
    preimage = span.matrix @ steps
    directions = span.matrix.T @ preimage + ridge * steps
    variables = Bounded(gaps, np.zeros(len(gaps)), np.full(len(gaps), np.inf))
    # The event holds the whole subgradient where it is, up to rounding.
    others = _other_entries(directions, np.flatnonzero(coefficients))
    value, rounding = subgradient[others], 1e-8 * weights[0]
    slack = Slack(others, value, value - rounding, value + rounding)
    noise = randomized.noise(coefficients)
    query = Query(span, directions, variables, noise, slack, None if ridge else preimage)
    return query, coefficients


def _other_entries(directions: Array, active: Indices) -> Indices:
    """Return all entries of the score but a set of active ones that determines the variables."""
    pivots = linalg.qr(directions[active].T, mode="r", pivoting=True)[1]
    return np.setdiff1d(np.arange(len(directions)), active[pivots[: directions.shape[1]]])
