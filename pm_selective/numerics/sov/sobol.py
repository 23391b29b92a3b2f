"""Scrambled Sobol points, laid out for the separation-of-variables kernel."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array
from pm_selective.numerics.compile import inlined, kernel
from pm_selective.numerics.sov.simd import LANES

SCRAMBLES = 8
"""An error estimate has this many scrambles. A point's scramble is its position modulo this."""

_MASK = 0xFFFFFFFF
# Student's 97.5% point at seven degrees of freedom, halved.
_STUDENT_FACTOR = 2.3646 / 2


@inlined
def _reverse_bits(x: int) -> int:
    x = ((x >> 1) & 0x55555555) | ((x & 0x55555555) << 1)
    x = ((x >> 2) & 0x33333333) | ((x & 0x33333333) << 2)
    x = ((x >> 4) & 0x0F0F0F0F) | ((x & 0x0F0F0F0F) << 4)
    x = ((x >> 8) & 0x00FF00FF) | ((x & 0x00FF00FF) << 8)
    return ((x >> 16) | (x << 16)) & _MASK


@kernel
def _scramble(digits: NDArray[np.uint32], keys: NDArray[np.int64]) -> Array:
    """Apply nested (Owen) scrambling by a hash, after Laine and Karras (2011).

    With the bits reversed, adding a key, multiplying by an odd one, and xor with an even
    multiple each change a digit by a function of the more significant digits alone. That keeps
    the net, and the added key makes every point uniform.
    """
    n_dimensions, n_points = digits.shape
    n_scrambles = keys.shape[1]
    points = np.empty((n_dimensions, n_points * n_scrambles))
    for k in range(n_dimensions):
        for scramble in range(n_scrambles):
            key = keys[k, scramble]
            first, second, third, fourth, fifth = key[0], key[1], key[2], key[3], key[4]
            for i in range(n_points):
                x = (_reverse_bits(np.int64(digits[k, i])) + first) & _MASK
                x ^= (x * (second & ~1)) & _MASK
                x = (x * (third | 1) + fourth) & _MASK
                x ^= (x * (fifth & ~1)) & _MASK
                points[k, i * n_scrambles + scramble] = (_reverse_bits(x) + 0.5) / 2.0**32
    return points


@lru_cache(maxsize=8)
def _sobol_digits(n_dimensions: int, n_points: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc

    net = qmc.Sobol(n_dimensions, scramble=False).random(n_points)
    digits = np.ascontiguousarray((net.T * 2.0**32).astype(np.uint32))
    digits.flags.writeable = False
    return digits


def round_up(n_points: int) -> int:
    """Round up to a power of two, with at least one point for each lane."""
    return max(LANES, 1 << (int(n_points) - 1).bit_length())


def sobol_points(
    n_dimensions: int, n_points: int, seed: int, n_scrambles: int = 1, skip: int = 0
) -> Array:
    """Points ``skip`` to ``round_up(n_points)`` of the sequence, as (n_dimensions, points).

    Scrambles alternate point by point. A longer or a wider set extends a smaller one.
    """
    each = round_up(n_points) // n_scrambles
    # Few distinct tables, so that boxes of different sizes share them.
    digits = _sobol_digits(-(-max(n_dimensions, 1) // 32) * 32, each)
    digits = digits[:n_dimensions, skip // n_scrambles :].copy()
    keys = np.random.default_rng(seed).integers(2**31, size=(n_dimensions, n_scrambles, 5))
    keys[:, :, 0] = np.random.default_rng([seed, 1]).integers(2**32, size=keys.shape[:2])
    return _scramble(digits, keys)


def scramble_error(estimates: Array) -> Array:
    """Return half the 95% margin of error of the mean of (..., SCRAMBLES) estimates."""
    return _STUDENT_FACTOR * estimates.std(axis=-1, ddof=1) / np.sqrt(SCRAMBLES)
