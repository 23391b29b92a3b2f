"""Several chains on a `Density` whose first coordinate, x, is tilted by ``exp(tilt·x)``."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.mcmc.hamiltonian import hamiltonian
from pm_selective.numerics.mcmc.log_concave import Density
from pm_selective.numerics.mcmc.preconditioner import precondition

CHAINS = 4
_WARM_UP = 30
_DURATION = 1.9  # a little over a quarter of a Gaussian's period
_ACCEPTANCE = 0.72
# Seconds would pass in one call of the kernel, deaf to an interrupt, beyond this many products.
_MOST_WORK = 10**8


class Chains:
    """They warm up when draws are first asked for. ``draws`` of x are (CHAINS, n)."""

    def __init__(self, density: Density, tilt: float, near: Array, step: float = 0.5) -> None:
        linear = density.linear.copy()
        linear[0] += tilt
        self.tilt, self.draws = float(tilt), np.empty((CHAINS, 0))
        self._untilted, self._density, self._step = density, density._replace(linear=linear), step
        self._centre, self._cov, _ = precondition(self._density, near)
        self._factor = np.linalg.cholesky(self._cov)

    @classmethod
    def centred(cls, density: Density) -> "Chains":
        """At a tilt that puts about half of x on each side of 0."""
        centre, _, gradient = precondition(density, fixed=1)
        return cls(density, -gradient[0], centre)

    def beyond(self, distance: float) -> "Chains":
        """Chains whose x lies this many standard deviations on, or fewer if its spread changes."""
        variance = self._cov[0, 0]
        for halvings in range(40):
            other = self.moved(self.tilt + distance * 0.5**halvings / np.sqrt(variance))
            if 1 / 3 < other._cov[0, 0] / variance < 3:
                break
        return other

    def moved(self, tilt: float) -> "Chains":
        """New chains at another tilt."""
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
