"""The lasso on the likelihood of a PyMC model.

Its query is that of a GLM: the optimality conditions, expanded at the refit on the selected
coefficients, with the intercepts and the kept coefficients profiled out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective._work import watched
from pm_selective.adapters.pymc_likelihood import (
    FROM_POSTERIOR,
    coefficients_of,
    likelihood_of,
    refuse_potentials,
)
from pm_selective.data.columns import Columns
from pm_selective.data.containers import plain, read_only, read_vector, refuse_repeated_names
from pm_selective.data.fit_design import columns_of
from pm_selective.errors import UnsupportedError, check_choice, warn
from pm_selective.events.model_fit import ModelConditioning, RefitDesign, VariablesLaw
from pm_selective.events.query import Bounded, Query, Slack
from pm_selective.events.record import Call, Record, Unavailable
from pm_selective.families.model import OwnLikelihood
from pm_selective.fitting.smooth import Fit, NoFit, Penalty, Surface
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, RandomizationArgument, checked
from pm_selective.randomization.gradient import GradientNoise
from pm_selective.rules.lasso.model_sizing import Layout, Sizing, pilot, standardizing
from pm_selective.seeds import Streams, as_seed
from pm_selective.selection import Selection

# With fewer rows for each fitted parameter, or fewer clusters, a fit is far from its normal limit.
_FEWEST_ROWS, _FEWEST_CLUSTERS = 5, 20
_NOT_KEPT = Unavailable("the model", "it was made from a model, which it does not keep")


def refuse_for_model(**is_given: bool) -> None:
    """Refuse the arguments of `lasso` that a model settles itself, or cannot take."""
    if given := [name for name, value in is_given.items() if value]:
        raise UnsupportedError(
            f"With a model, lasso takes no {given[0]}: the model states its whole likelihood, and "
            "the selection has one stage. Leave it out, and write what you need into the model."
        )


def _names(given: Any) -> list[str]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    names = [getattr(each, "name", each) if hasattr(each, "owner") else each for each in names]
    if not (names and all(isinstance(each, str) for each in names)):
        raise TypeError(
            f'After a model comes the name of its coefficients, as in pms.lasso(model, "beta"), or '
            f"a list of names; got {given!r:.60}."
        )
    refuse_repeated_names(names, "The list of coefficients")
    return names


def _randomization(given: RandomizationArgument) -> Randomization:
    chosen = checked(given) or GradientNoise()
    if chosen is not UNRANDOMIZED and not chosen._on_score:
        raise UnsupportedError(
            f"{chosen!r} needs the rows of a regression, and a model shows only its likelihood. "
            "Use pms.GradientNoise, which is the default, or None."
        )
    return chosen


def _columns(names: Sequence[Any], sources: Sequence[Any]) -> Columns:
    names = tuple(map(plain, names))
    refuse_repeated_names(names, "The coefficients' coords")
    return columns_of(names, dict(zip(names, map(plain, sources), strict=True)))


def _clusters(given: RowValues, n: int) -> Indices:
    labels = np.empty(0) if isinstance(given, str) else read_vector(given, "clusters")[0]
    codes = pd.factorize(labels)[0]
    if len(codes) != n or codes.min() < 0 or codes.max() == 0:
        raise ValueError(
            f"clusters must hold a label for each of the {n} rows of the model's likelihood, with "
            "none missing and not all alike. Pass the labels themselves, in the rows' order."
        )
    return codes


def _profiled(layout: Layout, fit: Fit, held: Indices) -> Array:
    """Return the curvature between all candidates and the fit's, net of what the lasso frees."""
    others = layout.others(fit)
    active = np.setdiff1d(np.arange(len(fit.free)), others)
    others = others[~np.isin(fit.free[others], held)]
    between = fit.curvature[np.ix_(others, active)]
    return fit.columns[np.ix_(layout.candidates, active)] - layout.through(fit, others).T @ between


class Expansion(NamedTuple):
    """The estimates' covariance; and the candidates' scores as ``slope @ estimates`` plus a rest.

    ``rest`` is the covariance of that rest with the estimates, which is 0 if the model is true.
    ``overfit`` is the refit's curvature over the one that the lasso saw.
    """

    cov: Array
    slope: Array
    overfit: float
    rest: Array | float = 0.0


