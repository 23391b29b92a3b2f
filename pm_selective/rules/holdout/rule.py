"""Any selector at all, on a part of the information (Rasines and Young 2023)."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.adapters.sklearn.columns import WithColumns
from pm_selective.data.design import Design
from pm_selective.data.fit_design import FitDesign
from pm_selective.data.prepare import with_data
from pm_selective.errors import FROM_A_FIT
from pm_selective.events.record import Unavailable
from pm_selective.families import family_of
from pm_selective.families.base import Family, Sigma
from pm_selective.fitting.refit import Refit, unaliased
from pm_selective.fitting.sigma import estimate_sigma
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, Auto, RandomizationArgument, checked
from pm_selective.randomization.noise import Noise
from pm_selective.randomization.response import ResponseNoise
from pm_selective.randomization.split import Split
from pm_selective.rules._core.context import Context, Shared, begin
from pm_selective.rules._core.randomized_data import RandomizedData, randomize
from pm_selective.rules._core.reruns import opaque_query
from pm_selective.rules.holdout.fit_runner import FitRunner
from pm_selective.rules.holdout.runner import Runner, checked_selector, selector_name
from pm_selective.selection import Selection
from pm_selective.selectors.built import extended

_POSTPONED = Sigma(1.0, "held_out")
_UNEQUAL_VARIANCES = "the selector is taken to depend on the noisy response through X'y alone"


@explains_keywords
def holdout(
    selector: Any,
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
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
        with 0 and 1 for a binomial response, of which a classifier gets the labels.
        With ``trials`` it gets the successes, and for
        survival a structured array of ``event`` and ``time``. It also gets ``sample_weight``,
        ``offset``, ``trials`` and ``clusters``, for its rows, if it has parameters of those names;
        a Gaussian response has its offset subtracted instead.
        A pipeline with a ``ColumnTransformer`` or a ``OneHotEncoder`` gets the columns as given.
        A callable may instead return a data frame of columns that it built, except after a
        `Split`. The selector must have no other access to the response.
        If ``X`` is `Estimates` or a fit, a callable gets one argument: `Estimates` with the noise
        in their values and their covariance. It may return what is left of those.
    X, y, data
        As in `lasso`.
    sample_weight, offset, trials, clusters
        As in `lasso`.
    keep, absorb
        As in `lasso`. The selector gets the other columns, less their fit on these, and a Gaussian
        response likewise.
    randomization
        `ResponseNoise` or `Split`. "auto" is ``ResponseNoise(0.8)`` for the Gaussian family
        without clusters, and otherwise ``Split(0.8)``.
    sigma
        As in `lasso`. Under `Split`, None takes it from the residuals of the held-out rows, and
        gives t intervals.
    random_seed
        For the division, and for a selector of this package or any part of a scikit-learn object
        that has no seed of its own.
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
    X, y = with_data(X, y, data)
    return first_run(
        "holdout",
        selector,
        X,
        y,
        Shared(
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
            missing=missing,
            after=after,
            random_seed=random_seed,
        ),
        {},
    )[0]


def first_run(
    rule: str, selector: Any, X: Any, y: Any, given: Shared, own: dict[str, Any]
) -> tuple[Selection, Runner | FitRunner]:
    """Run the selector once, and return its selection and the means to run it again.

    The selection conditions on all that the selector saw. ``given`` holds the arguments that all
    rules share, and ``own`` the rule's others.
    """
    selector = checked_selector(selector, rule)
    asked = checked(given["randomization"])
    # A split needs no sigma to select, and then has residuals of its own to estimate it from.
    postpones = asked is not None and asked._splits_rows
    otherwise = "" if "Normal" in family_of(given["family"]).pymc else FROM_A_FIT
    objection = partial(_objection, rule, given.get("after") is not None)
    auto = Auto((ResponseNoise(), Split()), Split(), objection=objection, otherwise=otherwise)
    context = begin(
        X, y, auto, estimate=(lambda _: _POSTPONED) if postpones else estimate_sigma, **given
    )
    design = context.design
    if not isinstance(design, FitDesign):
        design._need_rows(rule)
    randomized = randomize(context)
    runner = (
        Runner(selector, randomized, (X, y)) if design.has_rows else FitRunner(selector, randomized)
    )
    selected, built = runner.first()
    selector, name = runner.selector, selector_name(selector)
    if built.names:
        added = len(design.names) + np.arange(len(built.names))
        design = extended(design, context.columns[selected], built)
        if isinstance(selector, WithColumns):
            design = selector.columns.coding_new_rows(design)
        else:
            selector = Unavailable(name, f"its design now holds the columns that {name} built")
        selected = np.append(selected, len(context.columns) + np.arange(len(added)))
        context = replace(context, design=design, columns=np.append(context.columns, added))
        again = randomize(context)
        randomized = replace(again, drawn=randomized.drawn)
    columns = design.with_kept(context.columns[selected])
    noise, caveats, reserved = randomized.drawn, tuple[str, ...](), design.n - design.room

    if randomized.rows is None:
        _require_room(len(columns), design.n, reserved, "rows")
        caveats = () if context.covariance == "parametric" else (_UNEQUAL_VARIANCES,)
    else:
        unseen = np.setdiff1d(np.arange(design.n), randomized.rows)
        own_sigma = context.noise_level is not None and context.noise_level.fit is not None
        reserved = reserved if design.absorbed is None else design.absorbed.on(unseen).rank
        _require_room(len(columns), len(unseen), reserved + own_sigma, "held-out rows")
        if context.noise_level is _POSTPONED:
            context = _with_sigma_from(design.on(unseen), columns, context)
        noise = _split_noise(replace(randomized, context=context), columns)
    selection = context.finish(
        rule,
        {"selector": selector} | own,
        [opaque_query(design, noise)],
        selected,
        _signs(randomized.seen.X[:, selected], randomized.seen.y),
        signed=True,
        caveats=caveats,
        warn_of_sigma=noise is None,  # holding out is that warning's cure
        details={"selector": name, "built_columns": bool(built.names)},
    )
    return selection, runner


def _objection(rule: str, follows: bool, option: Randomization, design: Design) -> str | None:
    """Say why a selector cannot be run under this randomization, or return None."""
    if option._splits_rows:
        return None
    if option._on_score or (option is UNRANDOMIZED and rule == "holdout"):
        return (
            f"With randomization={option!r} the selector would see the response itself, and "
            "nothing would be held out."
        )
    if not design.likelihood.is_quadratic:
        return (
            f"A selector cannot take a {design.family} response with noise added, nor be run "
            "again on one that is moved."
        )
    if option is UNRANDOMIZED and follows:
        return "Without randomization, select cannot follow another rule."
    return None


def _require_room(count: int, n_rows: int, reserved: int, what: str) -> None:
    if count > n_rows - reserved:
        other = ", or hold out more rows with a smaller fraction" if what != "rows" else ""
        raise ValueError(
            f"The selector returned {count} columns, but the {n_rows} {what} can fit at most "
            f"{max(n_rows - reserved, 0)}, beside any intercept and noise level. Select "
            f"fewer{other}."
        )


def _with_sigma_from(unseen: Design, columns: Indices, context: Context) -> Context:
    """Estimate sigma from the residuals of the unseen rows on the selected columns."""
    residual, spare = unseen.y, unseen.room
    if len(columns):
        span = Span(unseen.X[:, columns])
        residual, spare = residual - span.project(residual), spare - span.rank
    if not residual @ residual > 1e-20 * (unseen.y @ unseen.y):
        raise ValueError(
            f"sigma cannot be estimated: the selected columns fit the {unseen.n} held-out rows "
            "exactly. Hold out more rows, or pass sigma."
        )
    sigma = Sigma(float(np.sqrt(residual @ residual / spare)), "held_out", float(spare))
    return replace(context, noise_level=sigma)


def _split_noise(randomized: RandomizedData, columns: Indices) -> Noise:
    """Express the split as normal noise, which only a later or joined stage relies on."""
    design = randomized.context.design
    residual, information, fitted = design.y, None, None
    with suppress(ValueError):  # the target's own fit will say what is wrong with these columns
        model = Refit.of(design, unaliased(design, columns))
        residual, information, fitted = model.residual, model.information, model.fitted
    return randomized.split_noise(
        residual, columns, information, fitted=fitted, own_intercept=False
    )


def _signs(X: Array, y: Array) -> Array:
    norms = column_norms(X)
    return np.where(np.linalg.lstsq(X / np.where(norms > 0, norms, 1.0), y)[0] < 0, -1.0, 1.0)
