"""What a PyMC distribution becomes, given a selection, and with which parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.tensor.random.basic import (
    BernoulliRV,
    BinomialRV,
    MvNormalRV,
    NegBinomialRV,
    NormalRV,
    PoissonRV,
)
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective.adapters.pymc import name_of
from pm_selective.distributions._count_laws import (
    CountLaw,
    GroupedCounts,
    Saddlepoint,
    WorkingResponse,
    linear_predictor,
)
from pm_selective.distributions._effects import Effects, group_effects, likely_effects
from pm_selective.distributions._law import Law, as_vectors
from pm_selective.distributions._new_rows import guarded
from pm_selective.distributions._observed import ResponseLaw, response_of
from pm_selective.distributions._outcome import OutcomeDensity
from pm_selective.distributions._priors import is_regression_on, priors_of
from pm_selective.distributions._response_laws import (
    AnyCovariance,
    HeldOutMvNormal,
    HeldOutNormal,
    OneSigma,
    SigmaPerRow,
    TiedRows,
)
from pm_selective.errors import UnsupportedError, check_positive, warn
from pm_selective.events.record import Record
from pm_selective.events.response import (
    NoisyRows,
    loosened,
    noisy_rows,
    rows_of,
    selected_fit,
)
from pm_selective.numerics.counts import BINOMIAL, NEGATIVE_BINOMIAL, POISSON
from pm_selective.ops.graph import as_double, constant_value

Case = tuple[Law, list[TensorVariable]]

MOST_SCORES, ROWS_A_SCORE = 200, 3
"""The saddlepoint takes at most so many scores, and needs so many rows for each."""

_KINDS = {
    BernoulliRV: BINOMIAL,
    BinomialRV: BINOMIAL,
    PoissonRV: POISSON,
    NegBinomialRV: NEGATIVE_BINOMIAL,
}
_OTHERWISE = (
    "After pms.holdout with a Split, any distribution with independent rows works. "
    "SelectiveMvNormal, with selection.event(), models the estimates in any family"
)
_TRANSFORMED = "a transformed response"
_MIXTURE = (
    "Student's t has no normaliser here. A normal with one latent scale a row approximates it: "
    'weight = pm.Gamma("weight", nu / 2, nu / 2, shape=n), and then '
    "pm.Normal.dist(mu, sigma / pm.math.sqrt(weight))"
)


def _rows(values: Any, length: int, argument: str) -> TensorVariable:
    return as_vectors(values, length, argument, "row of the response", declare=False)


def _require_family(record: Record, name: str) -> None:
    """Refuse a PyMC distribution that does not model the family's response."""
    family = record.data.family
    if not family.pymc:
        raise UnsupportedError(f"{name} does not model a {family} response. {_OTHERWISE}")
    if name not in family.pymc:
        fitting = " or ".join(f"pm.{each}" for each in family.pymc)
        raise UnsupportedError(
            f"its family is {family}, so pms.Selective takes {fitting}, and not {name}. "
            f"{_OTHERWISE}"
        )


def _selected_columns(record: Record) -> Array:
    """Return the selected columns with length 1, in the response's units, and any constant."""
    design = rows_of(record.data)
    columns = design.frame(record.selected).to_numpy(float)
    if design.intercept:
        columns = np.column_stack([columns - columns.mean(axis=0), np.ones(design.n)])
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _noise_can_follow(record: Record, mu: TensorVariable) -> bool:
    """Tell whether the model's one sigma is the quantity that the rule estimated."""
    if not record.has_estimated_sigma or record.covariance != "parametric":
        return False
    columns = _selected_columns(record)[:, : len(record.selected)]
    return is_regression_on(mu, columns - columns.mean(axis=0))


def _normal_outcome(
    record: Record, n_points: int, is_free: bool, can_follow: bool = False
) -> OutcomeDensity:
    """Return the outcome's density, in a form under which a free variance has no plateau."""
    if is_free and any(query.has_loose_slack for query in record.queries):
        # Held scores of correlated columns would pin the estimates, so the tables free them too.
        conditioning = replace(record.conditioning, queries=tuple(map(loosened, record.queries)))
        record, can_follow = replace(record, conditioning=conditioning), False
    event, columns = record.response_event(), None
    if is_free and event.noise_level == "fixed" and can_follow:
        event = event.following(record.dispersion**0.5)
    elif is_free and event.noise_level != "sigma":
        columns = _selected_columns(record)
    if is_free and event.noise_level == "none" and len(event.gains) >= 0.9 * (record.data.n - 1):
        warn(
            "Without randomization, and with about as many columns as rows or more, the selection "
            "leaves almost nothing from which to learn sigma. Its posterior rests on residuals "
            "that the selection made small, and the intervals cannot be trusted. Fix sigma, or "
            "select with randomization."
        )
    variance = record.dispersion / event.unit**2
    return OutcomeDensity(event, response_of(record), variance, n_points, columns)


