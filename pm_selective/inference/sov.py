"""Liu's (2023) pivot, which integrates the optimization variables out by separation of variables.

It conditions on less than "exact", so its intervals are shorter. See `numerics.sov.sov_pivot`.
For a large box an expansion stands in for the points, in the rows where it meets the tolerance.
Loose slack, such as the scores that a screen passed over, is integrated out in closed form.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.event import Event
from pm_selective.events.truncated_gaussian import Constraints
from pm_selective.events.univariate import Standardization
from pm_selective.inference import exact
from pm_selective.inference.result import Method, Request, Result, warn_of_tolerance
from pm_selective.numerics import linear
from pm_selective.numerics.sov import sov_pivot, spline
from pm_selective.numerics.sov.expansion import Expansion
from pm_selective.numerics.sov.sobol import SCRAMBLES, round_up, sobol_points
from pm_selective.numerics.sov.sov_pivot import ExpandedProfile, SampledProfile, WindowedProfile

TOLERANCE = 0.008
# Entries in the largest table of points; it takes 64 MB at most.
_MOST_ENTRIES = 2**22
# Constraints. Sampling costs their third power for each estimate, and the expansion their square.
_FEWEST_TO_EXPAND, _MOST_TO_SAMPLE = 64, 600


def check(event: Event) -> None:
    """Require normal noise, and a box of moderate size."""
    event.box(limited=True)


def _expansion(constraints: Constraints, request: Request) -> Expansion | None:
    """Expand a large box's probability, unless a strict tolerance asks for feasible sampling."""
    centre, size = constraints.centre, len(constraints.centre)
    is_strict = (request.tolerance or TOLERANCE) < TOLERANCE and size <= _MOST_TO_SAMPLE
    if size >= _FEWEST_TO_EXPAND and not is_strict:
        assert constraints.cov is not None
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            return Expansion(
                constraints.cov, constraints.lower - centre, constraints.upper - centre
            )
    return None


def _solver(
    event: Event, request: Request
) -> tuple[Standardization, Callable[[int, Array, Array], sov_pivot.Inversion]] | None:
    """Return the axes and a solver of (index, target odds, means), or None if "exact" will do."""
    blocks, axes = event.box()
    constraints = Constraints.stacked(blocks)
    if sum(len(block.centre) for block in blocks) <= 1 and constraints.windows is None:
        return None
    assert constraints.cov is not None
    cov, size = constraints.cov, len(constraints.centre)
    if size == 0:
        return None
    steps = axes.scale / event.std_error**2
    slopes = constraints.slope * steps
    sharpness = np.einsum("ij,ij->j", slopes, linear.solve(np.linalg.cholesky(cov), slopes))
    points = cache(partial(sobol_points, size, seed=request.seed, n_scrambles=SCRAMBLES))
    tolerances = (request.tolerance or TOLERANCE) * event.std_error / axes.gain
    splits = axes.splits

    most_points, bounds = (
        min(2**17, round_up(_MOST_ENTRIES // size)),
        (constraints.lower, constraints.upper),
    )
    expansion = _expansion(constraints, request)

    def solve(index: int, targets: Array, means: Array) -> sov_pivot.Inversion:
        def invert(box: SampledProfile | ExpandedProfile) -> sov_pivot.Inversion:
            profile: sov_pivot.Profile = box
            bend = sharpness[index]
            if (windows := constraints.windows) is not None:
                own = windows.slope[:, index] * steps[index]
                profile = WindowedProfile(box, windows._replace(slope=own))
                bend += own @ own
            return sov_pivot.solve(
                profile,
                sharpness=bend,
                scale=spline.Scale(event.degrees_of_freedom, *splits[index].tolist()),
                targets=targets,
                means=means,
                tolerance=tolerances[index],
            )

        slope = slopes[:, index]
        if expansion is not None:
            with suppress(FloatingPointError):
                found = invert(ExpandedProfile(expansion, slope))
                # A p-value needs its leading digits, and a tiny one those of its logarithm.
                tests = found.log_odds_errors <= 0.05 + 0.01 * np.abs(found.log_odds)
                found = found._replace(converged=found.converged and bool(tests.all()))
                if found.converged or size > _MOST_TO_SAMPLE:
                    return found
        return invert(SampledProfile(constraints.centre, slope, cov, *bounds, points, most_points))

    return axes, solve


def without_error(result: Result) -> Result:
    """Give an exact result the column "mc_error" of a Monte Carlo method, filled with zeros."""
    return replace(result, columns=result.columns | {"mc_error": np.zeros(len(result.estimate))})


def infer(event: Event, request: Request) -> Result:
    """Invert the pivot, adding points until the tolerance is met."""
    solver = _solver(event, request)
    if solver is None:
        return without_error(exact.infer(event, request))
    axes, solve = solver
    odds, at_null, count = request.odds, axes.means(request.null), len(event.names)
    finite = np.isfinite(odds)
    solutions = request.map(lambda row: solve(row, odds[finite], at_null[row : row + 1]), count)

    means = np.tile(odds[:, None], count)
    means[finite] = np.transpose([solution.means for solution in solutions])
    estimate, lower, upper = axes.parameters(means)
    failed = [name for name, each in zip(event.names, solutions, strict=True) if not each.converged]
    warn_of_tolerance("sov", failed, request.tolerance or TOLERANCE)
    errors = np.array([solution.errors[1:].max() for solution in solutions]) * axes.gain
    at_null = np.concatenate([solution.log_odds for solution in solutions])
    return Result(estimate, lower, upper, at_null, {"mc_error": errors})


def log_odds(event: Event, index: int, parameters: Array, request: Request) -> Array:
    """The pivot's log odds for one estimate at several parameters."""
    solver = _solver(event, request)
    if solver is None:
        return exact.log_odds(event, index, parameters, request)
    axes, solve = solver
    odds = request.odds
    return solve(index, odds[np.isfinite(odds)], axes.means(parameters, index)).log_odds


METHOD = Method(
    "sov",
    check,
    infer,
    ("mc_error",),
    log_odds,
    title="pivot given the selection, by numerical integration",
)
