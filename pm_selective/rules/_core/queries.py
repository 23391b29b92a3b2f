"""Choosing the smallest of several noisy scores, as a query (Markovic, Xia and Taylor 2017)."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise

# A gigabyte of loadings.
_MOST_ENTRIES = 2**27


def require_room(entries: int, steps: int, columns: int, cure: str) -> None:
    """Refuse a path whose loadings would have this many entries."""
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"The event of {steps} steps among {columns} columns would take "
            f"{entries / 2**27:.1f} GB with this randomization. {cure}"
        )


def require_steps(asked: int, taken: int, cure: str, kind: str = "independent columns") -> None:
    """Refuse more steps than the rank allows."""
    if taken < asked:
        raise ValueError(
            f"steps={asked} is too many: the rows that selection sees have only {taken} {kind}. "
            f"{cure}"
        )


def smallest(
    noisy: Array,
    loadings: Array,
    noise: Noise | None,
    *,
    count: int = 1,
    influence: Array | None = None,
) -> Query:
    """The query that these ``count`` of the L noisy scores are the smallest.

    ``loadings``, (n, L), are the scores' derivatives in the response. The one variable is the
    last score to be chosen, and the slack is each other score's gap to it. With ``noise=None``,
    inference conditions on whatever noise the scores hold.
    """
    order = np.argsort(noisy, kind="stable")
    last, others = order[count - 1], np.delete(order, count - 1)
    chosen = np.arange(len(others)) < count - 1
    gaps = Slack(
        others,
        noisy[others] - noisy[last],
        np.where(chosen, -np.inf, 0.0),
        np.where(chosen, 0.0, np.inf),
        held=False,
    )
    level = Bounded(noisy[[last]], np.array([-np.inf]), np.array([np.inf]))
    return Query(Span(loadings), np.ones((len(noisy), 1)), level, noise, gaps, influence=influence)


def whole(loadings: Array, noise: Noise, *, influence: Array | None = None) -> Query:
    """The query that conditions on all the noisy scores, and so allows any choice from them."""
    directions = np.empty((loadings.shape[1], 0))
    return Query(Span(loadings), directions, no_variables(), noise, influence=influence)


def inequalities(loadings: Array, bounded: Bounded, noise: Noise | None) -> Query:
    """The query that each entry of a noisy score keeps within its bounds."""
    count = len(bounded.value)
    slack = Slack(np.arange(count), *bounded, held=False)
    return Query(Span(loadings), np.empty((count, 0)), no_variables(), noise, slack)


def positive(values: Array) -> Bounded:
    """Bound values that must stay above 0, and are there up to rounding."""
    return Bounded(np.maximum(values, 0.0), np.zeros(len(values)), np.full(len(values), np.inf))
