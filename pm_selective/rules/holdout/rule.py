"""Any selector at all, on a part of the information (Rasines and Young 2023)."""

from typing import Any

from pm_selective._keywords import explains_keywords
from pm_selective._typing import RowValues, Seed
from pm_selective.data.prepare import with_data
from pm_selective.errors import UnsupportedError
from pm_selective.families.base import Family
from pm_selective.randomization.choice import RandomizationArgument, checked
from pm_selective.rules._core.context import Shared
from pm_selective.rules.holdout.stage import first_run
from pm_selective.selection import Selection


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
        A pipeline with a ``ColumnTransformer`` or a ``OneHotEncoder`` gets the columns as given.
        A callable may instead return a data frame of columns that it built, except after a
        `Split`. The selector must have no other access to the response.
    X, y, data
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
    asked = checked(randomization)
    if asked is not None and not (asked._on_response or asked._splits_rows):
        raise UnsupportedError(
            f"With randomization={randomization!r} the selector would see the response itself, and "
            "nothing would be held out. Pass pms.ResponseNoise(0.8) or pms.Split(0.8); or use "
            "pms.select, which takes randomization=None."
        )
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
