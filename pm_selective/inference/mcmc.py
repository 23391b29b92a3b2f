"""The pivot of "sov" for any noise, by sampling the selective density.

For one coefficient it holds the rest of the target fixed, and samples the estimate with the
optimization variables. The distribution is an exponential family in the parameter, so draws at a
few parameters suffice for all those nearby. See `numerics.mcmc.umbrella_sampling`.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pm_selective import seeds
from pm_selective._typing import Array
from pm_selective.errors import quoted, warn
from pm_selective.events.event import Event
from pm_selective.inference.result import Method, Request, Result
from pm_selective.numerics.mcmc.reweighting import split_r_hat
from pm_selective.numerics.mcmc.scale_average import AveragedSampler
from pm_selective.numerics.mcmc.umbrella_sampling import (
    LEAST_EFFECTIVE_SIZE,
    MOST_R_HAT,
    UmbrellaSampler,
)
from pm_selective.seeds import stream

T = TypeVar("T")
Sampler = UmbrellaSampler | AveragedSampler

TOLERANCE = 0.04


def check(event: Event) -> None:
    """Require noise, of any distribution, that can move every variable."""
    event.density()


def for_each(
    event: Event,
    indices: range,
    request: Request,
    read: Callable[[int, Sampler], T],
) -> list[T]:
    """Run the chains of these estimates, keep what ``read`` takes from them, and warn of faults."""
    density, odds = event.density(), request.odds
    tolerance = request.tolerance or TOLERANCE
    rough: list[int] = []
    unmixed: list[int] = []

    def solve(position: int) -> T:
        index = indices[position]
        rng = stream(request.seed, seeds.CHAINS, index)
        problem = density.of_one(index), odds[np.isfinite(odds)], tolerance, rng
        try:
            sampler = (
                UmbrellaSampler(*problem)
                if event.degrees_of_freedom == np.inf
                else AveragedSampler(*problem, event.degrees_of_freedom)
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

    results = request.map(solve, len(indices), "Chains")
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


def infer(event: Event, request: Request) -> Result:
    """Invert the pivot, drawing until the tolerance is met."""
    centre, scale, odds = event.estimate, event.std_error, request.odds
    at_null = (request.null - centre) / scale

    def read(index: int, sampler: Sampler) -> Array:
        roots = odds.copy()
        roots[np.isfinite(odds)] = sampler.roots
        test = np.ravel(sampler.log_odds(at_null[index : index + 1]))
        mixing = split_r_hat(sampler.pool.draws), sampler.pool.effective_size()
        return np.array([*roots, sampler.errors[1:].max(), *test, *mixing])

    found = np.transpose(for_each(event, range(len(centre)), request, read))
    estimate, lower, upper = centre + scale * found[:3]
    attrs = dict(zip(("log_odds_error", "r_hat", "ess"), found[5:].tolist(), strict=True))
    return Result(estimate, lower, upper, found[4], {"mc_error": scale * found[3]}, attrs)


def log_odds(event: Event, index: int, parameters: Array, request: Request) -> Array:
    """The pivot's log odds for one estimate at several parameters."""
    tilts = (parameters - event.estimate[index]) / event.std_error[index]
    only = range(index, index + 1)
    return for_each(event, only, request, lambda _, sampler: sampler.log_odds(tilts)[0])[0]


METHOD = Method(
    "mcmc", check, infer, ("mc_error",), log_odds, title="pivot given the selection, by sampling"
)
