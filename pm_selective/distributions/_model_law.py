"""The posterior of a model after the lasso on its own likelihood.

The likelihood is divided by the chance of the selection's box. That chance is the normal one, whose
logarithm falls as a square, faster than most likelihoods do. So it is taken at

    t + ρ·(β - t),    ρ² = 2(ℓ̂ - ℓ(θ)) / (θ - θ̂)'H(θ - θ̂),

where ``θ`` holds the selected ``β`` and the other parameters, and ``θ̂``, ``t``, ``ℓ̂`` and ``H``
belong to the refit. The adjustment then never outgrows a share of the log likelihood's fall.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array, Indices
from pm_selective._work import watched
from pm_selective.adapters.pymc_copies import copy_of, with_zeros
from pm_selective.adapters.pymc_likelihood import (
    ModelLikelihood,
    likelihood_of,
    log_likelihoods,
)
from pm_selective.distributions._law import FixedBox
from pm_selective.distributions._observed import refusing
from pm_selective.errors import check_count, warn
from pm_selective.events.model_fit import ModelConditioning, VariablesLaw
from pm_selective.events.record import Record
from pm_selective.events.truncated_gaussian import TruncatedGaussian
from pm_selective.fitting.smooth import Fit, Surface
from pm_selective.numerics import linear
from pm_selective.numerics.sov.box import Box
from pm_selective.ops.graph import DataCheck, as_double

POTENTIAL = "selection_adjustment"
# This is added to both parts of ρ², which are 0 at the refit.
_SMOOTHING = 0.1
_OTHER = "The model's likelihood is not the one that selected"
_CURE = (
    "Use the same data and the same distribution. Its coefficients must be all the candidates, or "
    "one vector of those in selection.selected, in that order. Only the priors may differ."
)
_NEW_DATA = (
    "The data of an adjusted model have changed, and its adjustment is for the old ones. Select "
    "and adjust again. To predict new rows, call pm.sample_posterior_predictive."
)


def _entries(likelihood: ModelLikelihood, record: Record) -> list[Indices]:
    """Return, for each variable of coefficients, its entries that were selected."""
    found, first = [], 0
    sizes = record.conditioning.variables.values()  # type: ignore[attr-defined]
    for variable, block, size in zip(
        likelihood.coefficients, likelihood.blocks, sizes, strict=False
    ):
        own = np.intersect1d(record.selected - first, np.arange(size))
        if len(block) not in (size, len(own)):
            raise ValueError(
                f"{_OTHER}: {variable.name!r} has {len(block)} entries, where {len(own)} of {size} "
                f"were selected. {_CURE}"
            )
        found.append(own if len(block) == size else np.arange(len(own)))
        first += size
    return found


def _same_refit(likelihood: ModelLikelihood, selected: Indices, known: ModelConditioning) -> Fit:
    """Fit the selected coefficients in this model, and check that it is the selection's fit."""
    size, start = likelihood.size, likelihood.start.copy()
    surface = Surface(likelihood, likelihood.start, size, likelihood.constrained, likelihood.owners)
    start[selected] = known.estimate
    # The selection's own values lead to the same maximum, where there are several.
    for rv, block in zip(
        likelihood.nuisance, likelihood.blocks[len(known.variables) :], strict=True
    ):
        if len(values := known.nuisance.get(rv.name, ())) == len(block):
            start[block] = values
    reason = ""
    for point in (start, np.concatenate([start[:size], likelihood.start[size:]])):
        try:
            fit = surface.refit(surface.maximum(point, surface.nuisance).point, selected)
            surface.require_identified(fit)
        except ValueError as failure:
            reason = (
                reason or f"it has no fit on the selected features. {str(failure).rstrip('. ')}"
            )
            continue
        top, errors = surface.value(fit.point), linear.inverse(fit.curvature).diagonal() ** 0.5
        gaps = np.abs(
            [fit.point[selected] - known.estimate, errors[: len(selected)] - known.std_error]
        )
        if abs(top - known.log_likelihood) < 5e-3 and np.all(gaps < 5e-3 * known.std_error):
            return fit
        reason = (
            f"its maximum is {top:.3f} where the selection's is {known.log_likelihood:.3f}, and "
            f"its fit is off by {np.max(gaps / known.std_error, initial=0):.2g} standard errors"
        )
    raise ValueError(f"{_OTHER}: {reason}. {_CURE}")


