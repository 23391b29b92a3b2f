"""Forward selection."""

from functools import partial
from typing import Any

import numpy as np

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.errors import UnsupportedError, check_choice, check_count
from pm_selective.events.sequential import Entries
from pm_selective.families.base import Family
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, Auto, RandomizationArgument
from pm_selective.randomization.noise import Noise, standard_draw
from pm_selective.randomization.response import ResponseNoise
from pm_selective.randomization.split import Split
from pm_selective.rules._core.context import Context, begin
from pm_selective.rules._core.criterion import CRITERIA, Criterion
from pm_selective.rules._core.grouped import ON_ROWS
from pm_selective.rules._core.queries import require_steps
from pm_selective.rules._core.randomized_data import randomize
from pm_selective.rules._core.reruns import rerunnable, with_reruns
from pm_selective.rules.stepwise import score_steps
from pm_selective.rules.stepwise.forward import ForwardEvent, ForwardPath, walk
from pm_selective.rules.stepwise.groups import select_groups
from pm_selective.selection import Selection


@explains_keywords
def stepwise(
    X: Any = None,
    y: Any = None,
    *,
    data: Any = None,
    steps: int | str = "auto",
    criterion: str = "aic",
    groups: Any = None,
    condition_on: str = "order",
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
    """Select features by forward steps, so that inference can account for them and for the stop.

    Each step adds the column that lowers the residual sum of squares most. The order of entry,
    the signs and the stop are linear inequalities in ``y``, so with a given ``sigma`` and normal
    errors the guarantee is exact, except after a `Split`. `Selection.curve` has the order, and
    ``summary(target="sequential")`` tests each step given those up to it.

    Parameters
    ----------
    X, y, data
        As in `lasso`. There may be more columns than rows.
    steps
        A number chosen without looking at ``y``, or "auto" to stop before the first step that
        would not lower the criterion.
    criterion
        "aic" or "bic": ``RSS / σ²``, plus 2 or ``log n`` for each column. It is that of the data
        as selection sees them, whose variance includes the noise. n counts rows, not trials. Under
        a sandwich, weights are taken relative to their mean.
    groups
        None for single columns. Otherwise each step adds a group whole, with a penalty for the rank
        that it adds: "terms" for each factor or term of a formula, or labels as in `group_lasso`,
        which also has the randomizations. Inference then holds no signs, and
        `Selection.group_tests` tests each group. Without noise and ``sigma``, the criterion takes
        ``n·log RSS`` for ``RSS / σ²``.
    condition_on
        "order" holds the order of entry and the signs fixed. "selected" holds only the set, and
        runs the steps again as `select` does: the method "exact" then gives shorter intervals, most
        of all for strong signals of like size, and the methods that need the whole event refuse.
    family
        "gaussian", or "binomial", "poisson" or "quasipoisson". In those, each step adds the column
        with the largest score statistic, whose square stands for the fall in ``RSS / σ²``, and
        inference is asymptotic.
    sample_weight, offset, trials, clusters, keep, absorb
        As in `lasso`.
    randomization
        "auto" is ``ResponseNoise(0.8)``; in the other families ``Split(0.8)``, which takes the
        steps on some rows; and with clusters ``ResidualNoise(0.8)``. `GradientNoise` adds fresh
        noise to the scores of each step, so each step spends information again and late entrants
        get long intervals. None is plain forward selection.
    sigma, covariance, intercept, missing, after, random_seed
        As in `lasso`.
    standardize
        Has no effect: the steps do not depend on the columns' units.

    Returns
    -------
    Selection

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = stepwise(X, y, criterion="bic", random_seed=1).summary()
    """
    X, y = with_data(X, y, data)
    if isinstance(steps, str):
        check_choice("steps", steps, ("auto",))
    else:
        steps = check_count("steps", steps)
    check_choice("criterion", criterion, CRITERIA)
    reruns = check_choice("condition_on", condition_on, ("order", "selected")) == "selected"
    auto = ON_ROWS if groups is not None else Auto((ResponseNoise(), Split()))
    context = begin(
        X,
        y,
        rerunnable(auto, after) if reruns else auto,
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
    arguments = {"steps": steps, "criterion": criterion, "condition_on": condition_on}
    if groups is not None:
        return select_groups(context, groups, None if isinstance(steps, str) else steps, arguments)
    chosen = context.randomization
    fresh = _step_noise(context, chosen) if chosen._on_score else None
    randomized = randomize(context, UNRANDOMIZED if fresh else chosen)
    seen = Criterion.seen(criterion, randomized, chosen.fraction)
    most, threshold = (
        (len(context.columns), seen.threshold) if isinstance(steps, str) else (steps, 0)
    )
    draw = partial(_draw, fresh, context.streams.rng()) if fresh else None
    if context.design.likelihood.is_quadratic:
        path = walk(randomized.seen.X, randomized.seen.y, most, threshold, draw)
        noise = randomized.noise(path.coefficients)
    else:
        path, noise = score_steps.walk(randomized, most, threshold, draw)
    # What an earlier stage kept is not known in advance, so too few columns are no mistake then.
    if steps != "auto" and after is None:
        require_steps(most, len(path.steps), 'Pass fewer steps, or steps="auto".')

    event = ForwardEvent(
        path, context.span, threshold, fresh or noise, randomized.seen.score, context.sigma
    )
    entries = Entries.of(event, context.columns[path.order, None], context.earlier)
    selection = context.finish(
        "stepwise",
        arguments,
        event.queries(),
        path.order,
        np.array([step.sign for step in path.steps]),
        signed=True,
        shown=("steps", "criterion", *["condition_on"] * reruns),
        details={"curve": _curve(context, path, criterion, seen), "entries": entries},
    )
    if not reruns:
        return selection
    basis, coordinates = np.linalg.qr(randomized.seen.X)
    outcome = partial(_set_after, basis, coordinates, randomized.seen.y, most, threshold)
    return with_reruns(selection, outcome, frozenset(path.order.tolist()))


def _set_after(
    basis: Array, X: Array, y: Array, most: int, threshold: float, change: Array
) -> frozenset[int]:
    """What enters once the response has changed; ``X`` is in the coordinates of ``basis``."""
    return frozenset(walk(X, (y + change) @ basis, most, threshold).order.tolist())


def _step_noise(context: Context, randomization: Randomization) -> Noise | None:
    """The noise on the score of a unit-length column, yet to be drawn."""
    if randomization._replays:
        raise UnsupportedError(
            "stepwise draws GradientNoise anew at each step, so one draw cannot replay it. Leave "
            "draw out, and pass random_seed."
        )
    return randomization._on_vector(0, context.quadratic.spread, context.streams, "scores")


def _draw(noise: Noise, rng: np.random.Generator, count: int) -> Array:
    return noise.scale * standard_draw(noise.distribution, count, rng)


def _curve(context: Context, path: ForwardPath, criterion: str, seen: Criterion) -> dict[str, Any]:
    """The criterion along the path; the noisy one starts level with it, and falls as was seen."""
    design, y = context.design, context.quadratic.y
    entered = context.columns[[step.column for step in path.stages]]
    sizes, places = np.arange(len(entered) + 1), np.searchsorted(context.columns, entered)
    if design.likelihood.is_quadratic:
        total, gains = float(y @ y), (y @ np.linalg.qr(context.span.matrix[:, places])[0]) ** 2
    else:
        total, gains = score_steps.gains(context, places)
    score = Criterion.of(criterion, context.sigma * context.weight_unit**0.5, design).score(
        total - np.cumsum([0.0, *gains]), sizes
    )
    seen_gains = np.cumsum([0.0, *(step.size**2 for step in path.stages)])
    return {
        "step": sizes,
        "score": score,
        "noisy_score": score[0] + seen.score(-seen_gains, sizes),
        "chosen": sizes == len(path.steps),
        "feature": ["", *(str(design.names[position]) for position in entered)],
    }
