"""Any selector at all, on a part of the information (Rasines and Young 2023)."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.query import Query, no_variables
from pm_selective.events.targets.refit import Refit
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.choice import RandomizationArgument, checked
from pm_selective.randomization.noise import Noise
from pm_selective.randomization.response import ResponseNoise
from pm_selective.randomization.split import Split
from pm_selective.rules._core.context import Context, begin, shared
from pm_selective.rules._core.randomized_data import RandomizedData, randomize
from pm_selective.rules.holdout.selector import checked_selector, run_selector, selector_name
from pm_selective.rules.holdout.selector_input import hand_over, row_arguments
from pm_selective.selection import Selection

_UNEQUAL_VARIANCES = "the selector is taken to depend on the noisy response through X'y alone"


def holdout(
    selector: Any,
    X: Any,
    y: Any = None,
    *,
    family: str | Family = "gaussian",
    sample_weight: RowValues = None,
    offset: RowValues = None,
    trials: RowValues = None,
    clusters: RowValues = None,
    randomization: RandomizationArgument = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select by any method on a part of the information, and keep the rest for inference.

    Under `ResponseNoise` the selector sees ``y + γσz``, and inference uses ``y - σz/γ``, which is
    independent of it. Under `Split` it sees some rows, inference uses the others, and the target is
    the projection on those others. Both are exact for normal errors with a given ``sigma``.

    Parameters
    ----------
    selector
        A callable ``(X, y)`` that returns names, positions or a mask of the columns that it was
        given, such as `Knockoffs` or `StabilitySelection`. Or a scikit-learn object with
        ``get_support`` or ``coef_``, whose clone is fitted. It gets copies in the container and the
        units of ``X``, with indicators for categories, without constant or repeated columns, and
        with 0 and 1 for a binomial response. With ``trials`` it gets the successes, and for
        survival a structured array of ``event`` and ``time``. It also gets ``sample_weight``,
        ``offset``, ``trials`` and ``clusters``, for its rows, if it has parameters of those names;
        a Gaussian response has its offset subtracted instead.
        It must have no other access to the response.
    X, y
        As in `lasso`.
    sample_weight, offset, trials, clusters
        As in `lasso`.
    randomization
        `ResponseNoise` or `Split`. "auto" is ``ResponseNoise(0.8)`` for the Gaussian family
        without clusters, and otherwise ``Split(0.8)``.
    sigma
        As in `lasso`. Under `Split`, None takes it from the residuals of the held-out rows, and
        gives t intervals.
    random_seed
        For the division, and for a scikit-learn object or a selector of this package that has no
        seed of its own.
    family, covariance, intercept, missing, after
        As in `lasso`.

    Returns
    -------
    Selection
        Its ``signs`` are those of least squares on what the selector saw.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> best = lambda X, y: X.corrwith(y).abs().nlargest(3).index
    >>> table = holdout(best, X, y, random_seed=1).summary()
    """
    selector = checked_selector(selector)
    asked = checked(randomization)
    if asked is not None and not (asked._on_response or asked._splits_rows):
        raise UnsupportedError(
            f"With randomization={randomization!r} the selector would see the response itself, and "
            "nothing would be held out. Pass pms.ResponseNoise(0.8) or pms.Split(0.8)."
        )
    # A split needs no sigma to select, and then has residuals of its own to estimate it from.
    linear, splits = family_of(family).is_linear, asked is not None and asked._splits_rows
    postponed = linear and splits and sigma is None and after is None
    context = begin(X, y, **shared(locals()) | {"sigma": 1.0 if postponed else sigma})
    design = context.design
    design._need_rows("holdout")
    division = context.randomization([ResponseNoise()] * (design.clusters is None) + [Split()])
    if division._on_response and not linear:
        raise UnsupportedError(
            f"A selector cannot take a {design.family} response with noise added. Use a Split."
        )
    randomized = randomize(context, division)
    selected = _select(selector, randomized, (X, y))
    columns, noise, caveats = context.columns[selected], randomized.drawn, tuple[str, ...]()

    if randomized.rows is None:
        _require_room(len(selected), design.n, design.intercept, "rows")
        caveats = () if context.covariance == "parametric" else (_UNEQUAL_VARIANCES,)
    else:
        unseen = np.setdiff1d(np.arange(design.n), randomized.rows)
        own_sigma = postponed or (linear and context.sigma_source != "given")
        _require_room(len(selected), len(unseen), design.intercept + own_sigma, "held-out rows")
        if postponed:
            context = _with_sigma_from(design.on(unseen), columns, context)
        noise = _split_noise(replace(randomized, context=context), columns)
    return context.finish(
        "holdout",
        {"selector": selector, "sigma": sigma},
        [_opaque_query(design, noise)],
        selected,
        _signs(randomized.X[:, selected], randomized.y),
        division,
        signed=True,
        caveats=caveats,
        warn_of_sigma=False,  # this rule is that warning's cure
        details={"selector": selector_name(selector)},
    )