def _expansion(layout: Layout, refit: Fit, sizing: Sizing, held: Indices) -> Expansion:
    count, is_candidate = (
        np.sum(refit.free < layout.surface.size),
        np.isin(refit.free, layout.candidates),
    )
    inverse = linear.inverse(refit.curvature)
    slope = np.zeros((len(layout.candidates), count))
    slope[:, is_candidate[:count]] = _profiled(layout, refit, held)
    # What noise selected fits part of the errors, so that the refit's scale is too small. The
    # pilot's is what the lasso saw, and suffers less.
    overfit, units = 1.0, layout.units.max() + 1
    if len(held) and is_candidate.any():
        places = np.searchsorted(layout.candidates, refit.free[is_candidate])
        net = _profiled(layout, refit, held[:0])[places].diagonal()
        overfit = float(np.exp(np.mean(np.log(net / sizing.information[places]))))
    if not layout.is_robust:
        spent = len(sizing.fit.free) - len(held) if len(held) else 0
        widening = max(overfit, 1.0) * layout.n / max(layout.n - spent, 1)
        return Expansion(widening * inverse[:count, :count], slope / overfit, overfit)
    if units <= count + 1:
        raise ValueError(
            f"The covariance of {count} coefficients cannot be estimated from {units} clusters. "
            "Raise the penalty, to select fewer."
        )
    scores, own = layout.net_scores(refit, np.arange(len(refit.free)))
    scores = (scores - scores.mean(axis=0)) / overfit
    influence = own @ inverse[:, :count] * np.sqrt(units / (units - count - 1))
    # These covariances are many, and each is noisy. They lose the share that noise explains.
    rest, sizes = scores.T @ influence, sizing.errors[:, None]
    noise = np.sum((scores.T / sizes) ** 2, axis=0) @ influence**2
    total = np.maximum(np.sum((rest / sizes) ** 2, axis=0), np.maximum(noise, 1e-300))
    return Expansion(
        influence.T @ influence, slope / overfit, overfit, rest * (1.0 - noise / total)
    )


def _variables(
    layout: Layout, lasso: Fit, held: Indices, penalty: Penalty, curvature: Array
) -> Bounded:
    """Return the sizes of the active coefficients, rescaled as in the lasso of a GLM.

    How far a score may fall before its coefficient reaches 0 depends on the curvature at the
    lasso's own fit, and the expansion with this other ``curvature`` keeps that distance.
    """
    is_active = np.isin(layout.candidates, lasso.free)
    active = layout.candidates[is_active]
    ridge = np.diag(penalty.l2[active])
    expanded, own = (
        np.linalg.inv(each[is_active] + ridge).diagonal()
        for each in (curvature, _profiled(layout, lasso, held))
    )
    is_free = (penalty.l1[active] == 0) & ~penalty.positive[active]
    sizes = np.abs(lasso.point[active]) * expanded / own
    return Bounded(sizes, np.where(is_free, -np.inf, 0.0), np.full(len(active), np.inf))


def _warn_of_size(layout: Layout, refit: Fit, is_clustered: bool) -> None:
    count, n, units = len(refit.free), layout.n, layout.units.max() + 1
    if n < _FEWEST_ROWS * count:
        warn(
            f"The selected model has {count} parameters for {n} rows, too many for its fit to be "
            "close to normal, so the intervals may be too short. Raise the penalty. If most are "
            f"effects of groups, give them a prior. {FROM_POSTERIOR}"
        )
    if is_clustered and units < _FEWEST_CLUSTERS:
        warn(f"With only {units} clusters the intervals may be too short. Treat them as rough.")


