"""The pivot of a `Density`'s first coordinate, observed at 0, as a function of its tilt.

Chains run at a ladder of tilts, which grows until reweighting reaches every root with healthy
weights. The draws are pooled, so that intervals and p-values come from one increasing function.
Beyond the roots no reweighting is trusted for the normaliser: it is the integral of the mean,
which further chains measure along the way.
"""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.mcmc.hamiltonian import hamiltonian
from pm_selective.numerics.mcmc.log_concave import Density
from pm_selective.numerics.mcmc.preconditioner import precondition
from pm_selective.numerics.mcmc.reweighting import BATCHES, PooledDraws, variance_of_sum

CHAINS = 4
_WARM_UP = 30
_DURATION = 1.9  # a little over a quarter of a Gaussian's period
_ACCEPTANCE = 0.72
# Seconds would pass in one call of the kernel, deaf to an interrupt, beyond this many products.
_MOST_WORK = 10**8

_SHORTEST, _LONGEST = 128, 2**17  # draws in a chain
_SPACING = 1.4  # between rungs, in standard deviations of x
_MOST_RUNGS = 60
_HEALTHY = 0.4  # the weights' effective size, as a share of one rung's draws
LEAST_EFFECTIVE_SIZE, MOST_R_HAT = 100, 1.05
_UNDERFLOW = -800.0  # a log probability; beyond it only a bound is computed


