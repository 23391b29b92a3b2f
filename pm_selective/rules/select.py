"""Any selector, with short intervals from running it again."""

from typing import Any

from pm_selective._keywords import explains_keywords
from pm_selective._typing import RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.families.base import Family
from pm_selective.randomization.choice import RandomizationArgument
from pm_selective.rules._core.context import Shared
from pm_selective.rules._core.reruns import Effort, with_reruns
from pm_selective.rules.holdout.rule import first_run
from pm_selective.selection import Selection


@explains_keywords
def select(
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
    budget: int | None = None,
    n_jobs: int = 1,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Selection:
    """Select by any method, and run it again along each coefficient's line to account for it.

    Under `ResponseNoise` the selector sees ``y + γσz``, and is run again on a lattice of responses
    that differ in one coefficient. The method "exact" then has an exact guarantee for any selector,
    with normal errors and a given ``sigma``, and its intervals are never longer than those of
    "holdout".

    With a `Split`, and so for other families and for clusters, or with ``after``, there are no
    reruns, and the result is that of `holdout`.

    Parameters
    ----------
    selector
        As in `holdout`. It must give the same result whenever it gets the same data. If it returns
        a data frame of columns that it built, the target is the fit on those. They replace the
        intercept if they span it, as the indicators of all segments or leaves do.
    X, y, data
        As in `lasso`.
    sample_weight, offset, trials, clusters
        As in `lasso`.
    randomization
        As in `holdout`, or None. Without noise, the responses that repeat the selection are found
        by a grid and bisection, which can miss pieces narrower than the grid's step: an eighth of
        a standard error near the estimate, by default. Intervals can then be very long.
    budget
        The number of reruns for each coefficient. With noise, fewer give longer intervals and
        never less coverage; the default is 36 at a fraction of 0.8, and more at a higher one.
        Without noise it is the size of the grid, by default 200, and each edge takes about 25 more.
    n_jobs
        The number of processes for the reruns; -1 is one on each core.
    progressbar
        Whether to show progress on a terminal when the work is long.
    keep, absorb, sigma, family, covariance, intercept, missing, after, random_seed
        As in `holdout`.

    Returns
    -------
    Selection
        It holds the reruns for the selected target, also when saved. Any other target runs the
        selector anew. Inference does not condition on its ``signs``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> best = lambda X, y: X.corrwith(y).abs().nlargest(3).index
    >>> table = select(best, X, y, random_seed=1).summary()
    """
    X, y = with_data(X, y, data)
    given = Shared(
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
    )
    effort = Effort(budget, n_jobs, progressbar)
    selection, runner = first_run("select", selector, X, y, given, {"budget": effort.budget})
    if after is not None or selection._record.unseen_rows is not None:
        return selection
    return with_reruns(selection, runner.outcome, runner.observed, effort)
