"""Hamiltonian Monte Carlo that bounces off the walls of the box.

A bounce keeps energy and volume and can be run backwards, so the Metropolis test makes the chain
exact. With one leapfrog step it is the Metropolis-adjusted Langevin algorithm.
"""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import inlined, kernel
from pm_selective.numerics.mcmc.log_concave import Density, add_product, log_density, set_gradient

_MOST_LEAPS = 100
_MOST_BOUNCES = 1000


@inlined
def _glide(
    point: Array, velocity: Array, time: float, lower: Array, upper: Array, cov: Array
) -> bool:
    """Move in a line, reflected in the metric of ``cov``. Return False if it bounces for ever."""
    for _ in range(_MOST_BOUNCES):
        wall, until = -1, time
        for i in range(len(point)):
            ahead = point[i] + until * velocity[i]
            if ahead < lower[i] or ahead > upper[i]:
                bound = lower[i] if ahead < lower[i] else upper[i]
                wall, until = i, max((bound - point[i]) / velocity[i], 0.0)
        for i in range(len(point)):
            point[i] = min(max(point[i] + until * velocity[i], lower[i]), upper[i])
        if wall < 0:
            return True
        time -= until
        push = 2.0 * velocity[wall] / cov[wall, wall]
        for i in range(len(point)):
            velocity[i] -= push * cov[wall, i]
    return False


@inlined
def _kick(velocity: Array, gradient: Array, cov: Array, time: float) -> float:
    """Accelerate, and return the gain in kinetic energy."""
    work = 0.0
    for i in range(len(velocity)):
        work += gradient[i] * velocity[i]
    add_product(cov, gradient, time, velocity)
    for i in range(len(velocity)):
        work += gradient[i] * velocity[i]
    return 0.5 * time * work


@kernel
def hamiltonian(
    density: Density,
    cov: Array,
    factor: Array,
    states: Array,
    step: float,
    duration: float,
    aim: float,
    trace: Array,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Advance the chains ``states``, (c, d), and write their first coordinate to ``trace``, (c, n).

    Velocities have covariance ``cov = factor @ factor.T``. A path lasts about ``duration``, and at
    least one step. With ``aim`` above 0 the step is tuned towards that acceptance rate. Returns
    the step and the mean acceptance rate.
    """
    size = states.shape[1]
    point, velocity, shock = np.empty(size), np.empty(size), np.empty(size)
    gradient, kept_gradient = np.empty(size), np.empty(size)
    noise = np.empty(len(density.offset))
    accepted, done = 0.0, 0
    for chain in range(len(states)):
        kept = states[chain]
        height = log_density(density, kept, noise)
        set_gradient(density, kept, noise, kept_gradient)
        for draw in range(trace.shape[1]):
            for i in range(size):
                point[i], gradient[i], velocity[i] = kept[i], kept_gradient[i], 0.0
                shock[i] = rng.standard_normal()
            add_product(factor, shock, 1.0, velocity)
            # Paths of one length would resonate with the density's periods.
            jitter = 0.7 + 0.6 * rng.random()
            leaps = min(int(duration * jitter / step) + 1, _MOST_LEAPS)
            leap = step * jitter if duration == 0.0 else min(duration * jitter / leaps, step)
            work = _kick(velocity, gradient, cov, 0.5 * leap)
            for left in range(leaps, 0, -1):
                if not _glide(point, velocity, leap, density.lower, density.upper, cov):
                    work = np.inf
                    break
                set_gradient(density, point, noise, gradient)
                work += _kick(velocity, gradient, cov, leap if left > 1 else 0.5 * leap)
            proposed = log_density(density, point, noise)
            change = proposed - height - work
            chance = np.exp(min(change, 0.0)) if change > -700.0 else 0.0
            if rng.random() < chance:
                height = proposed
                for i in range(size):
                    kept[i], kept_gradient[i] = point[i], gradient[i]
            trace[chain, draw] = kept[0]
            accepted, done = accepted + chance, done + 1
            if aim > 0.0:
                step = min(step * np.exp((chance - aim) * 4.0 / (done + 8.0)), 1.0)
    return step, accepted / done
