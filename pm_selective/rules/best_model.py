"""The best of some candidate models, by AIC or BIC.

Linear inequalities stand in for the quadratic ones. A tangent plane at the observed response would
put the boundary in the wrong place: for ``z² > c`` it asks for ``z > (z₀² + c) / 2z₀``, not
``z > √c``. The planes here pass through the true boundary on each coefficient's line.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.design import Design
from pm_selective.data.prepare import holds_response, with_data
from pm_selective.errors import check_choice, check_count, quoted
from pm_selective.events.query import Query
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, Auto, RandomizationArgument
from pm_selective.randomization.gradient import GradientNoise
from pm_selective.randomization.noise import Noise
from pm_selective.randomization.response import ResponseNoise
from pm_selective.rules._core import queries
from pm_selective.rules._core.context import Context, begin
from pm_selective.rules._core.criterion import CRITERIA, Criterion
from pm_selective.rules._core.randomized_data import RandomizedData, randomize
from pm_selective.rules._core.reruns import rerunnable, with_reruns
from pm_selective.selection import Selection

_AUTO_FRACTION = 0.97
_CAVEAT = "the criterion is quadratic in y and its event is taken as linear"

_EXAMPLE = 'such as [[], ["age"], ["age", "dose"]]'


@explains_keywords
def best_model(
    X: Any = None,
    y: Any = None,
    candidates: Any = None,
    *,
    data: Any = None,
    criterion: str = "aic",
    top: int = 1,
    condition_on: str = "ranking",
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
    """Choose among candidate models by AIC or BIC, so that inference can account for it.

    The event is quadratic in ``y``. It is replaced by linear inequalities that have the true
    boundary wherever one coefficient of the chosen model moves alone. That gives the method
    "exact" an exact guarantee, in finite samples, for the selected target, with a given ``sigma``
    and either `ResponseNoise` or None. All else is approximate. `Selection.curve` has each
    candidate's score.

    Parameters
    ----------
    X, y, data
        As in `lasso`.
    candidates
        Lists of columns, chosen without looking at ``y``. An empty one is the intercept alone.
    criterion
        "aic" or "bic": ``RSS / σ²``, plus 2 or ``log n`` for each column.
    top
        The selection is the union of this many best candidates.
    condition_on
        "selected" holds only the selected columns fixed, and runs the rule again as `select` does.
        The method "exact" then has an exact guarantee for every target, and "auto" means
        ``ResponseNoise(0.8)``.
    family
        Only "gaussian".
    sample_weight, offset, trials, clusters, keep, absorb
        As in `lasso`.
    randomization
        `GradientNoise` adds noise of its distribution to each candidate's score, with one entry
        of ``draw`` a candidate. "auto" is ``GradientNoise(0.97)``, which usually leaves the
        choice as it was. `ResponseNoise` and `Split` take the criterion of the noisy response,
        or of some rows. None is the plain criterion.
    sigma, covariance, intercept, missing, random_seed
        As in `lasso`.
    standardize
        Has no effect: the criterion does not depend on the columns' units.
    after
        An earlier selection on the same data. Each candidate loses the columns that it dropped.

    Returns
    -------
    Selection

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> candidates = [["bmi"], ["bmi", "bp"], ["bmi", "bp", "age"]]
    >>> table = best_model(X, y, candidates, random_seed=1).summary()
    """
    X, y = with_data(X, y, data)
    check_choice("criterion", criterion, CRITERIA)
    top = check_count("top", top)
    reruns = check_choice("condition_on", condition_on, ("ranking", "selected")) == "selected"
    family_of(family).require_least_squares("best_model")
    if candidates is None and holds_response(X):
        y, candidates = None, y
    context = begin(
        X,
        y,
        rerunnable(Auto([ResponseNoise()]), after)
        if reruns
        else Auto([GradientNoise(_AUTO_FRACTION)]),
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
    design = context.design
    given = read_candidates(design, candidates)
    if top > len(given):
        raise ValueError(f"top={top} is more than the {len(given)} candidates. Pass a smaller top.")
    chosen = context.randomization
    on_curve, models = chosen._on_score, within(context, given)
    randomized = randomize(context, UNRANDOMIZED if on_curve else chosen)
    seen = Criterion.seen(criterion, randomized, 1.0 if on_curve else chosen.fraction)
    fits = _Fits.of(randomized, models)
    score = noisy = fits.scores(seen)
    noise = None
    if on_curve:
        noise = _curve_noise(context, chosen, seen, len(given), list(models))
        noisy = score + noise.scale * noise.draw
    elif randomized.drawn is not None:
        score = _Fits.of(randomize(context, UNRANDOMIZED), models).scores(
            Criterion.of(criterion, context.sigma, design)
        )

    best = np.argsort(noisy, kind="stable")[:top]
    selected = np.unique(np.concatenate([fits.models[index] for index in best]))
    union = independent_span(
        context, randomized.seen.X, selected, f"the best {top} candidates together"
    )
    coefficients = np.zeros(len(context.columns))
    coefficients[selected] = randomized.seen.y @ _dual(union)
    query = _query(fits, noisy, best, selected, seen, noise or randomized.noise(coefficients))
    names = [[design.names[position] for position in model] for model in given]
    scores = {
        "candidate": np.array(list(models)),
        "score": score,
        "noisy_score": noisy,
        "chosen": np.isin(np.arange(len(noisy)), best),
        "features": [
            ", ".join(str(design.names[position]) for position in context.columns[model])
            for model in fits.models
        ],
    }
    selection = context.finish(
        "best_model",
        {"candidates": names, "criterion": criterion, "top": top, "condition_on": condition_on},
        [query],
        selected,
        np.where(coefficients[selected] < 0, -1.0, 1.0),
        shown=("top", "criterion", *["condition_on"] * reruns),
        caveats=() if reruns else (_CAVEAT,),
        details={"curve": scores},
    )
    if not reruns:
        return selection
    return with_reruns(selection, partial(fits.best_after, seen, top), selected.tobytes())


def _dual(span: Span) -> Array:
    """The weights that turn a response into the coefficients of these independent columns."""
    count = span.matrix.shape[1]
    weights = span.preimage(np.eye(count)) if count else span.matrix
    assert weights is not None
    return weights


@dataclass(frozen=True, eq=False)
class _Fits:
    """The candidates' least-squares fits to what the rule sees; coefficients one a column."""

    randomized: RandomizedData
    models: list[Indices]
    inverse_grams: list[Array]
    coefficients: Array

    @classmethod
    def of(cls, randomized: RandomizedData, models: dict[int, Indices]) -> "_Fits":
        coefficients, inverse_grams = np.zeros((randomized.seen.X.shape[1], len(models))), []
        for place, (index, model) in enumerate(models.items()):
            weights = _dual(
                independent_span(
                    randomized.context, randomized.seen.X, model, f"candidates[{index}]"
                )
            )
            coefficients[model, place] = randomized.seen.y @ weights
            inverse_grams.append(weights.T @ weights)
        return cls(randomized, list(models.values()), inverse_grams, coefficients)

    def scores(self, criterion: Criterion) -> Array:
        residuals = self.randomized.seen.y[:, None] - self.randomized.seen.X @ self.coefficients
        rows, likelihood = self.randomized.rows, self.randomized.context.design.likelihood
        if rows is None:
            residuals = likelihood.centred(residuals)[0]  # noise on the response has its own mean
        sizes = np.array([len(model) for model in self.models])
        return criterion.score(column_norms(residuals) ** 2, sizes)

    def best_after(self, criterion: Criterion, top: int, change: Array) -> bytes:
        """The union of the best models, once the response has changed."""
        seen, sizes = self.randomized.seen, np.array([len(model) for model in self.models])
        explained = self.explained((seen.X.T @ (seen.y + change))[:, None])[:, 0]
        best = np.argsort(criterion.score(-explained, sizes), kind="stable")[:top]
        return np.unique(np.concatenate([self.models[index] for index in best])).tobytes()

    def explained(self, changes: Array) -> Array:
        """Return the (L, k) sums of squares that the models fit of responses with these scores."""
        return np.array(
            [
                np.sum(changes[model] * (inverse @ changes[model]), axis=0)
                for model, inverse in zip(self.models, self.inverse_grams, strict=True)
            ]
        )


