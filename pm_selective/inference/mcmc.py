"""The pivot of "sov" for any noise, by sampling the selective density.

For one coefficient it holds the rest of the target fixed, and samples the estimate with the
optimization variables. The law is an exponential family in the parameter, so draws at a few
parameters serve all those nearby. See `numerics.mcmc.umbrella_sampling`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pm_selective._typing import Array
from pm_selective._work import in_threads, track
from pm_selective.errors import UnsupportedError, quoted, warn
from pm_selective.events.density import SelectiveDensity
from pm_selective.events.event import SelectionEvent
from pm_selective.inference.methods import choose
from pm_selective.inference.result import Request, Result
from pm_selective.numerics.mcmc.reweighting import split_r_hat
from pm_selective.numerics.mcmc.umbrella_sampling import (
    LEAST_EFFECTIVE_SIZE,
    MOST_R_HAT,
    UmbrellaSampler,
)
from pm_selective.seeds import stream

T = TypeVar("T")

TOLERANCE = 0.04
# Sets the chains' random numbers apart from those of a selection with the same seed.
_STREAM = 0x6D636D63


def check(event: SelectionEvent) -> None:
    """Needs noise, of any distribution, that can move every variable."""
    SelectiveDensity(event)


def _for_each(
    event: SelectionEvent,
    indices: range,
    request: Request,
    read: Callable[[int, UmbrellaSampler], T],
) -> list[T]:
    """Run the chains of these estimates, keep what ``read`` takes from them, and warn of faults."""
    density, odds = SelectiveDensity(event), request.odds
    tolerance = request.tolerance or TOLERANCE
    rough: list[int] = []
    unmixed: list[int] = []

    def solve(position: int) -> T:
        index = indices[position]
        rng = stream(request.seed, _STREAM, index)
        try:
            sampler = UmbrellaSampler(
                density.of_one(index), odds[np.isfinite(odds)], tolerance, rng
            )
            found = read(index, sampler)
        except (FloatingPointError, np.linalg.LinAlgError) as failure:
            raise FloatingPointError(
                f"Method 'mcmc' broke down for {event.names[index]!r}: {failure}. Look for nearly "
                "collinear columns, or select with more noise."
            ) from failure
        if not sampler.converged:
            rough.append(index)
        pool = sampler.pool
        if split_r_hat(pool.draws) > MOST_R_HAT or pool.effective_size() < LEAST_EFFECTIVE_SIZE:
            unmixed.append(index)
        return found

    count = len(indices)
    results = list(track(in_threads(solve, count), count, "Chains", request.progressbar))
    names = event.names
    if unmixed:
        warn(
            f'The chains of "mcmc" mixed poorly for {quoted([names[i] for i in sorted(unmixed)])}: '
            f"R-hat is above {MOST_R_HAT}, or the effective sample size below "
            f"{LEAST_EFFECTIVE_SIZE}. Do not trust those rows or their mc_error. Look at "
            "mcmc_draws(), and pass a smaller tolerance for longer chains."
        )
    if rough:
        warn(
            f'"mcmc" did not reach tolerance={tolerance:g} for '
            f"{quoted([names[i] for i in sorted(rough)])} within its limit of draws. The "
            "column mc_error has the error that is left."
        )
    return results


def infer(event: SelectionEvent, request: Request) -> Result:
    """Invert the pivot, drawing until the tolerance is met."""
    centre, scale, odds = event.estimate, event.std_error, request.odds
    at_null = (request.null - centre) / scale

    def read(index: int, sampler: UmbrellaSampler) -> Array:
        roots = odds.copy()
        roots[np.isfinite(odds)] = sampler.roots
        test = np.ravel(sampler.log_odds(at_null[index : index + 1]))
        mixing = split_r_hat(sampler.pool.draws), sampler.pool.effective_size()
        return np.array([*roots, sampler.errors[1:].max(), *test, *mixing])

    found = np.transpose(_for_each(event, range(len(centre)), request, read))
    estimate, lower, upper = centre + scale * found[:3]
    attrs = dict(zip(("log_odds_error", "r_hat", "ess"), found[5:].tolist(), strict=True))
    return Result(estimate, lower, upper, found[4], {"mc_error": scale * found[3]}, attrs)


def log_odds(event: SelectionEvent, index: int, parameters: Array, request: Request) -> Array:
    """The pivot's log odds for one estimate at several parameters."""
    tilts = (parameters - event.estimate[index]) / event.std_error[index]
    only = range(index, index + 1)
    return _for_each(event, only, request, lambda _, sampler: sampler.log_odds(tilts)[0])[0]


def draws_for_arviz(event: SelectionEvent, request: Request) -> Any:
    """The chains nearest to each end point and to the estimate, cut to the shortest length.

    The group ``posterior`` has "estimate", with dims (chain, draw, feature, near): draws of each
    unadjusted estimate given the selection, at the "parameter" in ``constant_data``.
    """
    import arviz as az
    import xarray as xr

    choose("mcmc", event)
    if not event.names:
        raise UnsupportedError("Nothing was selected, so there are no chains.")
    centre, scale = event.estimate, event.std_error

    def read(index: int, sampler: UmbrellaSampler) -> tuple[Array, Array]:
        pool = sampler.pool
        nearest = np.abs(pool.tilts - sampler.roots[[1, 0, 2], None]).argmin(axis=1)
        tilts, draws = pool.tilts[nearest], pool.draws[nearest]
        return centre[index] + scale[index] * tilts, centre[index] + scale[index] * draws

    parameters, chains = zip(*_for_each(event, range(len(centre)), request, read), strict=True)
    length = min(each.shape[2] for each in chains)
    draws = np.array([each[:, :, :length] for each in chains]).transpose(2, 3, 0, 1)
    labels = {"feature": event._labels, "near": ["lower", "estimate", "upper"]}
    coords = {"chain": np.arange(len(draws)), "draw": np.arange(length), **labels}
    groups = {
        "posterior": xr.Dataset({"estimate": (tuple(coords), draws)}, coords),
        "constant_data": xr.Dataset({"parameter": (tuple(labels), np.array(parameters))}, labels),
    }
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
