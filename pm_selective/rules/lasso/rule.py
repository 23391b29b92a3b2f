"""The lasso."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from pm_selective import seeds
from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.errors import UnsupportedError, check_choice, check_positive
from pm_selective.events.conditioning import OwnRegions
from pm_selective.events.query import Query
from pm_selective.events.targets import debiased
from pm_selective.families.base import Family
from pm_selective.numerics.solvers.glm import NoMinimum
from pm_selective.numerics.solvers.lasso import LassoSolution
from pm_selective.randomization.choice import Auto, RandomizationArgument
from pm_selective.rules._core.context import Context, begin
from pm_selective.rules._core.lasso_problem import (
    LassoProblem,
    fit_details,
    own_regions,
)
from pm_selective.rules._core.randomized_data import RandomizedData, randomize
from pm_selective.rules.lasso import cross_validation
from pm_selective.rules.lasso.cv_curve import make_grid, storable
from pm_selective.selection import Selection

_DEFAULT_FAMILY = "gaussian"
_TUNED = ("cv", "cv_1se")
_RIDGE_CAVEAT = "a ridge was added once the objective proved unbounded"


@explains_keywords
def lasso(
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    penalty: float | str = "theory",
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
    penalty_weights: Any = None,
    positive: bool = False,
    condition_on: str = "subgradient",
    cv: Any = 5,
    grid: Any = None,
    condition_on_curve: bool = False,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select features with the lasso, so that inference can account for it.

    Minimises ``|y - Xb|²/(2n) + penalty·Σ weight_j |b_j| + ridge·|b|²/2 - w'b/n``, which is the
    scale of scikit-learn and glmnet, with ``w`` from the randomization. In the other families the
    first term is the mean negative log likelihood.

    Parameters
    ----------
    X
        The features: an array, a data frame, or a sparse matrix. Or a PyMC model, whose own
        likelihood is then the loss; its priors play no part, and its noise is `GradientNoise`.
    y
        The response, the name of a column of ``X``, or a formula. After a model, the name of its
        coefficients, or a list of names.
    data
        The data frame, where a formula stands in the place of ``X``.
    penalty
        A number chosen without looking at ``y``, or "theory": the expected largest absolute score
        of pure noise, ``σ·E max_j |x_j'z| / n``. Or "cv": the minimum of a cross-validation curve
        with a little noise added; or "cv_1se": the largest penalty within a standard error of it.
    ridge
        None is 0, unless `GradientNoise` on dependent columns needs a ridge for a solution to
        exist; it is then ``n^(-1/2)`` of the columns' mean square. In the other families that
        is times the response's variance, and is also used if the objective proves unbounded.
    family
        "gaussian", "binomial" (logistic), "poisson", "quasipoisson", "negative_binomial", or "cox"
        (see `Cox`). Of two classes the later one in sorted order, or in a categorical's own order,
        is the success: 1, True, "yes".
    sample_weight
        One a row, or the name of a column of ``X``, which is then no feature; so are the next 3.
        The loss is ``Σ w·loss / Σ w``, and a weight of 0 leaves a row out. With the parametric
        covariance they are precisions, ``Var(y) = σ²/w``; with the sandwich they may be sampling
        weights.
    offset
        Added to the linear predictor, such as the logarithm of an exposure. A formula may hold
        ``offset(...)``.
    trials
        For the binomial family: ``y`` then counts the successes among these.
    clusters
        Labels of rows that depend on each other. They imply the sandwich, summed within clusters.
        Splits, folds, noise and the "theory" penalty go by cluster.
    keep
        Columns or terms that are always in the model and in the table. The others are scaled,
        penalized and ranked by what they add to these. For the effect of a kept treatment, use
        `treatment_effect`: the lasso may drop its confounders.
    absorb
        Labels whose fixed effects are taken out and not reported: a column's name, one label a
        row, or a list of such sets. Gaussian only.
    randomization
        `ResponseNoise`, `GradientNoise`, `ResidualNoise`, `Split`, or None for the data as they
        are. "auto" is ``ResponseNoise(0.8)``, or with clusters ``ResidualNoise(0.8)``. With
        dependent columns and a ridge, or given the signs alone, it is ``GradientNoise(0.8)``, as
        it is in the other families without clusters.
    sigma
        The noise level. None estimates it; `Selection.sigma_source` says how. Gaussian only.
    covariance
        "parametric" takes the variances from the family. "sandwich" and "bootstrap" (of pairs)
        estimate them from the rows, which allows random rows and unequal variances.
    intercept
        Whether to centre ``X`` and ``y``.
    standardize
        Whether selection sees each column scaled to variance 1. Results are in the data's own
        units either way.
    penalty_weights
        One per column, or a mapping from names, in which the others have 1. A weight of 0 forces
        a column in, but unlike ``keep`` it leaves the others' scales as they are. They must not
        depend on ``y``: with weights from a first fit, as in the adaptive lasso, intervals are too
        short. Pass both steps, as one function, to `select`.
    positive
        Whether the coefficients of the penalized columns must be positive.
    condition_on
        What inference holds fixed. "subgradient": the selected set, its signs, and the inactive
        subgradient. "signs": only the first two, at the cost of one constraint a column.
        "variable": for each feature, only that it was selected; this needs
        ``randomization=None``, and supports the full target.
    cv
        For a cross-validated penalty: a number of folds (shuffled, and stratified for two classes),
        a scikit-learn splitter, or pairs of training and test rows.
    grid
        The penalties to try, chosen without looking at ``y``; or how many, by default 30.
    condition_on_curve
        Whether inference conditions on the whole noisy curve, and not only on the choice made from
        it. One may then look at all of it, at the cost of longer intervals.
    missing
        "raise", or "drop" to leave out the rows with missing values.
    after
        An earlier selection on the same data. The lasso chooses among what that one kept, and
        inference accounts for both stages.
    random_seed
        For the randomization. The seed that was used is kept on the selection. Trying seeds until
        the result pleases voids the guarantee.

    Returns
    -------
    Selection

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = lasso(X, y, random_seed=1).summary()
    """
    X, y = with_data(X, y, data)
    arguments: dict[str, Any] = {
        "penalty": penalty,
        "ridge": ridge,
        "penalty_weights": penalty_weights,
        "positive": positive,
        "condition_on": condition_on,
    }
    if isinstance(penalty, str):
        check_choice("penalty", penalty, ("theory", *_TUNED))
    else:
        check_positive("penalty", penalty, zero=True, cure='Pass a number, "theory" or "cv".')
    if ridge is not None:
        check_positive("ridge", ridge, zero=True, cure="Leave it out for none.")
    check_choice("condition_on", condition_on, ("subgradient", "signs", "variable"))
    tuned = isinstance(penalty, str) and penalty in _TUNED
    if not tuned and (grid is not None or condition_on_curve or not (np.isscalar(cv) and cv == 5)):
        raise ValueError(
            f'cv, grid and condition_on_curve need penalty="cv" or "cv_1se", got {penalty!r}.'
        )
    if _is_model(X):
        from pm_selective.rules.lasso.model import model_lasso, refuse_for_model

        refuse_for_model(
            family=family != _DEFAULT_FAMILY,
            sample_weight=sample_weight is not None,
            offset=offset is not None,
            trials=trials is not None,
            absorb=absorb is not None,
            sigma=sigma is not None,
            intercept=intercept is not True,
            missing=missing != "raise",
            after=after is not None,
        )
        return model_lasso(
            X,
            y,
            **arguments,
            keep=keep,
            clusters=clusters,
            randomization=randomization,
            covariance=covariance,
            standardize=standardize,
            random_seed=random_seed,
        )
    context = begin(
        X,
        y,
        Auto(needs_full_rank=bool(ridge) or condition_on == "signs"),
        penalty_weights=penalty_weights,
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
    likelihood = context.design.likelihood
    linear = likelihood.is_quadratic and likelihood.has_equal_variances
    if condition_on == "variable" and (tuned or not linear or context.covariance != "parametric"):
        raise ValueError(
            'condition_on="variable" needs the Gaussian family, the parametric covariance, and a '
            "penalty that is not cross-validated. Leave condition_on out."
        )
    if condition_on == "variable" and (randomization is not None or after is not None):
        cure = "Pass randomization=None, or leave" if after is None else "Leave"
        raise UnsupportedError(
            f'condition_on="variable" needs randomization=None, and no after=. {cure} '
            "condition_on out."
        )
    if condition_on == "variable" and context.design.keep:
        raise UnsupportedError(
            'condition_on="variable" does not support keep. Leave condition_on out, or give those '
            "columns penalty_weights of 0."
        )
    chosen = context.randomization
    n, randomized = context.design.total_weight, randomize(context)
    weights = checked_weights(context, penalty_weights)
    unit = LassoProblem(
        weights,
        default_ridge(context) if ridge is None else ridge,
        bool(positive) & (weights > 0),
    )
    tuning = None
    if tuned and len(weights):
        if not weights.any():
            raise ValueError("All penalty_weights are 0, so there is no penalty to cross-validate.")
        penalties = make_grid(context, grid, weights)
        cv = storable(cv, context.design, context.streams.rng(seeds.FOLDS))
        tuning = cross_validation.Tuning(
            randomized,
            unit,
            penalties,
            cv,
            one_std_error=penalty == "cv_1se",
            whole_curve=bool(condition_on_curve),
            distribution=chosen._distribution,
        )
        penalty, grid = tuning.penalty, len(penalties) if np.ndim(grid) == 0 else penalties
        arguments |= {"cv": cv, "grid": grid, "condition_on_curve": bool(condition_on_curve)}
    elif isinstance(penalty, str):
        penalty = context.quadratic.expected_max_score / n

    asked = LassoProblem(n * penalty * weights, n * unit.l2, unit.positive)
    spare_ridge = (
        n * _small_ridge(context) * (ridge is None and (chosen._on_score or chosen._on_response))
    )
    problem, solution, level, query = _select(
        asked, randomized, condition_on == "subgradient", spare_ridge
    )
    active, queries = problem.active(solution), [query]
    details = fit_details(context, active, solution.coefficients, level)
    caveats = [] if problem is asked else [_RIDGE_CAVEAT]
    if tuning is not None:
        counts = int(np.sum(weights[active] > 0)), int(np.sum(weights > 0))
        tuning.check_ends(np.ndim(grid) > 0, *counts)
        queries, details["curve"] = tuning.queries(query, active), tuning.columns
        caveats.append(cross_validation.CAVEAT)
    outcome: list[Query] | OwnRegions = queries
    if condition_on == "variable":
        outcome = OwnRegions((query,), regions=own_regions(context, problem, solution))
        caveats += [debiased.CAVEAT] * debiased.needs_debiasing(context.design)
    return context.finish(
        "lasso",
        arguments,
        outcome,
        active,
        np.where(solution.coefficients[active] < 0, -1.0, 1.0),
        signed=~problem.free[active] & (condition_on != "variable"),
        caveats=tuple(caveats),
        penalty=float(penalty),
        ridge=float(unit.l2 if problem is asked else problem.l2 / n),
        details=details,
    )


def _is_model(X: Any) -> bool:
    """Tell whether this is a PyMC model, without importing PyMC if the user has not."""
    if "pymc" not in sys.modules:
        return False
    from pm_selective.adapters.pymc import is_model

    return is_model(X)


def _select(
    problem: LassoProblem, randomized: RandomizedData, held: bool, spare_ridge: float
) -> tuple[LassoProblem, LassoSolution, float, Query]:
    """Return the problem, with the spare ridge if it needs one, and what its `select` returns."""
    try:
        return problem, *problem.select(randomized, held=held)
    except NoMinimum:
        if spare_ridge > problem.l2:
            return _select(replace(problem, l2=spare_ridge), randomized, held, 0.0)
        kept = " If a kept level has few events, pass randomization=pms.GradientNoise(0.8)."
        raise ValueError(
            f"The {randomized.context.design.family} lasso has no solution: the columns separate "
            "y, or nearly so, and the penalty does not keep their coefficients finite. Raise the "
            "penalty, penalize every column, or pass a positive ridge."
            + kept
            * bool(
                randomized.context.design.keep and not randomized.context.randomization._on_score
            )
        ) from None


def checked_weights(context: Context, penalty_weights: Any) -> Array:
    """One weight for each column that the rule may choose."""
    if penalty_weights is None:
        return np.ones(len(context.columns))
    weights = context.design.per_column(penalty_weights, "penalty_weights", 1.0)
    if np.any(weights < 0):
        raise ValueError("penalty_weights must be 0 or more. A weight of 0 forces a column in.")
    return weights[context.columns]


def default_ridge(context: Context) -> float:
    """Return 0, unless noise outside the row space of X could make the objective unbounded."""
    if not context.randomization._on_score or context.span.has_full_rank:
        return 0.0
    return _small_ridge(context)


def _small_ridge(context: Context) -> float:
    """Return ``n^(-1/2)`` of the loss's mean curvature at the null fit."""
    design = context.design
    mean_square = float(np.sum(context.span.norms**2)) / max(len(context.columns), 1)
    return design.likelihood.null_variance * mean_square / design.total_weight / design.n**0.5
