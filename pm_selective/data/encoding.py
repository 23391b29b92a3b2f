"""How categories become columns of indicators, and what a design keeps of that for new rows."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import refuse_repeated_names
from pm_selective.data.kinds import Column, describe, observed_levels
from pm_selective.numerics.memory import require_memory

if TYPE_CHECKING:
    from pm_selective.data.formula.terms import FittedTerms


def level_key(level: object) -> str:
    """Spell a level as text that a file can hold, such that 2 and 2.0 are one level."""
    if isinstance(level, numbers.Real | np.bool_) and float(level).is_integer():
        return str(int(level))  # type: ignore[arg-type]
    return str(level)


@dataclass(frozen=True, eq=False)
class Encoding:
    """What is needed, beside `Columns`, to turn new rows into the design's columns and offset.

    Attributes
    ----------
    levels
        Without a formula: for each categorical column, the `level_key` of its levels, in order.
    terms, offset_terms
        A formula's right side, and its terms ``offset(...)``.
    takes_offset, offset_column
        Whether the argument ``offset`` was given, and the column that it named.
    indicators
        For a column that a user's encoder made: its source, all levels, and the one it marks.
    """

    levels: dict[Hashable, tuple[str, ...]] = field(default_factory=dict)
    terms: "FittedTerms | None" = None
    offset_terms: "FittedTerms | None" = None
    takes_offset: bool = False
    offset_column: Hashable = None
    indicators: dict[Hashable, tuple[Hashable, tuple[str, ...], int]] = field(default_factory=dict)

    @property
    def unstorable(self) -> list[str]:
        """The formula's expressions that cannot be evaluated from a file."""
        parts = (part for part in (self.terms, self.offset_terms) if part is not None)
        return [expression for part in parts for expression in part.unstorable]


class Expansion(NamedTuple):
    """A real matrix, with ``given``, ``expanded`` and ``source`` as in `Columns`."""

    values: np.ndarray
    given: tuple[Hashable, ...]
    expanded: tuple[Hashable, ...]
    source: Indices
    encoding: Encoding = Encoding()


def _indicators(
    name: Hashable, column: pd.Categorical, reduced: bool
) -> tuple[Array, list[Hashable]]:
    from formulaic.transforms import encode_contrasts

    levels = column.categories.tolist()
    if len(levels) == 1:
        return np.ones((len(column), 1)), [name]
    require_memory(
        3 * len(column) * len(levels),
        f"Making {len(levels):,} indicators of {name!r} in {len(column):,} rows",
        "Drop it if it names the rows, pool its levels, or encode X as a SciPy sparse matrix.",
    )
    # formulaic sees only the codes, so no name or level can reach its parser.
    encoded = encode_contrasts(
        pd.Series(column.codes), levels=range(len(levels)), reduced_rank=reduced, output="numpy"
    )
    mark = "T." if reduced else ""
    return np.asarray(encoded), [f"{name}[{mark}{level}]" for level in levels[reduced:]]


def expand(columns: Mapping[Hashable, Column], *, intercept: bool) -> Expansion:
    """Put indicators in the place of each categorical column.

    The first level is the baseline and has no column. When nothing else acts as an intercept,
    the first categorical column keeps all its levels, as it does in a formula.
    """
    has_baseline = intercept or any(
        isinstance(column, np.ndarray) and column.min() == column.max() != 0
        for column in columns.values()
    )
    blocks, names, source, levels = [], [], [], {}
    for position, (name, column) in enumerate(columns.items()):
        if isinstance(column, pd.Categorical):
            column = observed_levels(column, describe(name))
            levels[name] = tuple(map(level_key, column.categories))
            block, labels = _indicators(name, column, has_baseline)
            has_baseline = True
        else:
            block, labels = column[:, None], [name]
        blocks.append(block.T)
        names += labels
        source += [position] * len(labels)
    refuse_repeated_names(names, "X, once categories have become indicators")
    made = np.vstack(blocks).T, tuple(columns), tuple(names), np.array(source, np.intp)
    return Expansion(*made, Encoding(levels))