def _one_sigma(sigma: TensorVariable) -> TensorVariable | None:
    """Return sigma as a scalar, if it is the same in all rows."""
    known = constant_value(sigma)
    if known is not None:
        check_positive("sigma", known.min().item())
        check_positive("sigma", known.max().item())
        return as_double(known.flat[0]) if np.ptp(known) == 0 and known.ndim < 2 else None
    return sigma.squeeze() if all(sigma.type.broadcastable) else None


def _with_effects(law: ResponseLaw, parameters: list[Any], effects: Effects | None) -> Case:
    if effects is not None:
        law.basis, parameters = effects.basis, [*parameters, effects.centre, effects.factor]
        core = "(m)" if effects.factor.ndim == 1 else "(m,q)"
        law.signature = law.signature.replace("->", f",(n),{core}->")
    return law, guarded(parameters, len(law.observed))


def _effects_in(mu: Any, spread: Any, variables: Sequence[Any], n: int) -> Effects | None:
    if shared := [rv.name for rv in variables if rv in priors_of(spread)]:
        raise UnsupportedError(f"the random effect {shared[0]!r} may move the mean alone")
    return group_effects(mu, mu, variables, n) if variables else None


def normal_case(
    record: Record,
    mu: Any,
    sigma: Any,
    n_points: int,
    transformed: Array | None = None,
    variables: Sequence[Any] = (),
    *,
    weighted: bool,
) -> Case:
    """Choose a normal response's law. With ``weighted``, sigma is that of a row of weight 1."""
    design, observed = (
        rows_of(record.data),
        response_of(record) if transformed is None else transformed,
    )
    n, sigma = design.n, as_double(sigma)
    mu, each, one = _rows(mu, n, "mu"), _rows(sigma, n, "sigma"), _one_sigma(sigma)
    if design.weights is not None:
        each, one = (each / design.likelihood.unit, one) if weighted else (each, None)
    effects = _effects_in(mu, sigma, variables, n)
    what, can_carve = (
        "a normal with a sigma for each row",
        len(record.queries) == 1 or one is not None,
    )
    if effects is not None or transformed is not None:
        what, can_carve = _TRANSFORMED if effects is None else "rows that share effects", False
    rows = record.conditioning.modelled_rows(what, can_carve=can_carve)
    if rows is None:
        _require_family(record, "Normal")
    is_free = rows is None and bool(priors_of(sigma) or (effects and effects.is_free))
    can_follow = is_free and one is not None and not effects and _noise_can_follow(record, mu)
    seen = noisy_rows(record.queries, design) if rows is None else NoisyRows(*np.zeros((2, n)))
    law: ResponseLaw
    if seen is None:
        outcome = _normal_outcome(record, n_points, is_free, can_follow)
        law = SigmaPerRow(outcome) if one is None else OneSigma(outcome)
    elif can_follow:
        variance = record.dispersion / design.likelihood.unit**2
        seen = NoisyRows(variance * seen.precision, variance * seen.pull)
        law, one = HeldOutNormal(observed, seen, None, follows=True), None
    elif is_free or effects:
        one = one if design.weights is None else None
        columns = _selected_columns(record) if is_free else None
        law = TiedRows(observed, seen, rows, columns, one is not None)
    else:
        law, one = HeldOutNormal(observed, seen, rows), None
    return _with_effects(law, [mu, each if one is None else one], effects)


def _mv_normal_case(
    record: Record,
    mu: Any,
    cov: Any,
    n_points: int,
    transformed: Array | None,
    variables: Sequence[Any],
) -> Case:
    n = rows_of(record.data).n
    parameters = [_rows(mu, n, "mu"), as_double(cov)]
    if cov.type.shape[-1] not in (None, n):
        raise ValueError(f"cov has shape {cov.type.shape}, but the response has {n} rows.")
    effects = _effects_in(parameters[0], cov, variables, n)
    if (rows := record.conditioning.modelled_rows("dependent rows", can_carve=False)) is not None:
        observed = response_of(record) if transformed is None else transformed
        return _with_effects(HeldOutMvNormal(observed, rows), parameters, effects)
    _require_family(record, "MvNormal")
    is_free = bool(priors_of(cov) or (effects and effects.is_free))
    outcome = _normal_outcome(record, n_points, is_free)
    return _with_effects(AnyCovariance(outcome), parameters, effects)


