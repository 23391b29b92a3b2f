"""Seeds that can be written down, and independent streams from them."""

import numbers

import numpy as np

from pm_selective._typing import Seed

# Sets these streams apart from numpy.random.default_rng(seed) and its children. Someone who
# simulates data and selects with one seed would otherwise add the data's own errors as noise.
_SALT = 0x706D73


def as_seed(random_seed: Seed) -> int:
    """A whole number that repeats the run; a fresh one for None."""
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**63, dtype=np.int64))
    if random_seed is None or isinstance(random_seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(random_seed).integers(2**63))
    if (
        isinstance(random_seed, bool)
        or not isinstance(random_seed, numbers.Integral)
        or random_seed < 0
    ):
        raise ValueError(
            "random_seed must be None, a whole number from 0 on, or a NumPy Generator or "
            f"SeedSequence; got {random_seed!r}."
        )
    return int(random_seed)


def stream(seed: int, *position: int) -> np.random.Generator:
    """The generator at one position under a seed; other positions are independent of it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SALT, *position)))
