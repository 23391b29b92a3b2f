"""The papers' two samplers for a `Density`: projected Langevin, and hit-and-run."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.mcmc.log_concave import Density, locate, log_rows, set_gradient
from pm_selective.numerics.normal.univariate import truncated_quantile

# The width of a slice's first bracket, for directions of about one standard deviation.
_BRACKET = 6.0


@kernel
def projected_langevin(
    density: Density, point: Array, steps: Array, count: int, rng: np.random.Generator
) -> float:
    """Take ``count`` steps, with noise of size ``steps`` and each clipped to the box.

    Returns how many coordinates a step clipped, on average.
    """
    gradient, noise = np.empty(len(point)), np.empty(len(density.offset))
    clipped = 0
    for _ in range(count):
        set_gradient(density, point, noise, gradient)
        for i in range(len(point)):
            moved = point[i] + steps[i] * (0.5 * steps[i] * gradient[i] + rng.standard_normal())
            point[i] = min(max(moved, density.lower[i]), density.upper[i])
            clipped += point[i] != moved
    return clipped / count


@kernel
def hit_and_run(
    density: Density,
    point: Array,
    directions: Array,
    pulls: Array,
    shifts: Array,
    count: int,
    rng: np.random.Generator,
) -> float:
    """Make ``count`` moves, each along a random row of ``directions``.

    ``pulls`` and ``shifts`` are ``directions @ precision`` and ``directions @ rows``. A Gaussian is
    drawn exactly on the line; any other density by a slice that shrinks (Neal 2003). Returns the
    mean number of points tried in a move.
    """
    noise, trial = np.empty(len(density.offset)), np.empty(len(density.offset))
    locate(density.rows, density.offset, point, noise)
    height = log_rows(noise, density.low, density.high, density.kinds)
    tried = 0
    for _ in range(count):
        line = int(rng.random() * len(directions))
        start, stop, slope, bend = -np.inf, np.inf, 0.0, 0.0
        for i in range(len(point)):
            rate = directions[line, i]
            if rate != 0.0:
                down, up = (
                    (density.lower[i] - point[i]) / rate,
                    (density.upper[i] - point[i]) / rate,
                )
                start, stop = max(start, min(down, up)), min(stop, max(down, up))
            slope += rate * density.linear[i] - pulls[line, i] * point[i]
            bend += rate * pulls[line, i]
        move = 0.0
        if len(noise):
            level = height + np.log(1.0 - rng.random())
            left = -_BRACKET * rng.random()
            start, stop = max(start, left), min(stop, left + _BRACKET)
            while True:
                move, tried = start + (stop - start) * rng.random(), tried + 1
                for i in range(len(noise)):
                    trial[i] = noise[i] + move * shifts[line, i]
                height = log_rows(trial, density.low, density.high, density.kinds)
                if height + move * (slope - 0.5 * bend * move) >= level or stop - start < 1e-12:
                    break
                start, stop = (move, stop) if move < 0.0 else (start, move)
            noise, trial = trial, noise
        elif start < stop:
            mean, root, share = slope / bend, np.sqrt(bend), max(rng.random(), 1e-17)
            cut = truncated_quantile((start - mean) * root, (stop - mean) * root, share)
            move, tried = mean + cut / root, tried + 1
        for i in range(len(point)):
            moved = point[i] + move * directions[line, i]
            point[i] = min(max(moved, density.lower[i]), density.upper[i])
    return tried / count
