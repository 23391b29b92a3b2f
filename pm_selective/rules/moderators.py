"""The features on which a treatment's effect depends (Zhao, Small and Ertefaie 2022).

With ``m = E[y | x]`` and ``e = E[d | x]``, ``y - m`` has the mean ``(d - e)·effect(x)``. So the
effect's own model is a regression on ``(d - e)·[1, x - x̄]``, from which every main effect is gone,
and the randomized lasso applies to it as it stands.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pm_selective import seeds
from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.columns import Columns
from pm_selective.data.containers import read_only, read_table
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare, with_data
from pm_selective.errors import check_share, quoted, warn
from pm_selective.events.record import Call, Unavailable
from pm_selective.families import family_of
from pm_selective.fitting.baseline import unpenalized
from pm_selective.fitting.plug_in import independent, plug_in_lasso, treatment_lasso
from pm_selective.numerics.clusters import cluster_sums
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.choice import RandomizationArgument
from pm_selective.randomization.residual import ResidualNoise
from pm_selective.rules._core.treatments import as_frame, treatment_columns, with_treatment
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection

_FOLDS = 5
# With so many rows for each feature, the default learner fits them all.
_ROWS_A_FEATURE = 10
# A propensity this near to 0 or 1 leaves a row with hardly any counterpart in the other arm.
_EDGE = 0.02
_NO_RERUN = Unavailable("treatment", "moderators keeps only what its fitted means left of the data")
_OBSERVATIONAL = (
    "The propensity was estimated. These are effects only if no confounder is unmeasured, and the "
    "learner fits both the treatment and the outcome well. Rows whose treatment was least "
    "predictable count most."
)


@explains_keywords
def moderators(
    X: Any = None,
    y: Any = None,
    *,
    treatment: Any,
    data: Any = None,
    candidates: Any = None,
    propensity: Any = None,
    learner: Any = None,
    keep: Any = None,
    clusters: RowValues = None,
    sample_weight: RowValues = None,
    penalty: float | str = "theory",
    randomization: RandomizationArgument = "auto",
    missing: str = "raise",
    random_seed: Seed = None,
) -> Selection:
    """Select the features that change a treatment's effect, so that inference can account for it.

    The outcome's mean given the features is cross-fitted in five folds, and so is the treatment's
    unless it is given. A randomized lasso then selects a linear model of the effect. The guarantee
    is asymptotic, and allows unequal variances.

    Parameters
    ----------
    X, y, data
        As in `lasso`. The features must precede the treatment. A formula lists them without any
        interaction with it. For an outcome of 0 and 1, the effect is a difference of risks.
    treatment
        The name of one column, or one value for each row: two arms, or a dose.
    candidates
        The features that may be moderators; by default all. The others still serve as controls.
    propensity
        In a trial, the chance of the later arm in sorted order, or the mean dose: a number, one
        for each row, or the name of a column. None estimates it, as observational data need.
    learner
        Any scikit-learn regressor, of which copies fit the two means. The default is least squares,
        and logistic regression for two arms: on all features, or with fewer than ten rows for each,
        on those that double selection chooses. In a trial a poor learner only lengthens intervals.
    keep
        Moderators that are in the model whatever the lasso chooses.
    clusters, sample_weight, penalty, missing
        As in `lasso`.
    randomization
        As in `lasso`. "auto" is ``ResidualNoise(0.8)``.
    random_seed
        For the folds and the randomization, and for a learner that has no ``random_state``.

    Returns
    -------
    Selection
        The first row of its `~Selection.summary` is the average effect, at the features' means.
        Each other row is the change of the effect with one unit of a moderator.
        `~Selection.predict` gives the effect for new rows, and `~Selection.plot_effect` draws it.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> trial = pd.DataFrame({"age": rng.normal(60, 10, 400), "rx": rng.integers(2, size=400)})
    >>> trial["y"] = trial["rx"] * (trial["age"] - 50) / 10 + rng.normal(size=400)
    >>> table = moderators(trial, "y", treatment="rx", propensity=0.5, random_seed=1).summary()
    """
    X, y, treatment = with_treatment(*with_data(X, y, data), treatment)
    if isinstance(propensity, str):
        X, propensity = _without_column(X, propensity)
    seed = seeds.as_seed(random_seed)
    design = prepare(
        X, y, missing=missing, keep=keep, clusters=clusters, sample_weight=sample_weight
    )
    own = treatment_columns(design, treatment, "List the features alone, as in 'y ~ age + sex'.")
    if len(own) > 1:
        raise ValueError(
            f"moderators takes one treatment with two arms, or a dose, and got the columns "
            f"{quoted([design.names[j] for j in own])}. Compare two arms at a time, on their rows."
        )
    features = np.setdiff1d(np.arange(len(design.names)), own)
    offered = features if candidates is None else design.positions(candidates, "candidates")
    offered = np.setdiff1d(design.with_kept(offered), own)
    if not len(offered):
        raise ValueError("There is no candidate beside the treatment. Give some features.")
    kept, design = np.setdiff1d(design.kept, own), design.keeping(own[:0])

    outcome, dose = _residuals(design, own[0], features, propensity, learner, seed)
    effect = _effect_design(design, own[0], offered, outcome, dose)
    name = effect.names[0]
    record = lasso(
        effect,
        keep=[name, *(design.names[j] for j in kept)],
        penalty=penalty,
        randomization=ResidualNoise() if randomization == "auto" else randomization,
        covariance="sandwich",
        intercept=False,
        random_seed=seed,
    )._record
    notes = [_reading(name, design.names[own[0]]), *[_OBSERVATIONAL] * (propensity is None)]
    return Selection(
        replace(
            record,
            call=Call("moderators", {"penalty": penalty, "treatment": _NO_RERUN}, shown=()),
            caveats=(*record.caveats, "the main effects are cross-fitted"),
            details=record.details | {"features": design, "notes": tuple(notes)},
        )
    )


def _effect_design(
    design: Design, own: int, offered: Indices, outcome: Array, dose: Array
) -> Design:
    """Return the regression of the outcome's residual on the dose's, times 1 and each candidate."""
    columns = design._columns
    source, terms = pd.factorize(columns.source[columns.kept[np.append(own, offered)]])
    given = tuple(columns.given[term] for term in terms)
    names = (given[0], *(design.names[j] for j in offered))
    X = np.column_stack([np.ones(design.n), design.frame(offered) - design.center[offered]])
    X = np.asfortranarray(X * (dose * design.likelihood.unit)[:, None])
    scale = column_norms(X) / np.sqrt(design.total_weight)
    return replace(
        design,
        span=Span(read_only(X / scale)),
        response=read_only(outcome),
        center=np.zeros(len(names)),
        scale=scale,
        names=names,
        intercept=False,
        columns=Columns(given, names, source, np.arange(len(names))),
        encoding=None,
    )


def _reading(name: Hashable, column: Hashable) -> str:
    return (
        f"The row {name!r} is the average effect of one unit of {column!r}, at the features' "
        "means. Each other row is the change of that effect with one unit of its feature."
    )


def _without_column(X: Any, name: str) -> tuple[pd.DataFrame, pd.Series]:
    table = read_table(X)
    if name not in table.names:
        raise ValueError(
            f"propensity={name!r} is not the name of a column of X, whose columns are "
            f"{quoted(table.names)}. Pass such a name, a number, or one value for each row."
        )
    frame = as_frame(table)
    return frame.drop(columns=name), frame[name]


def _residuals(
    design: Design, own: int, features: Indices, propensity: Any, learner: Any, seed: int
) -> tuple[Array, Array]:
    """Return the outcome and the treatment, each less its mean given the features."""
    dose = design.frame(np.array([own])).to_numpy()[:, 0]
    low, step = dose.min(), np.ptp(dose)
    share = (dose - low) / step
    has_arms = bool(np.all(np.minimum(share, 1 - share) < 1e-9))
    if not has_arms:
        low, step = 0.0, 1.0
    treated = np.round(share) if has_arms else dose
    models = [design]
    if propensity is None:
        family = family_of("binomial" if has_arms else "gaussian")
        models.append(replace(design, response=treated, family=family))
    else:
        expected = _given_propensity(design, propensity, treated, has_arms)

    rng = seeds.Streams(seed).rng(seeds.FOLDS)
    folds = rng.permutation(design.n_units) % _FOLDS
    folds = folds if design.clusters is None else folds[design.clusters]
    fit = partial(_linear_means, own) if learner is None else _learning(learner, rng)
    means = np.empty((len(models), design.n))
    for fold in np.unique(folds):
        test = np.flatnonzero(folds == fold)
        means[:, test] = fit(models, features, np.flatnonzero(folds != fold), test)
    if propensity is None:
        expected = np.clip(means[1], 0.0, 1.0) if has_arms else means[1]
    if np.mean((treated - expected) ** 2) < 1e-4 * treated.var():
        raise ValueError(
            "The features determine the treatment, so its effect cannot be told from theirs. "
            "Remove the columns that encode it."
        )
    near = np.sum(np.minimum(expected, 1 - expected) <= _EDGE) * has_arms
    if near > (design.n / 100 if propensity is None else 0):
        warn(
            f"The propensity is within {_EDGE} of 0 or 1 in {near} of {design.n} rows. They have "
            "hardly any counterparts in the other arm (poor overlap), so the effect for such rows "
            "is extrapolated. Restrict the study to rows that could have had either treatment."
        )
    return design.response - means[0], step * (treated - expected)


def _given_propensity(design: Design, propensity: Any, treated: Array, has_arms: bool) -> Array:
    """Check the propensity, also against the treatment that the rows did get."""
    if np.ndim(propensity) == 0:
        number = check_share("propensity", propensity, 0.5) if has_arms else propensity
        propensity = np.full(design.n_given, number)
    values = design.per_row(propensity, "propensity")
    if values.dtype.kind not in "iuf" or (has_arms and not np.all((values >= 0) & (values <= 1))):
        raise ValueError(
            "propensity must hold each row's chance of the treatment, from 0 to 1, or for a dose "
            "its mean. Leave it out to have it estimated."
        )
    gaps = cluster_sums(design.likelihood.unit**2 * (treated - values), design.clusters)
    if abs(gaps.sum()) > 4 * np.linalg.norm(gaps):
        warn(
            f"The propensity averages {values.mean():.3g}, but the treatment {treated.mean():.3g}, "
            "which biases the effects. Of two arms, it is the chance of the later in sorted order."
        )
    return values.astype(float)


def _linear_means(
    own: int, models: list[Design], features: Indices, train: Indices, test: Indices
) -> list[Array]:
    """Fit the outcome, and any model of the treatment, on the same few features."""
    whole, parts = models[0], [model.on(train) for model in models]
    part, means = parts[0], []
    if _ROWS_A_FEATURE * len(features) > len(train):
        chosen = plug_in_lasso(part, features)[0]
        if len(parts) > 1:
            chosen = np.union1d(chosen, treatment_lasso(part, part.X, own, features))
        features = chosen
    features = independent(part, features)
    X = (whole.frame(features).to_numpy()[test] - part.center[features]) / part.scale[features]
    for each in parts:
        if np.ptp(each.response) == 0:
            raise ValueError(
                "The treatment or the outcome takes a second value in too few rows or clusters to "
                "be cross-fitted. In a trial, pass propensity."
            )
        found = unpenalized(each.likelihood, part.X[:, features])
        means.append(each.family.mean(found.intercept + X @ found.solution.coefficients))
    return means


def _learning(learner: Any, rng: np.random.Generator) -> Any:
    """Return the counterpart of `_linear_means` for a regressor of the user's."""
    from sklearn.base import clone, is_classifier

    is_estimator = all(hasattr(learner, name) for name in ("fit", "predict", "get_params"))
    if isinstance(learner, type) or not is_estimator or is_classifier(learner):
        raise TypeError(
            "learner must be a scikit-learn regressor, such as RandomForestRegressor(), which fits "
            f"the outcome and the treatment alike; got {learner!r:.60}."
        )
    unseeded = [
        name
        for name, value in learner.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    learner = clone(learner).set_params(**dict.fromkeys(unseeded, int(rng.integers(2**31))))

    def fit(models: list[Design], features: Indices, train: Indices, test: Indices) -> Array:
        frame = models[0].frame(features)
        X = frame if all(isinstance(name, str) for name in frame) else frame.to_numpy()
        fits = (clone(learner).fit(X.take(train, 0), each.response[train]) for each in models)
        means = np.array([np.ravel(each.predict(X.take(test, 0))) for each in fits], dtype=float)
        if not np.isfinite(means).all():
            raise ValueError(f"The learner {learner!r:.60} predicts NaN or infinity. Use another.")
        return means

    return fit
