"""Approximate selective maximum likelihood (Panigrahi and Taylor 2022, Algorithm 1).

The box probability is replaced by the minimum of its quadratic plus a barrier. The barrier is
measured in each variable's own standard deviation, so the answer does not depend on units.
"""

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.event import Event
from pm_selective.inference.likelihood import SelectiveLikelihood, intervals, log_odds_of
from pm_selective.inference.result import Method, Request, Result
from pm_selective.numerics import linear
from pm_selective.numerics.normal.barrier import minimize_barrier


def check(event: Event) -> None:
    """Needs normal noise and a box."""
    event.box()


def maximize(likelihood: SelectiveLikelihood) -> tuple[Array, Array]:
    """The maximising mean, and the inverse of ``Var(t | selection)`` there; query by query."""
    gaussian = likelihood.gaussian
    assert gaussian.noise_cov is not None
    pull, inverse_variance = np.zeros(len(gaussian.estimate)), likelihood.precision.copy()
    start = 0
    for size in gaussian.sizes:
        part = slice(start, start := start + size)
        centre, slope = gaussian.centre[part], gaussian.slope[part]
        cov = gaussian.noise_cov[part, part]
        precision = linear.inverse(cov)
        # Measured from the centre, a variable far from its bounds keeps its digits.
        bounds = gaussian.lower[part] - centre, gaussian.upper[part] - centre
        value, offset, curvature = minimize_barrier(np.zeros(size), precision, *bounds)
        if np.isnan(value):
            raise RuntimeError('The barrier problem did not converge. Use method="exact".')
        pull -= slope.T @ (precision @ offset)
        # Θ⁻¹ - Θ⁻¹(Θ⁻¹ + H)⁻¹Θ⁻¹ without the subtraction: √H (I + √H Θ √H)⁻¹ √H.
        root = np.sqrt(curvature)[:, None]
        middle = linear.inverse(np.eye(size) + root * cov * root.T)
        inverse_variance += (root * slope).T @ middle @ (root * slope)
    return gaussian.cov @ pull, inverse_variance


def infer(event: Event, request: Request) -> Result:
    """Wald intervals around the approximate maximum."""
    likelihood = SelectiveLikelihood(event)
    mean, inverse_variance = maximize(likelihood)
    std_errors = likelihood.std_errors(inverse_variance)
    return intervals(event, likelihood.parameters(mean), std_errors, request)


def _joint(event: Event, rows: list[int], request: Request) -> tuple[Array, Array]:
    likelihood = SelectiveLikelihood(event)
    return likelihood.in_rows(rows, *maximize(likelihood))


METHOD = Method(
    "approx_mle",
    check,
    infer,
    ("std_error",),
    log_odds_of(infer),
    likelihood=_joint,
    title="approximate selective maximum likelihood",
    caveat="the maximum of an approximate likelihood is taken for normal",
)