class Chains:
    """Several chains on a `Density` whose first coordinate, x, is tilted by ``exp(tilt·x)``.

    They warm up when draws are first asked for. The ``draws`` of x are (CHAINS, n).
    """

    def __init__(self, density: Density, tilt: float, near: Array, step: float = 0.5) -> None:
        linear = density.linear.copy()
        linear[0] += tilt
        self.tilt, self.draws = float(tilt), np.empty((CHAINS, 0))
        self._untilted, self._density, self._step = density, density._replace(linear=linear), step
        self._centre, self._cov, _ = precondition(self._density, near)
        self._factor = np.linalg.cholesky(self._cov)

    @classmethod
    def centred(cls, density: Density) -> "Chains":
        """Start chains at a tilt that puts about half of x on each side of 0."""
        centre, _, gradient = precondition(density, fixed=1)
        return cls(density, -gradient[0], centre)

    def beyond(self, distance: float) -> "Chains":
        """Start chains this many standard deviations on in x, or fewer if its spread changes."""
        variance = self._cov[0, 0]
        for halvings in range(40):
            other = self.moved(self.tilt + distance * 0.5**halvings / np.sqrt(variance))
            if 1 / 3 < other._cov[0, 0] / variance < 3:
                break
        return other

    def moved(self, tilt: float) -> "Chains":
        """Start new chains at another tilt."""
        return Chains(self._untilted, tilt, self._centre, self._step)

    def extend(self, length: int, rng: np.random.Generator) -> Array:
        """Draw until each chain has this length, and return `draws`."""
        if self.draws.size == 0:
            centre, density = self._centre, self._density
            spread = 1.5 * rng.standard_normal((CHAINS, len(centre))) @ self._factor.T
            room = 0.9 * (density.lower - centre), 0.9 * (density.upper - centre)
            self._states = centre + np.clip(spread, *room)
            self._run(_WARM_UP, _ACCEPTANCE, rng)
        most = max(_MOST_WORK // (CHAINS * (self._cov.size + self._density.rows.size)), 16)
        while (missing := length - self.draws.shape[1]) > 0:
            self.draws = np.hstack([self.draws, self._run(min(missing, most), 0.0, rng)])
        return self.draws

    def _run(self, count: int, aim: float, rng: np.random.Generator) -> Array:
        trace = np.empty((CHAINS, count))
        shape = (self._density, self._cov, self._factor)
        self._step, _ = hamiltonian(*shape, self._states, self._step, _DURATION, aim, trace, rng)
        return trace


class UmbrellaSampler:
    """A sampler that finds the tilts ``roots`` at which the log odds of ``x > 0`` are ``odds``.

    It draws until their ``errors`` are below ``tolerance``, or that share of a tenth of their
    range; ``converged`` says whether they are. An error is itself an estimate, so it is raised by
    two of its own standard errors.
    """

    def __init__(
        self, density: Density, odds: Array, tolerance: float, rng: np.random.Generator
    ) -> None:
        self._rng, self._rungs, self._length = rng, [Chains.centred(density)], _SHORTEST
        self._odds, self._tolerance = odds, tolerance
        self.roots = np.full(len(odds), self._rungs[0].tilt)
        self._draw()

    def lengthen(self, need: float) -> None:
        """Draw more, towards this multiple of the present length."""
        if need > 1.0 and self._length < _LONGEST:
            self._plan(need)
            self._draw()

    def _plan(self, need: float) -> None:
        # Short chains judge their error roughly, so a long way is gone in two legs.
        growth = min(1.15 * need if need < 6 else 0.6 * need, 30.0)
        self._length = min(BATCHES * int(self._length * growth / BATCHES + 1), _LONGEST)

    def _draw(self) -> None:
        odds, tolerance, rng = self._odds, self._tolerance, self._rng
        while True:
            draws = np.array([rung.extend(self._length, rng) for rung in self._rungs])
            self.pool = pool = PooledDraws(np.array([rung.tilt for rung in self._rungs]), draws)
            if self._grow(odds):
                continue
            margin = 1.0 + np.sqrt(2.0 / (len(draws) * (CHAINS * BATCHES - 1)))
            self.errors = margin * np.array([pool.root_error(root) for root in self.roots])
            excess = self.errors.max() / (tolerance * max(1.0, np.ptp(self.roots) / 10))
            self.converged = bool(excess <= 1.0)
            need = max(min(excess, 1e3) ** 2, LEAST_EFFECTIVE_SIZE / max(pool.effective_size(), 1))
            if not need > 1.0 or self._length >= _LONGEST:
                return
            self._plan(need)

    def _grow(self, odds: Array) -> bool:
        """Update the roots, and add a rung on each side where one is out of reach."""
        pool = self.pool
        short = [side for side in (-1, 1) if not pool.has(side)]
        if not short:
            starts = np.clip(self.roots, pool.tilts[0], pool.tilts[-1])
            self.roots = np.array([pool.root(*each) for each in zip(odds, starts, strict=True)])
            ends = ((-1, self.roots.min(), pool.tilts[0]), (1, self.roots.max(), pool.tilts[-1]))
            short = [
                side
                for side, root, last in ends
                if side * (root - last) > 0
                and pool.at(root).effective_size < _HEALTHY * pool.draws[0].size
            ]
        if short and len(self._rungs) >= _MOST_RUNGS:
            raise FloatingPointError("the chains did not reach an end point")
        if -1 in short:
            self._rungs.insert(0, self._rungs[0].beyond(-_SPACING))
        if 1 in short:
            self._rungs.append(self._rungs[-1].beyond(_SPACING))
        return bool(short)

    def log_odds(self, tilts: Array) -> tuple[Array, Array]:
        """The log odds at any tilts, and their standard errors."""
        found, pool = np.empty((2, len(tilts))), self.pool
        sides = (tilts > self.roots.max()).astype(int) - (tilts < self.roots.min())
        for index in np.flatnonzero(sides == 0):
            tilt = tilts[index]
            found[:, index] = pool.log_odds(tilt), pool.error((tilt, 1), (tilt, -1))
        for side in (-1, 1):
            if np.any(sides == side):
                found[:, sides == side] = self._bridge(tilts[sides == side], side)
        return found[0], found[1]

    def _bridge(self, tilts: Array, side: int) -> Array:
        """Return the log odds and their errors at tilts beyond the outermost root on one side.

        The small tail gathers at 0, where the pool has draws. The log normaliser's first two
        derivatives are the mean and variance of x, and cubics through them are integrated.
        """
        pool, found = self.pool, np.empty((2, len(tilts)))
        anchor = self.roots.max() if side > 0 else self.roots.min()
        chains = self._rungs[-1 if side > 0 else 0].moved(anchor)
        normaliser, weights, mean = pool.at(anchor)
        variance = float(weights @ (pool.draws.ravel() - mean) ** 2)
        length = max(_SHORTEST, BATCHES * (self._length // (4 * BATCHES)))
        left, distance, drift, behind, noise = np.ones(len(tilts), dtype=bool), 1.5, 0.0, 0.0, 0.0
        while left.any():
            start = chains.tilt
            if pool.at(start, -side).log_mass - normaliser < _UNDERFLOW:
                # The normaliser is convex, so its tangent errs towards a larger tail.
                width, next_mean, next_variance, variance = np.inf * side, mean, 0.0, 0.0
                next_noise = noise
            else:
                chains = chains.beyond(side * distance)
                draws = chains.extend(length, self._rng)
                width, next_mean, next_variance = chains.tilt - start, draws.mean(), draws.var()
                next_noise = variance_of_sum(draws[None]) / draws.size**2
            noise = noise or next_noise
            ends = (mean, variance, next_mean, next_variance)
            for index in np.flatnonzero(left & ((tilts - start) / width <= 1.0)):
                tilt, left[index] = tilts[index], False
                rise = _integral(tilt - start, width, *ends)
                tail = min(pool.at(tilt, -side).log_mass - normaliser - rise, -1e-9)
                far = (tilt - start) * ((tilt - start) / width) / 2
                error = np.hypot.reduce(
                    [
                        pool.error((tilt, -side), (anchor, 0)),
                        np.sqrt(drift),
                        np.sqrt(noise) * (behind + tilt - start - far),
                        np.sqrt(next_noise) * far,
                    ]
                )
                found[:, index] = side * (np.log1p(-np.exp(tail)) - tail), error
            if left.any():
                normaliser += _integral(width, width, *ends)
                drift += noise * (behind + width / 2) ** 2
                mean, variance, noise, behind = next_mean, next_variance, next_noise, width / 2
                distance = min(1.5 * distance, 20.0)
        return found


def _integral(
    until: float, width: float, value: float, slope: float, end_value: float, end_slope: float
) -> float:
    """Integrate from 0 to ``until`` the cubic with these values and slopes at 0 and ``width``."""
    share = until / width
    rise = (end_value - value) * share**2 * (1 - share / 2)
    bow = slope * (1 / 2 - 2 * share / 3 + share**2 / 4) + end_slope * share * (share / 4 - 1 / 3)
    return until * (value + rise + until * bow)