def _unchanged(data: list[TensorVariable]) -> list[TensorVariable]:
    """Return conditions that ``pm.set_data`` breaks. A large array is checked at some entries."""
    conditions = []
    for each in data:
        if isinstance(each, SharedVariable) and (values := each.get_value()).size:
            places = np.unique(np.linspace(0, values.size - 1, 500).astype(int))
            places = places[np.isfinite(values.ravel()[places])]
            now = each.ravel()[pt.minimum(places, each.size - 1)]
            conditions.append(
                pt.eq(each.size, values.size) & pt.all(pt.eq(now, values.ravel()[places]))
            )
    return conditions


def _log_chance(law: VariablesLaw, fit: Fit, gap: Any, fall: Any, n_points: int) -> Any:
    """Return the box's log probability, at ``gap`` from the refit and ``fall`` below its top."""
    square = pt.sum(gap.dot(np.linalg.cholesky(fit.curvature)) ** 2)
    ratio = pt.sqrt((2 * pt.maximum(fall, 0.0) + _SMOOTHING) / (square + _SMOOTHING))
    box = FixedBox(Box.around(law.centre, law.cov, law.lower, law.upper), n_points)
    moved = gap[: law.slope.shape[1]].dot(law.slope[box.order].T)
    return box.log_probability(law.centre[box.order] + ratio * moved)


class _Tilt(NamedTuple):
    """What a row's own part in the selection does to its density, given the other rows.

    A row moves the estimates by its influence ``d``, and with them the logarithm of the box's
    chance given the estimates, by about ``a'd - d'Bd/2``. To second order the first part moves
    the parameters, by ``shifts``, and the second adds ``gains`` to the terms.
    """

    shifts: dict[str, tuple[Array, Any]]
    gains: Array


def _tilt(cut: TruncatedGaussian, fit: Fit, likelihood: ModelLikelihood) -> _Tilt:
    count = len(cut.estimate)
    weights = linear.inverse(fit.curvature)[:, :count]
    box = FixedBox(Box.around(cut.centre, cut.noise_cov, cut.lower, cut.upper), 1024)

    def log_chance(moves: Array) -> Array:
        return box.log_probability((cut.centre + moves @ cut.slope.T)[:, box.order])

    # Both a and B come from differences over this share of a standard error.
    share, shift = 0.02, np.zeros(len(fit.point))
    steps = share * np.sqrt(weights.diagonal())
    units = np.diag(steps)
    shift[fit.free] = weights @ ((log_chance(units) - log_chance(-units)) / steps / 2)
    pairs = (units[:, None] + units).reshape(-1, count) / 2
    bends = (2 * log_chance(0 * pairs[:1]) - log_chance(pairs) - log_chance(-pairs)).reshape(
        count, -1
    )
    bends = 2 * bends - (bends.diagonal() + bends.diagonal()[:, None]) / 2
    values, vectors = np.linalg.eigh(bends)
    # A row gains (d'Bd + its mean)/2, and that mean follows from the row's own curvature.
    middle = likelihood(fit.point)[0]
    gains, step = np.zeros(len(middle)), np.zeros(len(fit.point))
    for value, vector in zip(values, vectors.T, strict=True):
        step[fit.free] = weights @ (vector * steps / weights.diagonal())
        above, below = (likelihood(fit.point + sign * step)[0] for sign in (1, -1))
        gains += value / share**4 / 2 * ((above - below) ** 2 / 4 - (above - 2 * middle + below))
    variables = [*likelihood.coefficients, *likelihood.nuisance]
    transforms = [None] * len(likelihood.coefficients) + likelihood.transforms
    parts = zip(variables, likelihood.blocks, likelihood.shapes, transforms, strict=True)
    shifts = {rv.name: (shift[block].reshape(shape), how) for rv, block, shape, how in parts}
    return _Tilt(shifts, gains)