def _count_case(
    record: Record, dist: TensorVariable, kind: int, n_points: int, variables: Sequence[Any]
) -> Case:
    design, observed = record.data, response_of(record)
    _require_family(record, name_of(dist))
    if np.any(observed % 1):
        raise UnsupportedError(f"its response does not hold whole numbers. {_OTHERWISE}")
    *size, level = dist.owner.op.dist_params(dist.owner)
    size = _rows(size[0] if size else 1.0, design.n, "n")
    trials = np.ones(design.n) if design.trials is None else design.trials
    known = constant_value(size)
    if kind == BINOMIAL and known is not None and np.any(known != trials):
        raise ValueError(
            f"{name_of(dist)} has other numbers of trials than the selection. Use pm.Binomial with "
            "the selection's trials as n, or pm.Bernoulli if it had none."
        )
    event = record.response_event()
    mean = design.likelihood.mean(selected_fit(design, record.selected))
    # A mean of 0 or 1 would leave a row without variance.
    mean = np.clip(mean, 1e-8, 1 - 1e-8 if kind == BINOMIAL else np.inf)
    variance = trials * mean * (1 - mean) if kind == BINOMIAL else mean
    level = _rows(level, design.n, "p" if kind != POISSON else "mu")
    if variables:
        effects = group_effects(linear_predictor(kind, level, size), level, variables, design.n)
        columns = variance[:, None] * _selected_columns(record)
        outcome = OutcomeDensity(event, observed, variance, n_points, columns)
        grouped = GroupedCounts(outcome, kind, trials * mean, variance)
        return _with_effects(grouped, [level, size], effects)
    outcome, scores = OutcomeDensity(event, observed, variance, n_points), len(event.gains)
    law: CountLaw = Saddlepoint(outcome, kind, trials * mean, variance)
    if scores > min(MOST_SCORES, max(design.n / ROWS_A_SCORE, 1)):
        law = WorkingResponse(outcome, kind, trials * mean, variance)
        warn(
            f"The selection saw {scores} scores of {design.n} rows, and the saddlepoint takes at "
            f"most {MOST_SCORES}, with {ROWS_A_SCORE} rows for each. The likelihood of "
            f"{name_of(dist)} is replaced by the normal one of the working response at the "
            "selected fit, which is close only near that fit and with many rows for each "
            "coefficient. For an exact likelihood, select with pms.holdout and a Split."
        )
    return law, guarded([level, size], design.n)


def _kind_of(dist: TensorVariable) -> int | None:
    return next((kind for cls, kind in _KINDS.items() if isinstance(dist.owner.op, cls)), None)


def seeming_effects(record: Record, dist: TensorVariable) -> list[TensorVariable]:
    """List the variables behind a distribution that look like group effects."""
    node, kind, predictor = dist.owner, _kind_of(dist), None
    if isinstance(node.op, NormalRV | MvNormalRV):
        predictor = node.op.dist_params(node)[0]
    elif kind is not None:
        *size, level = map(as_double, node.op.dist_params(node))
        predictor = linear_predictor(kind, level, size[0] if size else 1.0)
    columns = np.column_stack([_selected_columns(record), np.ones(record.data.n)])
    return likely_effects(node.inputs, predictor, columns)


def case_of(
    record: Record,
    dist: TensorVariable,
    n_points: int,
    transformed: Array | None = None,
    variables: Sequence[Any] = (),
) -> Case | Indices:
    """Return the law and its parameters; or else the rows on which ``dist`` holds as it is.

    ``transformed`` is observed in place of the response, and ``variables`` are group effects.
    """
    node, _ = dist.owner, rows_of(record.data)
    if isinstance(node.op, NormalRV):
        mu, sigma = node.op.dist_params(node)
        return normal_case(record, mu, sigma, n_points, transformed, variables, weighted=False)
    if isinstance(node.op, MvNormalRV):
        mu, cov = node.op.dist_params(node)
        return _mv_normal_case(record, mu, cov, n_points, transformed, variables)
    kind = _kind_of(dist)
    if node.op.ndim_supp:
        raise UnsupportedError(
            f"the rows of {name_of(dist)} depend on each other. Write normal ones, such as AR "
            "errors, as pm.MvNormal with their covariance"
        )
    what, can_carve = name_of(dist), kind is not None and transformed is None
    rows = record.conditioning.modelled_rows(what, can_carve=can_carve)
    if rows is not None and variables:
        raise UnsupportedError(
            f"on the unseen rows of a Split, {what} cannot have random effects that the seen rows "
            "share. Split whole groups, by selecting with clusters=, and pass random_effects=[]"
        )
    if rows is not None:
        return rows
    if kind is not None:
        return _count_case(record, dist, kind, n_points, variables)
    if name_of(dist) == "StudentT" and "Normal" in record.data.family.pymc:
        raise UnsupportedError(f"{_MIXTURE}. {_OTHERWISE}")
    takes = " or ".join(f"pm.{each}" for each in record.data.family.pymc)
    instead = f"pms.Selective takes {takes} for its family, and " if takes else ""
    raise UnsupportedError(
        f"{instead}{name_of(dist)} has no normaliser after this rule. {_OTHERWISE}"
    )
