"""Selective maximum likelihood with the SOV normaliser (Liu 2023, section 4).

The event is an exponential family, so the maximum solves ``E[t | selection] = t``, and the
information is ``Σ⁻¹ Var(t | selection) Σ⁻¹``. Newton's method starts from the barrier
approximation, and takes both moments from tilted draws of the optimization variables.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pm_selective._typing import Array
from pm_selective._work import watched
from pm_selective.events.event import Event
from pm_selective.inference import approx_mle, sov
from pm_selective.inference.approx_mle import SelectiveLikelihood, intervals, log_odds_of
from pm_selective.inference.result import Method, Request, Result, warn_of_tolerance
from pm_selective.numerics import linear
from pm_selective.numerics.sov.box import RunningMoments
from pm_selective.numerics.sov.sobol import round_up, scramble_error

_MOST_ENTRIES = 2**24
# Entries of loose slack. They join the box, whose draws cost the cube of its size.
_MOST_LOOSE = 300


class Maximum(NamedTuple):
    """The maximising mean, the inverse of ``Var(t | selection)``, and the end points' errors."""

    mean: Array
    inverse_variance: Array
    errors: Array


def maximize(likelihood: SelectiveLikelihood, event: Event, request: Request) -> Maximum:
    """Add points until the end points of the Wald intervals are within the tolerance."""
    gaussian, scale = likelihood.gaussian.as_one_box(), event.std_error
    quantile = -special.ndtri(max(request.tails))
    mean, inverse_variance = approx_mle.maximize(likelihood)
    size = len(gaussian.centre)
    if size == 0:
        return Maximum(mean, inverse_variance, np.zeros(len(scale)))
    box = gaussian.marginal_box(mean)
    # Given the variables' standard form z, the estimates are N(mean + loadings @ z, residual).
    loadings = linalg.solve_triangular(
        box.factor, (gaussian.slope @ gaussian.cov)[box.order], lower=True
    ).T
    assert gaussian.noise_cov is not None
    sharpness = gaussian.slope.T @ linear.inverse(gaussian.noise_cov) @ gaussian.slope
    residual = linear.inverse(likelihood.precision + sharpness)
    most_points = min(2**18, round_up(_MOST_ENTRIES // size))

    def at(mean: Array, n_points: int) -> tuple[float, RunningMoments]:
        moments = RunningMoments(box, gaussian.centre + gaussian.slope @ mean, request.seed)
        log_probability = moments.extend(n_points).log_probability
        return float(-0.5 * mean @ likelihood.precision @ mean) - log_probability, moments

    value, moments = at(mean, max(1024, round_up(16 * size)))
    for _ in range(100):
        centre, spread = moments.pooled()
        inverse_variance = linear.inverse(residual + loadings @ spread @ loadings.T)
        step = -gaussian.cov @ inverse_variance @ (mean + loadings @ centre)
        std_errors = likelihood.std_errors(inverse_variance)
        allowed = (request.tolerance or sov.TOLERANCE) * np.maximum(scale, 0.4 * std_errors)
        in_mean, in_variance = moments.deviations(
            likelihood.cross_cov @ inverse_variance @ loadings
        )
        in_width = quantile * in_variance / (2 * std_errors[:, None])
        errors = np.maximum(scramble_error(in_mean + in_width), scramble_error(in_mean - in_width))
        excess = np.max(errors / allowed)
        # A standard error changes by about a tenth of a step in the estimate.
        moved = np.abs(likelihood.cross_cov @ (likelihood.precision @ step))
        if np.all(moved <= np.maximum(allowed, 3 * errors * (excess > 1))):
            if excess <= 1 or moments.n_points >= most_points:
                failed = [event.names[row] for row in np.flatnonzero(errors > allowed)]
                warn_of_tolerance("mle", failed, request.tolerance or sov.TOLERANCE)
                return Maximum(mean + step, inverse_variance, np.hypot(errors, 0.2 * moved))
            n_points = min(
                round_up(int(moments.n_points * np.clip(excess**1.7, 2, 8))), most_points
            )
            mean = mean + step
            value, moments = at(mean, n_points)
            continue
        for _ in range(30):
            trial_value, trial = at(mean + step, moments.n_points)
            if trial_value > value - 0.05:
                break
            step /= 2
        mean, value, moments = mean + step, trial_value, trial
    raise RuntimeError(
        'The selective likelihood is too flat for its maximum to be found. Use method="sov", or '
        "a randomization with a smaller fraction."
    )


def infer(event: Event, request: Request) -> Result:
    """Return Wald intervals around the maximum."""
    likelihood = SelectiveLikelihood(event, _MOST_LOOSE)
    with watched("Maximum likelihood", None, request.progressbar):
        fit = maximize(likelihood, event, request)
    std_errors = likelihood.std_errors(fit.inverse_variance)
    return intervals(
        event, likelihood.parameters(fit.mean), std_errors, request, mc_error=fit.errors
    )


def _joint(event: Event, rows: list[int], request: Request) -> tuple[Array, Array]:
    likelihood = SelectiveLikelihood(event, _MOST_LOOSE)
    return likelihood.in_rows(rows, *maximize(likelihood, event, request)[:2])


METHOD = Method(
    "mle",
    sov.check,
    infer,
    ("std_error", "mc_error"),
    log_odds_of(infer),
    likelihood=_joint,
    title="selective maximum likelihood",
    caveat="the maximum of the likelihood is taken for normal",
)