def _select(selector: Any, randomized: RandomizedData, given: tuple[Any, Any]) -> Indices:
    """What the selector picks from its part, as positions among the look's columns."""
    context, noise = randomized.context, randomized.drawn
    assert noise is not None
    if len(context.columns) == 0:
        return context.columns
    rows, response = randomized.rows, context.design.observed
    if rows is None:
        rows, response = (
            np.arange(len(response)),
            response + noise.values / context.design.likelihood.unit,
        )
    if context.design.family.is_linear and context.design.offset is not None:
        response = response - context.design.offset
    X, y = hand_over(context.design, rows, context.columns, response[rows], given)
    return run_selector(selector, X, y, context, row_arguments(context.design, rows))


def _require_room(count: int, n_rows: int, reserved: int, what: str) -> None:
    if count > n_rows - reserved:
        other = ", or hold out more rows with a smaller fraction" if what != "rows" else ""
        raise ValueError(
            f"The selector returned {count} columns, but the {n_rows} {what} can fit at most "
            f"{max(n_rows - reserved, 0)}, beside any intercept and noise level. Select "
            f"fewer{other}."
        )


def _with_sigma_from(unseen: Design, columns: Indices, context: Context) -> Context:
    residual, spare = unseen.y, unseen.n - unseen.intercept
    if len(columns):
        span = Span(unseen.X[:, columns])
        residual, spare = residual - span.project(residual), spare - span.rank
    if not residual @ residual > 1e-20 * (unseen.y @ unseen.y):
        raise ValueError(
            f"sigma cannot be estimated: the selected columns fit the {unseen.n} held-out rows "
            "exactly. Hold out more rows, or pass sigma."
        )
    source = f"the residuals of the selected fit on the held-out rows, {spare} degrees of freedom"
    return replace(context, sigma=float(np.sqrt(residual @ residual / spare)), sigma_source=source)


def _split_noise(randomized: RandomizedData, columns: Indices) -> Noise:
    """The split as normal noise. Only a later or a joined look with other noise relies on it."""
    design = randomized.context.design
    residual, information, fitted = design.y, None, None
    with suppress(ValueError):  # the target's own fit will say what is wrong with these columns
        model = Refit.of(design, columns)
        residual, information, fitted = model.residual, model.information, model.fitted
    return randomized.split_noise(
        residual, columns, information, fitted=fitted, own_intercept=False
    )


def _opaque_query(design: Design, noise: Noise | None) -> Query:
    """Conditions on all of the noisy response that a target can depend on: X'y and its mean."""
    n, loadings = design.n, design.span
    if len(design.names) + design.intercept >= n:
        loadings = Span(np.eye(n))
    elif design.intercept:
        loadings = Span(np.column_stack([design.X, design.likelihood.unit]))
    directions = np.empty((loadings.matrix.shape[1], 0))
    return Query(loadings, directions, no_variables(), noise, preimage=np.empty((n, 0)))


def _signs(X: Array, y: Array) -> Array:
    norms = column_norms(X)
    return np.where(np.linalg.lstsq(X / np.where(norms > 0, norms, 1.0), y)[0] < 0, -1.0, 1.0)