def model_lasso(
    model: Any,
    coefficients: Any,
    *,
    penalty: float | str,
    ridge: float | None,
    keep: Any,
    clusters: RowValues,
    randomization: RandomizationArgument,
    covariance: str,
    standardize: bool,
    penalty_weights: Any,
    positive: bool,
    condition_on: str,
    random_seed: Seed,
) -> Selection:
    """Run `lasso` on a PyMC model. The arguments are those of `lasso`."""
    names, chosen, seed = _names(coefficients), _randomization(randomization), as_seed(random_seed)
    if isinstance(penalty, str) and penalty != "theory":
        raise UnsupportedError(
            f"penalty={penalty!r} needs folds of rows, and a model shows only its likelihood. "
            'Pass "theory" or a number.'
        )
    check_choice("covariance of a model", covariance, ("parametric", "sandwich"))
    check_choice("condition_on of a model", condition_on, ("subgradient", "signs"))
    refuse_potentials(model, coefficients_of(model, names))
    with watched("Compiling the likelihood", None, True):
        likelihood = likelihood_of(model, names)
    columns, size = _columns(*likelihood.labels(model)), likelihood.size
    labels = [*columns.expanded, *likelihood.owners[size:]]
    surface = Surface(likelihood, likelihood.start, size, likelihood.constrained, labels)
    rows = likelihood.rows()
    n, is_robust = int(rows.max()) + 1, covariance == "sandwich" or clusters is not None
    if is_robust and n == 1:
        raise UnsupportedError(
            "The sandwich needs a likelihood with a term for each row, and this one is a single "
            "joint density. Leave covariance and clusters out."
        )
    codes = None if clusters is None else _clusters(clusters, n)
    kept = np.sort(columns.positions([] if keep is None else keep, "keep"))
    candidates = np.setdiff1d(np.arange(size), kept)
    if not len(candidates):
        raise ValueError("keep names every coefficient, so there is nothing to select.")
    weights = np.ones(len(candidates))
    if penalty_weights is not None:
        is_matrix = isinstance(penalty_weights, np.ndarray)
        given = penalty_weights.ravel() if is_matrix else penalty_weights
        weights = columns.per_column(given, "penalty_weights", 1.0)[candidates]
        if np.any(weights < 0):
            raise ValueError("penalty_weights must be 0 or more. A weight of 0 forces a column in.")
    if n == 1:  # the entries of a joint density count as its rows
        n = likelihood.n_values(model)
    layout = Layout(surface, candidates, kept, n, rows if codes is None else codes[rows], is_robust)

    with watched("Fitting the likelihood", 3, True) as advance:
        sizing, held = pilot(layout, likelihood, weights)
        advance()
        scale = standardizing(likelihood, layout, sizing) if standardize else np.ones(len(weights))
        spread = float(np.sqrt(np.mean((sizing.errors / scale) ** 2)))
        matched = chosen._matched(lambda v, name: columns.per_column(v, name, None)[candidates])
        noise = matched._on_vector(len(candidates), spread, Streams(seed, 0), "coefficients")
        level = sizing.expected_max_score(scale) / n if isinstance(penalty, str) else penalty
        free = np.union1d(candidates, np.setdiff1d(sizing.fit.free, held))
        spare = float(np.mean(sizing.information / scale**2)) / n**1.5
        for l2 in [ridge] if ridge is not None else [0.0] + [spare] * (noise is not None):
            terms = layout.penalty(
                n * level * weights * scale,
                n * l2 * scale**2,
                0.0 if noise is None else noise.values * scale,
                bool(positive) & (weights > 0),
            )
            try:
                lasso = surface.maximum(sizing.fit.point, free, terms)
                break
            except NoFit:
                if l2 or ridge is not None or noise is None:
                    raise
        advance()
        selected = lasso.free[lasso.free < size]
        refit = layout.refit(lasso, selected, np.union1d(selected, sizing.fit.free))
        inverse = linear.inverse(refit.curvature)
        surface.require_peak(refit, inverse)
        expansion = _expansion(layout, refit, sizing, held)
    _warn_of_size(layout, refit, codes is not None)

    is_active, is_candidate = np.isin(candidates, selected), np.isin(selected, candidates)
    signs = np.where(lasso.point[selected] < 0, -1.0, 1.0)
    curvature = expansion.slope[:, is_candidate]
    directions = curvature + np.diag(terms.l2[candidates])[:, is_active]
    gradient = ((likelihood(lasso.point)[1] + terms.noise)[candidates] / scale)[~is_active]
    bound = (terms.l1[candidates] / scale)[~is_active]
    floor = np.where(terms.positive[candidates[~is_active]], -np.inf, -bound)
    value = np.clip(gradient, floor, bound)
    slack = Slack(np.flatnonzero(~is_active), value, floor, bound, condition_on == "subgradient")
    # The stand-in has a row for each estimate, and its response is those after whitening.
    root = np.linalg.cholesky(linear.inverse(expansion.cov)).T
    loadings = root @ (expansion.slope @ expansion.cov + expansion.rest).T / scale
    variables = _variables(layout, lasso, held, terms, curvature)
    directions = directions * signs[is_candidate] / scale[:, None]
    query = Query(Span(loadings), directions, variables, noise, slack)
    X, estimate = np.zeros((max(len(selected), 1), size), order="F"), refit.point[selected]
    X[: len(selected), selected] = root
    design = RefitDesign(
        Span(read_only(X)),
        read_only(X[:, selected] @ estimate),
        read_only(np.zeros(size)),
        read_only(np.ones(size)),
        columns.expanded,
        False,
        n,
        OwnLikelihood(source="the model's own likelihood"),
        has_rows=False,
        columns=columns,
        response_name=", ".join(rv.name for rv in model.observed_RVs),
        clusters=codes,
        keep=tuple(kept.tolist()),
        knows_n=True,
    )
    law = None
    if noise is not None and slack.held and is_active.any():
        seen = expansion.overfit * scale  # this puts the refit's scores in the query's units
        at_refit = replace(layout, is_robust=False).sizing(refit).root / seen
        score = likelihood(refit.point)[1][candidates] / seen
        slope = expansion.slope / scale[:, None]
        law = VariablesLaw.given_subgradient(query, noise, score, at_refit, slope)
    conditioning = ModelConditioning(
        (query,),
        variables={name: len(each) for name, each in zip(names, likelihood.blocks, strict=False)},
        estimate=estimate,
        std_error=np.sqrt(inverse.diagonal()[: len(selected)]),
        log_likelihood=surface.value(refit.point),
        slope=expansion.slope / scale[:, None],
        nuisance={
            rv.name: refit.point[block]
            for rv, block in zip(likelihood.nuisance, likelihood.blocks[len(names) :], strict=True)
        },
        is_robust=is_robust,
        given_subgradient=law,
    )
    caveats = ["a ridge was added once the objective proved unbounded"] * bool(ridge is None and l2)
    caveats += ["the covariance is a sandwich estimate"] * is_robust
    arguments = {"model": _NOT_KEPT, "penalty": penalty, "randomization": randomization}
    record = Record(
        Call("lasso", arguments, shown=()),
        design,
        conditioning,
        selected,
        signs,
        seed,
        penalty=float(level),
        ridge=float(l2),
        randomization=None if chosen is UNRANDOMIZED else chosen,
        caveats=tuple(caveats),
        details={"coefficients": lasso.point[selected]},
        signed=((terms.l1 > 0) | terms.positive)[selected],
    )
    return Selection(record)