def pointwise_terms(model: pm.Model) -> dict[str, TensorVariable]:
    """Return each observed variable's terms given the selection, if they are not its plain ones."""
    tilt = getattr(model[POTENTIAL].tag, "tilt", None) if POTENTIAL in model.named_vars else None
    if tilt is None:
        return {}
    values = {}
    for name, (shift, transform) in tilt.shifts.items():
        rv = model[name]
        if transform is None:
            values[rv] = (rv + shift).astype(rv.dtype)
        else:
            moved = transform.forward(rv, *rv.owner.inputs) + shift
            values[rv] = transform.backward(moved, *rv.owner.inputs).astype(rv.dtype)
    found, first = {}, 0
    for rv, terms in zip(model.observed_RVs, log_likelihoods(model, values), strict=True):
        gains = pt.constant(tilt.gains)[first : (first := first + terms.size)]
        found[rv.name] = terms + gains.reshape(terms.shape, ndim=terms.ndim)
    return found


def adjust_own(model: pm.Model, record: Record, var_name: str | None, n_points: int) -> pm.Model:
    """Copy a model, with its unselected coefficients at 0 and the adjustment as a potential."""
    known, n_points = record.conditioning, check_count("n_points", n_points)
    assert isinstance(known, ModelConditioning)
    if POTENTIAL in model.named_vars:
        raise ValueError("The model is adjusted for a selection already. Adjust the plain one.")
    names = list(known.variables)
    if var_name is not None and len(names) == 1:
        names = [var_name]
    with watched("Compiling the likelihood", None, True):
        likelihood = likelihood_of(model, names)
    entries = _entries(likelihood, record)
    selected = np.concatenate([b[e] for b, e in zip(likelihood.blocks, entries, strict=False)])
    fit = _same_refit(likelihood, selected, known)
    if known.is_robust:
        warn(
            "The selection has a sandwich covariance, but a posterior takes the model to be true "
            "and its rows to be independent. If they are not, use selection.model() or the table."
        )
    adjusted = copy_of(model)
    parts = [
        with_zeros(adjusted, adjusted[variable.name], shape, own).ravel()
        for variable, shape, own in zip(
            likelihood.coefficients, likelihood.shapes, entries, strict=False
        )
    ]
    for rv, transform in zip(likelihood.nuisance, likelihood.transforms, strict=True):
        own = adjusted[rv.name]
        parts.append(
            (own if transform is None else transform.forward(own, *own.owner.inputs)).ravel()
        )
    terms = log_likelihoods(adjusted, {rv: rv for rv in adjusted.free_RVs})
    fall = likelihood(fit.point)[0].sum() - sum(each.sum() for each in terms)
    chance, tilt = 0.0, None
    if np.any(record.fixed_signs) or (len(selected) and known.queries[0].frees_slack):
        cov = linear.inverse(fit.curvature)[: len(selected), : len(selected)]
        with refusing("adjust"):
            cut = known.under_model(record.names, cov)
        gap = pt.concatenate(parts)[fit.free] - fit.point[fit.free]
        chance = _log_chance(
            known.given_subgradient or VariablesLaw.of(cut), fit, gap, fall, n_points
        )
        tilt = None if cut.noise_cov is None else _tilt(cut, fit, likelihood)
    # Where the likelihood is 0 the chance is not defined, and is not needed.
    adjustment = pt.switch(pt.isinf(fall), 0.0, -as_double(chance))
    data = set(ancestors(terms, blockers=adjusted.free_RVs))
    if conditions := _unchanged([each for each in adjusted.data_vars if each in data]):
        adjustment = DataCheck(ValueError, _NEW_DATA)(adjustment, *conditions)
    pm.Potential(POTENTIAL, adjustment, model=adjusted).tag.tilt = tilt
    return adjusted
