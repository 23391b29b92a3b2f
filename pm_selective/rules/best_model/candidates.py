"""The user's candidate models, checked."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.errors import quoted
from pm_selective.numerics.linear import Span
from pm_selective.rules._core.context import Context

_EXAMPLE = 'such as [[], ["age"], ["age", "dose"]]'


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def read_candidates(design: Design, candidates: Any) -> list[Indices]:
    """The ascending positions in the design of each candidate's columns."""
    listed = list(candidates) if _is_list(candidates) else []
    if not listed or not all(map(_is_list, listed)):
        raise ValueError(
            f"candidates must be a list of one or more lists of columns, {_EXAMPLE}; got "
            f"{candidates!r:.80}."
        )
    first: dict[tuple[int, ...], int] = {}
    for index, columns in enumerate(listed):
        positions = tuple(sorted(design.positions(list(columns), f"candidates[{index}]").tolist()))
        if first.setdefault(positions, index) != index:
            raise ValueError(
                f"candidates[{first[positions]}] and candidates[{index}] are the same model, a "
                "duplicate that would get two chances. List each once."
            )
    return [np.array(positions, dtype=np.intp) for positions in first]


def within(context: Context, models: list[Indices]) -> dict[int, Indices]:
    """By index, the candidates reduced to the stage's columns, less those that then repeat."""
    first: dict[tuple[int, ...], int] = {}
    for index, model in enumerate(models):
        first.setdefault(tuple(np.flatnonzero(np.isin(context.columns, model)).tolist()), index)
    return {index: np.array(model, dtype=np.intp) for model, index in first.items()}


def independent_span(context: Context, X: Array, model: Indices, what: str) -> Span:
    """The span of a model's columns of ``X``, or an error that says ``what`` is collinear."""
    span = Span(X[:, model])
    if len(model) and not span.has_full_rank:
        names = [context.design.names[position] for position in context.columns[model]]
        raise ValueError(
            f"The columns of {what} are collinear in the rows that selection sees: "
            f"{quoted(names)}. Remove the redundant ones; a model needs fewer columns than rows."
        )
    return span
