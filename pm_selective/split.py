"""Selecting on some of the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.errors import check_share


@dataclass(frozen=True, eq=False, repr=False)
class Split:
    """Select on a share of the rows, and infer with all of them: data carving.

    The conditional methods are asymptotic after it; "holdout" uses the other rows alone.

    Parameters
    ----------
    fraction
        The share of the rows that selection sees, strictly between 0 and 1.
    rows
        Their positions, or a mask, to replay a given split; it then sets the fraction. The split
        must not depend on the response.
    """

    fraction: float = 0.8
    rows: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", check_share("fraction", self.fraction, 0.8))
        if self.rows is not None:
            rows = np.array(self.rows)
            rows.setflags(write=False)
            object.__setattr__(self, "rows", rows)

    def __repr__(self) -> str:
        return f"Split({self.fraction:g})" if self.rows is None else "Split(rows=...)"

    def _seen_rows(self, design: Design, rng: np.random.Generator) -> Indices:
        """The sorted positions of the rows that selection sees."""
        if self.rows is not None:
            return design.row_positions(self.rows, "rows")
        return np.sort(rng.permutation(design.n)[: round(self.fraction * design.n)])
