"""Stages that are joined, by ``after=`` or by `combine`, must each have noise of their own."""

import numpy as np

from pm_selective.events.query import Query
from pm_selective.randomization.noise import Noise


def _share_noise(first: Noise, second: Noise) -> bool:
    if first.source and first.source == second.source:
        return True
    if first.seen_rows is not None and second.seen_rows is not None:
        # Independent splits overlap by chance alone; allow six standard deviations of that.
        n, a, b = len(first.draw), len(first.seen_rows), len(second.seen_rows)
        overlap = len(np.intersect1d(first.seen_rows, second.seen_rows))
        variance = a * b * (n - a) * (n - b) / (n * n * (n - 1))
        same = np.array_equal(first.seen_rows, second.seen_rows)
        return same or (overlap - a * b / n) ** 2 > 36 * variance
    sizes = [np.unique(np.abs(noise.draw)) for noise in (first, second)]
    return 2 * len(np.intersect1d(sizes[0], sizes[1])) > min(map(len, sizes)) > 0


def require_independent(first: tuple[Query, ...], second: tuple[Query, ...]) -> None:
    """Refuse two sets of queries that share a draw."""
    for one in first:
        for other in second:
            if one.noise and other.noise and _share_noise(one.noise, other.noise):
                raise ValueError(
                    "Two stages share a draw of their noise, or their split of the rows, and each "
                    "needs its own. Give them different values of random_seed, draw or rows."
                )
