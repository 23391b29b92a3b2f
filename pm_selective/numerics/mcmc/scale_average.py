"""The sampled pivot, averaged over an estimated variance; see `normal.scale_average`.

Reweighting cannot reach a much wider density, so each whole value of ``log τ`` that the average
needs has a sampler of its own. Between them it interpolates the pivot's normal score over ``√τ``,
which is constant where selection does not bind.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from pm_selective._typing import Array
from pm_selective.numerics.mcmc.log_concave import Density
from pm_selective.numerics.mcmc.umbrella_sampling import UmbrellaSampler
from pm_selective.numerics.normal import scale_average

_LOWEST = -12  # in log τ; below it the score is taken to shrink with √τ
# The pivot is tabulated at these multiples of the way from the median to an end point.
_MULTIPLES = np.array([0.3, 0.6, 0.8, 0.92, 1.0, 1.1, 1.3, 1.6])


def _score(log_odds: Array) -> Array:
    return -np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds)))


def _log_odds(score: Array) -> tuple[Array, Array]:
    """Turn a normal score into log odds, and return their derivative in the score too."""
    above, below = special.log_ndtr(score), special.log_ndtr(-score)
    return above - below, np.exp(-(score**2) / 2 - above - below) / math.sqrt(2 * math.pi)


def _parabola(position: float) -> dict[int, float]:
    """Return weights on three whole numbers, which interpolate continuously between them."""
    position = max(position, _LOWEST)
    middle = math.trunc(position) + (position == _LOWEST)
    u = position - middle
    return {middle - 1: u * (u - 1) / 2, middle: 1 - u * u, middle + 1: u * (u + 1) / 2}


class AveragedSampler:
    """The counterpart of `UmbrellaSampler` for an estimated variance of x.

    ``pool`` holds the chains at the estimated variance.
    """

    def __init__(
        self,
        density: Density,
        odds: Array,
        tolerance: float,
        rng: np.random.Generator,
        degrees_of_freedom: float,
    ) -> None:
        self._density, self._rng, self._degrees_of_freedom = density, rng, degrees_of_freedom
        student = -special.stdtrit(degrees_of_freedom, special.expit(-np.abs(odds).max()))
        self._odds = _log_odds(np.clip(student, 1.0, 3.5))[0] * np.array([-1.0, 0.0, 1.0])
        self._samplers: dict[int, UmbrellaSampler] = {}
        central, multiples, targets = self._sampler(0), _MULTIPLES, _score(odds)
        for legs_left in range(5, -1, -1):
            while True:
                low, median, high = central.roots
                sides = (low - median) * multiples[::-1], [0.0], (high - median) * multiples
                self._grid = median + np.concatenate(sides)
                found, parts = self._average(self._grid)
                if found[0] < odds.min() and odds.max() < found[-1]:
                    break
                if multiples[-1] > 1e6:
                    raise FloatingPointError("the chains did not reach an end point")
                multiples = np.append(multiples, multiples[-1] * 1.4 ** np.arange(1, 4))
            self._curve = PchipInterpolator(self._grid, np.maximum.accumulate(_score(found)))
            self._errors = np.hypot.reduce(list(parts.values()), axis=0)
            self.roots = np.array([self._curve.solve(z, extrapolate=False)[0] for z in targets])
            slopes = self._curve(self.roots, 1) * _log_odds(targets)[1]
            # An error is itself an estimate: the margin is that of `UmbrellaSampler`.
            errors = 1.15 * np.abs([np.interp(self.roots, self._grid, e) for e in parts.values()])
            errors /= slopes
            self.errors = np.hypot.reduce(errors, axis=0)
            allowed = tolerance * max(1.0, np.ptp(self.roots) / 10)
            self.converged = bool(self.errors.max() <= allowed)
            if self.converged or not legs_left:
                break
            # The fewest draws in all, for the worst root, come from lengths in proportion to these.
            lengths = np.array([self._samplers[position].pool.draws.size for position in parts])
            spreads = errors[:, self.errors.argmax()] * np.sqrt(lengths)
            growths = 1.2 * spreads * spreads.sum() / allowed**2 / lengths
            for position, growth in zip(parts, growths, strict=True):
                self._samplers[position].lengthen(growth)
        self.pool = central.pool

    def _sampler(self, position: int) -> UmbrellaSampler:
        if position not in self._samplers:
            precision = self._density.precision.copy()
            precision[0, 0] += math.expm1(position)
            density = self._density._replace(precision=precision)
            self._samplers[position] = UmbrellaSampler(density, self._odds, np.inf, self._rng)
        return self._samplers[position]

    def _average(self, tilts: Array) -> tuple[Array, dict[int, Array]]:
        """The log odds, and the error that each sampler leaves in them."""
        curves: dict[int, Array] = {}

        def curve(position: int) -> Array:
            if position not in curves:
                log_odds, errors = self._sampler(position).log_odds(tilts * math.exp(position))
                score = _score(log_odds)
                curves[position] = np.array([score, errors / _log_odds(score)[1]])
                curves[position] *= math.exp(-position / 2)
            return curves[position]

        found = np.empty(len(tilts))
        parts: dict[int, Array] = defaultdict(lambda: np.zeros(len(tilts)))
        for row in range(len(tilts)):
            walk = scale_average.begin(self._degrees_of_freedom)
            while (precision := walk[scale_average.PRECISION]) > 0:
                weights, root = _parabola(math.log(precision)), math.sqrt(precision)
                score = root * sum(weight * curve(at)[0, row] for at, weight in weights.items())
                log_odds, slope = _log_odds(np.array(score))
                share = scale_average.advance(walk, float(log_odds))
                for part in parts.values():
                    part[row] *= 1 - share
                for at, weight in weights.items():
                    parts[at][row] += share * slope * root * weight * curve(at)[1, row]
            found[row], gain = scale_average.finish(walk)
            for part in parts.values():
                part[row] *= gain
        return found, parts

    def log_odds(self, tilts: Array) -> tuple[Array, Array]:
        """The log odds at any tilts, and their standard errors."""
        near = np.clip(tilts, self._grid[0], self._grid[-1])
        found, errors = _log_odds(self._curve(near))[0], np.interp(near, self._grid, self._errors)
        if (far := near != tilts).any():
            beyond, parts = self._average(tilts[far])
            outward = np.sign(tilts - near)[far]
            found[far] = outward * np.maximum(outward * beyond, outward * found[far])
            errors[far] = np.hypot.reduce(list(parts.values()), axis=0)
        return found, errors
