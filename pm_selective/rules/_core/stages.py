"""Stages that are joined, by ``after=`` or by `combine`, must rest on one model of one data set."""

from typing import NamedTuple

import numpy as np

from pm_selective.data.design import Design
from pm_selective.errors import warn
from pm_selective.events.query import Query
from pm_selective.events.record import Record
from pm_selective.families.base import Sigma
from pm_selective.randomization.noise import Noise


class Model(NamedTuple):
    """What a stage assumed."""

    design: Design
    covariance: str
    sigma: Sigma | None

    @classmethod
    def of(cls, record: Record) -> "Model":
        """Return what a selection among columns assumed."""
        return cls(record.data, record.covariance, record.sigma)


def check_same_data(used: Design, other: Design, joiner: str) -> None:
    """Refuse another family, or other data."""
    first, second = used.family, other.family
    # A parameter of spread is estimated, and not chosen.
    if first.unfitted() != second.unfitted():
        raise ValueError(
            f"{joiner} needs one family, but the selections have {second.description} and "
            f"{first.description}. Give every rule the same family."
        )
    if not used.same_data(other):
        raise ValueError(
            f"{joiner} needs selections made on the same data, and one was made on other data. "
            "Give every rule the same X, with all its columns, and the same y, missing, "
            "sample_weight, offset, trials and clusters."
        )


def warn_of_other_model(used: Model, other: Model, joiner: str) -> None:
    """Each stage's event holds whatever it assumed, and inference assumes what ``used`` did."""
    settings: dict[str, tuple[object, object]] = {
        "intercept": (used.design.intercept, other.design.intercept),
        "covariance": (used.covariance, other.covariance),
    }
    if used.sigma and other.sigma and not np.isclose(used.sigma.value, other.sigma.value, 1e-6, 0):
        settings["sigma"] = (used.sigma.value, other.sigma.value)
    for name, (ours, theirs) in settings.items():
        if ours != theirs:
            warn(
                f"The selections that {joiner} joins have {name}={theirs!r} and {name}={ours!r}. "
                f"Inference takes {name}={ours!r}. Give every rule the same {name}."
            )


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