def _curve_noise(
    context: Context,
    randomization: Randomization,
    criterion: Criterion,
    count: int,
    kept: list[int],
) -> Noise:
    """Draw noise that blurs the choice between two models as noise γ on a z-score would."""
    spread = math.sqrt(2 * criterion.price)
    noise = randomization._on_vector(count, spread, context.streams, "candidates' scores")
    assert noise is not None
    return replace(noise, draw=noise.draw[kept])


def _query(
    fits: _Fits,
    noisy: Array,
    best: Indices,
    selected: Indices,
    criterion: Criterion,
    noise: Noise | None,
) -> Query:
    """Return the query that each score stays on its side of the last one chosen.

    Along line j only the score of the selected column j moves, among the selected. So a change
    in that column's share of a gap's gradient sets the gap's slope on that line and on no other.
    """
    randomized, last = fits.randomized, best[-1]
    sides = np.where(np.isin(np.arange(len(noisy)), best), -1.0, 1.0)
    # How the score X'y moves along each line, and the gaps' gradients in that score.
    lines = randomized.seen.X.T @ _dual(Span(randomized.seen.X[:, selected]))
    gradients = 2 * (fits.coefficients[:, [last]] - fits.coefficients) / criterion.variance
    explained = fits.explained(lines)
    slopes, curvatures = gradients.T @ lines, (explained[last] - explained) / criterion.variance
    # Where two models both follow a line, what is left of their gap's change is rounding error.
    size = explained.max(axis=0) / criterion.variance
    flat = np.abs(curvatures) < 1e-10 * size
    flat &= np.abs(slopes) < 1e-8 * np.sqrt(
        size * (randomized.seen.y @ randomized.seen.y) / criterion.variance
    )
    slopes[flat] = curvatures[flat] = 0.0
    gaps = np.abs(noisy - noisy[last])
    near, far = secant_slopes(gaps[:, None], sides[:, None] * slopes, sides[:, None] * curvatures)
    gradients[selected] += (sides[:, None] * near - gradients.T @ lines).T

    X = randomized.context.span.matrix
    if noise is not None and not noise.on_rows:
        return queries.smallest(noisy, X @ gradients, noise, count=len(best))
    # Only with top > 1 can a gap close on both sides of the observed response.
    rivals, twice = np.arange(len(noisy)) != last, np.any(far != 0, axis=1)
    loadings = np.hstack([X @ (gradients * sides)[:, rivals], X[:, selected] @ far[twice].T])
    return queries.inequalities(
        loadings, queries.positive(np.append(gaps[rivals], gaps[twice])), noise
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def read_candidates(design: Design, candidates: Any) -> list[Indices]:
    """The ascending positions in the design of each candidate's columns."""
    listed = list(candidates) if _is_list(candidates) else []
    if not listed or not all(map(_is_list, listed)):
        raise ValueError(
            f"candidates must be a list of one or more lists of columns, {_EXAMPLE}; got "
            f"{candidates!r:.80}."
        )
    first: dict[tuple[int, ...], int] = {}
    for index, columns in enumerate(listed):
        positions = tuple(sorted(design.positions(list(columns), f"candidates[{index}]").tolist()))
        if first.setdefault(positions, index) != index:
            raise ValueError(
                f"candidates[{first[positions]}] and candidates[{index}] are the same model, a "
                "duplicate that would get two chances. List each once."
            )
    return [np.array(positions, dtype=np.intp) for positions in first]


def within(context: Context, models: list[Indices]) -> dict[int, Indices]:
    """Reduce the candidates to the stage's columns, by index, and drop those that then repeat."""
    first: dict[tuple[int, ...], int] = {}
    for index, model in enumerate(models):
        first.setdefault(tuple(np.flatnonzero(np.isin(context.columns, model)).tolist()), index)
    return {index: np.array(model, dtype=np.intp) for model, index in first.items()}


def independent_span(context: Context, X: Array, model: Indices, what: str) -> Span:
    """The span of a model's columns of ``X``, or an error that says ``what`` is collinear."""
    span = Span(X[:, model])
    if len(model) and not span.has_full_rank:
        names = [context.design.names[position] for position in context.columns[model]]
        raise ValueError(
            f"The columns of {what} are collinear in the rows that selection sees: "
            f"{quoted(names)}. Remove the redundant ones; a model needs fewer columns than rows."
        )
    return span


def secant_slopes(gaps: Array, slopes: Array, curvatures: Array) -> tuple[Array, Array]:
    """Return the slopes of lines with the same gap and roots as ``gap + slope·δ + curvature·δ²``.

    The first has the root nearest to 0, and the second the one on the other side of 0. Where
    there is no such root the slope is 0. The gaps are 0 or more.
    """
    discriminant = slopes**2 - 4 * gaps * curvatures
    root = np.where(slopes < 0, -1.0, 1.0) * np.sqrt(np.maximum(discriminant, 0.0))
    near = np.where(discriminant > 0, (slopes + root) / 2, 0.0)
    return near, np.where(curvatures < 0, (slopes - root) / 2, 0.0)
