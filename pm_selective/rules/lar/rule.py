"""Least angle regression."""

from typing import Any

import numpy as np

from pm_selective._typing import RowValues, Seed
from pm_selective.errors import check_count
from pm_selective.events.sequential import Entries
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.randomization.choice import RandomizationArgument
from pm_selective.rules._core.context import Context, begin, shared
from pm_selective.rules._core.queries import require_steps
from pm_selective.rules._core.randomized_data import randomize
from pm_selective.rules.lar.path import AnglePath, walk
from pm_selective.rules.lar.queries import AngleEvent
from pm_selective.selection import Selection


def lar(
    X: Any,
    y: Any = None,
    *,
    steps: int,
    family: str | Family = "gaussian",
    sample_weight: RowValues = None,
    offset: RowValues = None,
    trials: RowValues = None,
    clusters: RowValues = None,
    randomization: RandomizationArgument = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Select features by least angle regression, so that inference can account for the steps.

    The path is the lasso's, except that no column ever leaves. Inference conditions on the order
    of entry and the signs. With a given ``sigma`` and normal errors the guarantee is exact, except
    after a `Split`. ``summary(target="sequential")`` tests each step given those up to it.

    Parameters
    ----------
    X, y
        As in `lasso`. There may be more columns than rows.
    steps
        A number chosen without looking at ``y``.
    family
        Only "gaussian".
    sample_weight, offset, trials, clusters
        As in `lasso`.
    randomization
        As in `lasso`: one draw for the whole path. With None, inference also conditions on the
        sign of every waiting column's score at each step, as R's ``larInf`` does.
    sigma, covariance, intercept, standardize, missing, after, random_seed
        As in `lasso`.

    Returns
    -------
    Selection
        Its ``curve`` has each step's ``feature``, and as ``noisy_score`` the knot at which it
        entered, on the scale of the lasso's penalty. ``score`` has the knots without the noise.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> table = lar(X, y, steps=6, random_seed=1).summary(target="sequential")
    """
    steps = check_count("steps", steps)
    family_of(family).require_linear("lar")
    context = begin(X, y, **shared(locals()))
    chosen, span = context.randomization(), context.span
    randomized = randomize(context, chosen)
    path = walk(randomized.X, randomized.score, steps)
    # What an earlier stage kept is not known in advance, so too few columns are no mistake then.
    if after is None:
        kind = "independent columns that add to the fit"
        require_steps(steps, len(path.order), "Pass fewer steps.", kind)
    scale = context.sigma * float(span.norms.max(initial=0.0))
    event = AngleEvent(path, span, randomized.noise(path.coefficients), scale)
    entries = Entries.of(event, context.columns[path.order, None], context.earlier)
    return context.finish(
        "lar",
        {"steps": steps},
        event.queries(steps),
        path.order,
        path.signs,
        chosen,
        signed=True,
        shown=("steps",),
        details={"curve": _curve(context, path, randomized.drawn is not None), "entries": entries},
    )


def _curve(context: Context, path: AnglePath, noisy: bool) -> dict[str, Any]:
    design, X, count = context.design, context.span.matrix, len(path.order)
    plain = walk(X, design.y @ X, count).knots if noisy else path.knots
    steps = np.arange(1, count + 1)
    return {
        "step": steps,
        "score": np.pad(plain, (0, count - len(plain))) / design.total_weight,
        "noisy_score": path.knots / design.total_weight,
        "chosen": steps == count,
        "feature": [str(design.names[position]) for position in context.columns[path.order]],
    }
