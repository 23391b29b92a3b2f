"""Columns of mixed kinds, turned into one matrix with indicators for the categories."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import refuse_repeated_names
from pm_selective.data.encoding import Encoding, level_key
from pm_selective.data.kinds import Column, describe, observed_levels
from pm_selective.numerics.memory import require_memory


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
    """Indicators in place of each categorical column.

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
