"""This module reads the likelihood's estimates from a posterior, by taking its normal prior out.

If the posterior is about ``N(m, C)`` under the prior ``N(m₀, P⁻¹)``, then the likelihood, with the
other parameters integrated out, has the precision ``C⁻¹ - P`` and the pull ``C⁻¹m - P m₀``.
"""

from collections.abc import Hashable
from itertools import product
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy import linalg

from pm_selective._typing import Array
from pm_selective.adapters.fit import Origin, Reading, lineage, too_few
from pm_selective.errors import UnsupportedError, quoted

# The draws' covariance is inverted, and its noise is that of so many independent draws.
_LEAST_DRAWS, _DRAWS_A_COLUMN = 200, 15
_MOST_R_HAT = 1.05
# Where the prior has more of the posterior's precision, too little is left once it is taken out.
_MOST_PRIOR_SHARE = 0.5
_WIDE_PRIOR = "Fit the model again with a flat or a wide normal prior on the candidates."


def read(idata: Any, coefficients: Any, model: Any) -> Reading:
    """Read the named variables, or by default a Bambi model's common terms but the intercept."""
    source = "PyMC"
    if "Model" in lineage(model, "bambi"):
        if not model.built:
            model.build()
        coefficients = _common_terms(model) if coefficients is None else coefficients
        model, source = model.backend.model, "Bambi"
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"model must be the PyMC or Bambi model that was fitted, got {model!r:.60}."
        )
    try:
        posterior = idata["posterior"]
    except (KeyError, TypeError, IndexError):
        raise TypeError("idata has no posterior. Pass what pm.sample or fit() returns.") from None
    variables = _variables(coefficients, model, posterior)
    priors = [_prior(model, name, posterior[name].shape[2:]) for name in variables]
    prior_mean = np.concatenate([mean for mean, _ in priors])
    prior = linalg.block_diag(*(precision for _, precision in priors))
    alone = source == "PyMC" and len(variables) == 1
    labels = [(label, name) for name in variables for label in _labels(posterior[name], alone)]
    names = tuple(label for label, _ in labels)
    parts = [posterior[name].to_numpy() for name in variables]
    draws = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)

    effective = _effective_draws(draws, names)
    pooled = draws.reshape(-1, len(names))
    spread = np.atleast_2d(np.cov(pooled.T))
    shares = linalg.eigvalsh(prior, np.linalg.inv(spread))
    if shares[-1] > _MOST_PRIOR_SHARE:
        raise UnsupportedError(
            f"The prior on {quoted(variables)} shrinks: in some direction it has "
            f"{min(shares[-1], 1):.0%} of the posterior's precision. {_WIDE_PRIOR} If it is wide "
            "already, the candidates are nearly collinear: remove one."
        )
    _require_draws(effective * (1 - shares[-1]) ** 2, len(names))
    cov = np.linalg.inv(np.linalg.inv(spread) - prior)
    estimate = cov @ (np.linalg.solve(spread, pooled.mean(axis=0)) - prior @ prior_mean)

    observed = model.observed_RVs
    n = sum(len(np.atleast_1d(model.rvs_to_values[each].eval())) for each in observed) or None
    doubts = [*_doubts(idata, model, variables), *(too_few(n, "rows", len(names)) if n else ())]
    response = observed[0].name if len(observed) == 1 else None
    terms = {} if alone else dict(labels)
    origin = Origin(f"a {source} posterior", "", n, response, terms, tuple(doubts))
    return Reading(names, estimate, cov, cov, np.inf, origin)


def _common_terms(model: Any) -> list[str]:
    component = model.parameters[model.family.likelihood.parent]
    return [term.alias or term.name for term in component.common_terms.values()]


def _variables(coefficients: Any, model: pm.Model, posterior: Any) -> list[str]:
    free = [each.name for each in model.free_RVs]
    if coefficients is None:
        coefficients = [each.name for each in model.free_RVs if each.ndim]
        if len(coefficients) != 1:
            raise ValueError(
                "coefficients is needed: name the variables that hold the candidates, among "
                f"{quoted(free)}."
            )
    names = [coefficients] if isinstance(coefficients, str) else list(dict.fromkeys(coefficients))
    unknown = [name for name in names if name not in model.named_vars or name not in posterior]
    if unknown or not names:
        raise ValueError(
            f"coefficients must name variables of both the model and the posterior, and has "
            f"{quoted(unknown) or 'none'}. The model's free variables are {quoted(free)}."
        )
    return names


