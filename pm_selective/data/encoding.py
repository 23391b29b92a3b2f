"""What a design remembers of how its columns were made, for new rows."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pm_selective.data.formula.terms import FittedTerms


def level_key(level: object) -> str:
    """A level as text that a file can hold, and by which 2 and 2.0 are one level."""
    if isinstance(level, numbers.Real | np.bool_) and float(level).is_integer():
        return str(int(level))  # type: ignore[arg-type]
    return str(level)


@dataclass(frozen=True, eq=False)
class Encoding:
    """Beside `Columns`, all that turns new rows into the design's columns and offset.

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
