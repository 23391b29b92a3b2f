"""The lasso."""

from typing import Any

import numpy as np

from pm_selective._typing import Array, Seed
from pm_selective.errors import check_choice, check_positive
from pm_selective.events.fit import least_squares_weights
from pm_selective.events.outcome import Cuts
from pm_selective.numerics.lasso import Solution, solve_lasso
from pm_selective.numerics.linear import column_norms
from pm_selective.randomization import GradientNoise
from pm_selective.rules.look import Look, Randomization, begin
from pm_selective.rules.penalty import Penalty
from pm_selective.rules.view import view_of
from pm_selective.selection import Selection


def lasso(
    X: Any,
    y: Any = None,
    *,
    penalty: float | str = "theory",
    ridge: float | None = None,
    family: str = "gaussian",
    randomization: Randomization = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    standardize: bool = True,
    penalty_weights: Any = None,
    positive: bool = False,
    condition_on: str = "subgradient",
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select features with the lasso, so that inference can account for it.

    Minimises ``|y - Xb|²/(2n) + penalty·Σ weight_j |b_j| + ridge·|b|²/2 - w'b/n``, which is the
    scale of scikit-learn and glmnet, with ``w`` from the randomization.

    Parameters
    ----------
    X
        The features: an array, a data frame, or a sparse matrix.
    y
        The response, the name of a column of ``X``, or a formula.
    penalty
        A number chosen without looking at ``y``, or "theory": the expected largest absolute score
        of pure noise, ``σ·E max_j |x_j'z| / n``.
    ridge
        None is 0, unless `GradientNoise` on dependent columns needs a ridge for a solution to
        exist; it is then ``n^(-1/2)`` of the columns' mean square.
    family
        "gaussian".
    randomization
        `ResponseNoise`, `GradientNoise`, `Split`, or None for the data as they are. "auto" is
        ``ResponseNoise(0.8)``; with dependent columns and a ridge, or given the signs alone, it
        is ``GradientNoise(0.8)``.
    sigma
        The noise level. None estimates it; `Selection.sigma_source` says how.
    covariance
        "parametric".
    intercept
        Whether to centre ``X`` and ``y``.
    standardize
        Whether selection sees each column scaled to variance 1. Results are in the data's own
        units either way.
    penalty_weights
        One per column, or a mapping from names, in which the others have 1. A weight of 0 forces
        a column in.
    positive
        Whether the coefficients of the penalized columns must be positive.
    condition_on
        What inference holds fixed. "subgradient": the selected set, its signs, and the inactive
        subgradient. "signs": only the first two, at the cost of one constraint a column.
        "variable": for each feature, only that it was selected; this needs
        ``randomization=None``, and serves the full target.
    missing
        "raise", or "drop" to leave out the rows with missing values.
    after
        An earlier selection on the same data. The lasso chooses among what that one kept, and
        inference accounts for both looks.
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
    arguments = {
        "penalty": penalty,
        "ridge": ridge,
        "penalty_weights": penalty_weights,
        "positive": positive,
        "condition_on": condition_on,
    }
    if isinstance(penalty, str):
        check_choice("penalty", penalty, ("theory",))
    else:
        check_positive("penalty", penalty, zero=True, cure='Pass a number, or "theory".')
    if ridge is not None:
        check_positive("ridge", ridge, zero=True, cure="Leave it out for none.")
    check_choice("condition_on", condition_on, ("subgradient", "signs", "variable"))
    look = begin(
        X,
        y,
        family=family,
        randomization=randomization,
        sigma=sigma,
        covariance=covariance,
        intercept=intercept,
        standardize=standardize,
        missing=missing,
        after=after,
        random_seed=random_seed,
    )
    if condition_on == "variable" and (randomization is not None or after is not None):
        raise ValueError('condition_on="variable" needs randomization=None, and no after=.')
    chosen = look.randomization(needs_full_rank=bool(ridge) or condition_on == "signs")
    n = look.design.n
    weights = checked_weights(look, penalty_weights)
    if isinstance(penalty, str):
        penalty = look.sigma * look.span.expected_max_score / n if len(look.columns) else 0.0
    if ridge is None:
        ridge = default_ridge(look, chosen)

    problem = Penalty(n * penalty * weights, n * ridge, bool(positive) & (weights > 0))
    view = view_of(look, chosen)
    solution = problem.solve(look, view.X, view.score)
    active = problem.active(solution)
    noise = view.noise(solution.coefficients)
    query = problem.query(look.span, solution, noise, held=condition_on == "subgradient")
    return look.finish(
        "lasso",
        arguments,
        [query],
        active,
        np.where(solution.coefficients[active] < 0, -1.0, 1.0),
        penalty=float(penalty),
        ridge=float(ridge),
        randomization=chosen,
        cuts=_own_cuts(look, problem, solution) if condition_on == "variable" else None,
    )


def checked_weights(look: Look, penalty_weights: Any) -> Array:
    """One weight for each column that the rule may choose."""
    if penalty_weights is None:
        return np.ones(len(look.columns))
    weights = look.design.per_column(penalty_weights, "penalty_weights", 1.0)
    if np.any(weights < 0):
        raise ValueError("penalty_weights must be 0 or more. A weight of 0 forces a column in.")
    return weights[look.columns]


def default_ridge(look: Look, randomization: Any) -> float:
    """0, unless noise outside the row space of X could make the objective unbounded."""
    if not isinstance(randomization, GradientNoise) or look.span.has_full_rank:
        return 0.0
    return float(np.mean(look.span.norms**2) / look.design.n**1.5)


def _own_cuts(look: Look, problem: Penalty, solution: Solution) -> Cuts:
    """Liu, Markovic and Tibshirani (2018): where each full-model estimate selects its column.

    Moving that estimate alone leaves the lasso on the other columns as it is, and the column
    enters once its score at that fit passes its penalty.
    """
    design, active = look.design, problem.active(solution)
    weights = least_squares_weights(design, look.columns, active)
    estimate, rates = weights.T @ design.y, 1.0 / column_norms(weights) ** 2
    score, lower, upper = design.X.T @ design.y, np.empty(len(active)), np.empty(len(active))
    for index, column in enumerate(active):
        barred, start = problem.l1.copy(), solution.coefficients.copy()
        barred[column], start[column] = 1e300, 0.0
        pull = solve_lasso(
            design.X, score, barred, problem.l2, problem.positive, start
        ).subgradient[column]
        lower[index] = -np.inf if problem.positive[column] else -problem.l1[column] - pull
        upper[index] = problem.l1[column] - pull
    scale = design.scale[active]
    return Cuts((estimate + lower / rates) / scale, (estimate + upper / rates) / scale, True)