def _prior(model: pm.Model, name: str, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the mean and the precision of a variable's prior, or refuse one of another kind."""
    variable, size = model[name], int(np.prod(shape))
    if variable in model.free_RVs and model.rvs_to_transforms.get(variable) is None:
        kind, inputs = variable.owner.op, variable.owner.inputs
        is_fixed = set(model.basic_RVs).isdisjoint(ancestors(inputs))
        if isinstance(kind, pm.Flat):
            return np.zeros(size), np.zeros((size, size))
        if is_fixed and isinstance(kind, pm.Normal | pm.MvNormal):
            mean, spread = (each.eval() for each in kind.dist_params(variable.owner))
            mean = np.broadcast_to(mean, shape).ravel()
            if isinstance(kind, pm.Normal):
                return mean, np.diag(np.broadcast_to(spread, shape).ravel() ** -2.0)
            blocks = np.broadcast_to(spread, (*shape, shape[-1])).reshape(-1, *spread.shape[-2:])
            return mean, linalg.block_diag(*np.linalg.inv(blocks))
    raise UnsupportedError(
        f"The prior of {name!r} is not flat, nor normal with fixed parameters. A shrinkage prior, "
        f"or any other, cannot be taken out of the draws again. {_WIDE_PRIOR}"
    )


def _labels(draws: Any, alone: bool) -> list[Hashable]:
    """Name a variable's entries. A vector that is the only variable goes by its coordinates."""
    axes = [draws[dim].to_numpy().tolist() for dim in draws.dims[2:]]
    if alone and len(axes) == 1:
        return list(axes[0])
    entries = (", ".join(map(str, entry)) for entry in product(*axes))
    return [f"{draws.name}[{entry}]" if axes else draws.name for entry in entries]


def _require_draws(effective: float, size: int) -> None:
    if not effective >= (least := max(_LEAST_DRAWS, _DRAWS_A_COLUMN * size)):
        raise UnsupportedError(
            f"The posterior has too few effective draws: {np.nan_to_num(effective):.0f} count, and "
            f"the covariance of {size} coefficients needs {least}. Draw more."
        )


def _effective_draws(draws: Array, names: tuple[Hashable, ...]) -> float:
    """Return the least effective number of draws of a mean or a variance, from mixed chains."""
    _require_draws(draws[:, :, 0].size, len(names))
    chains = np.moveaxis(draws, 2, 0)
    with np.errstate(all="ignore"):
        sizes = [az.ess(each, method=method) for each in chains for method in ("bulk", "sd")]
    _require_draws(effective := float(np.min(sizes)), len(names))
    if len(draws) > 1 and (bad := [az.rhat(each) > _MOST_R_HAT for each in chains]).count(True):
        raise UnsupportedError(
            f"The chains did not converge: R-hat is above {_MOST_R_HAT} for "
            f"{quoted([names[j] for j in np.flatnonzero(bad)])}. Tune and draw for longer."
        )
    return effective


def _doubts(idata: Any, model: pm.Model, variables: list[str]) -> list[str]:
    doubts, own = [], {model[name] for name in variables}
    if used := [each.name for each in model.potentials if not own.isdisjoint(ancestors([each]))]:
        doubts.append(
            f"The potentials {quoted(used)} are taken for part of the likelihood. If they are a "
            "prior or a penalty on the coefficients, the intervals are wrong: fit without them."
        )
    statistics = idata["sample_stats"] if "sample_stats" in idata else {}  # noqa: SIM401
    if "diverging" in statistics and (share := float(statistics["diverging"].mean())) > 0.01:
        doubts.append(
            f"{share:.0%} of the posterior's draws diverged, so its covariance may be wrong. Raise "
            "target_accept, or write the model in another form."
        )
    return doubts
