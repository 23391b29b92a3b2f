"""The types in which a formula's code sees columns of Booleans and of integers.

Floats are the safe ones for arithmetic: a power of integers overflows in silence, and a sum of
Booleans is their "or". So a column has its own type where floats would lose something, or fail.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

_Typing = dict[str, np.ndarray]


def _integers(column: pd.Series) -> np.ndarray:
    values = column.tolist()
    fits = max(map(abs, values), default=0) < 2**63
    return np.array(values, dtype=np.int64 if fits else object)


def typings(
    columns: Mapping[str, pd.Series], declared: Collection[str | None], code: list[str]
) -> list[_Typing]:
    """Which of these complete columns to pass in their own types: what to try, in order."""
    kinds = {name: pd.api.types.infer_dtype(column) for name, column in columns.items()}
    booleans = {name: columns[name].to_numpy(bool) for name in columns if kinds[name] == "boolean"}
    integers = {name: _integers(columns[name]) for name in columns if kinds[name] == "integer"}

    def used_with(name: str, pattern: str) -> bool:
        return any(name in each and re.search(pattern, each) for each in code)

    needed = {name: v for name, v in booleans.items() if used_with(name, r"\b(True|False|str)\b")}
    for name, values in integers.items():
        long = np.abs(values).max() > 2**53 and (name in declared or not used_with(name, r"\*"))
        if long or used_with(name, r"\bstr\b"):
            needed[name] = values
    # On integers, ^ and ~ work on the bits, where a power and a negation are meant.
    harmless = {name: v for name, v in integers.items() if not used_with(name, r"[~^]")}
    options = [needed, needed | booleans, needed | booleans | harmless]
    return list({len(option): option for option in options}.values())
