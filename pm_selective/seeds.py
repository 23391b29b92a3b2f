"""Seeds that can be written down, and independent streams from them."""

import numbers
from typing import NamedTuple

import numpy as np

from pm_selective._typing import Seed

# Sets these streams apart from numpy.random.default_rng(seed) and its children. Someone who
# simulates data and selects with one seed would otherwise add the data's own errors as noise.
_SALT = 0x706D73


# The position of every stream. Selections depend on these values, so they never change.
# A stage of selection has (number of earlier queries, purpose), with these purposes:
RANDOMIZATION, FOLDS, HELD_CURVE_NOISE, FREE_CURVE_NOISE = 0, 1, 2, 3
SELECTOR_SEEDS = REPLICATE = 1  # as FOLDS, which neither `holdout` nor `winners` has
# Whole positions, apart from those of the stages:
BOOTSTRAP, LOCO, OWN_SELECTOR, REHEARSAL = (0, 0, 0), (0, 0, 7), (0, 0, 11), (9,)
# (CHAINS, row of the table), under the seed of `summary`:
CHAINS = 0x6D636D63
# A study has (repeat, purpose), and (repeat,) where it needs only a seed:
STUDY_RULE, STUDY_DATA, STUDY_METHOD = 1, 2, 3


def as_seed(random_seed: Seed) -> int:
    """Return a whole number that repeats the run. None gives a fresh one."""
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


class Streams(NamedTuple):
    """The random numbers of one stage of selection, which are independent for each purpose."""

    seed: int
    stage: int = 0

    def rng(self, purpose: int = RANDOMIZATION) -> np.random.Generator:
        """Return the generator for this purpose, at its start."""
        return stream(self.seed, self.stage, purpose)

    def name(self, purpose: int = RANDOMIZATION) -> str:
        """The name of this purpose's stream, which `Noise.source` records."""
        return f"{self.seed}/{self.stage}/{purpose}"
