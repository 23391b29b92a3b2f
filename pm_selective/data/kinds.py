"""What a column holds: numbers, categories, or something that must not pass as either."""

import numbers
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import is_real
from pm_selective.data.text import (
    AS_CATEGORIES,
    refuse_disguised,
    unreadable,
    warn_of_gaps,
    warn_of_spellings,
    warn_of_units,
)
from pm_selective.errors import quoted

Column: TypeAlias = Array | pd.Categorical

_TIMES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")


def describe(name: Hashable) -> str:
    """How a message begins that is about one column of X."""
    return f"Column {name!r} of X"


def _from_text(text: pd.Series, subject: str, declared: bool) -> pd.Categorical:
    text = text[text.str.strip() != ""].reindex(text.index)  # a blank cell is a missing value
    column = pd.Categorical(text)
    if len(column.categories) and not declared:
        refuse_disguised(text.dropna(), subject)
        warn_of_units(text.dropna(), subject)
        warn_of_gaps(column.categories, subject)
    warn_of_spellings(column.categories, subject, declared=declared)
    return column


def _from_categories(column: pd.Categorical, subject: str) -> pd.Categorical:
    warn_of_spellings(column.remove_unused_categories().categories, subject, declared=True)
    return column


def read_column(values: Any, subject: str, *, declared: bool = False) -> Column:
    """Floats or categories, with missing values kept.

    ``subject`` begins each message. ``declared`` says that the user asked for categories, so
    that text is not examined.
    """
    if is_real(values.dtype):
        return np.asarray(values, dtype=float)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _from_categories(pd.Categorical(values), subject)
    series = pd.Series(values).reset_index(drop=True)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    present = series.dropna().astype(object)
    kind = pd.api.types.infer_dtype(present)
    if series.dtype.kind in "mM" or kind in _TIMES:
        raise ValueError(
            f"{subject} holds dates or times, which have no one scale. Turn them into numbers, "
            "such as days since a start, or into categories, such as the month, or drop it."
        )
    is_number = np.array([isinstance(v, numbers.Real | Decimal | np.bool_) for v in present], bool)
    if is_number.all():
        return present.astype(float).reindex(series.index).to_numpy()
    if kind == "string":
        return _from_text(present.reindex(series.index), subject, declared)
    if is_number.any() and isinstance(present[~is_number].iloc[0], str):
        text = present[~is_number].astype(str)
        odd = text if (bad := unreadable(text)).empty else bad
        raise ValueError(
            f"{subject} mixes numbers with text such as {odd.iloc[0]!r}, in row {odd.index[0]}. "
            'Convert it with pandas.to_numeric, where errors="coerce" makes such cells missing. '
            f"{AS_CATEGORIES}"
        )
    if kind == "bytes":
        raise ValueError(
            f"{subject} holds bytes, as from a file that is not UTF-8. Read the file with its "
            'encoding, or decode the column, as with .str.decode("latin-1").'
        )
    types = sorted({type(value).__name__ for value in present})
    raise ValueError(
        f"{subject} holds values of type {quoted(types)}. Convert them to real numbers, to "
        'text, or to categories with .astype("category").'
    )


def observed_levels(column: Any, subject: str) -> pd.Categorical:
    """The column with only the levels that occur. An identifier is refused."""
    column = pd.Categorical(column).remove_unused_categories()
    n_levels = len(column.categories)
    if n_levels > 0.9 * len(column):
        raise ValueError(
            f"{subject} looks like an identifier: it has {n_levels} levels in {len(column)} "
            "rows, and one level a row explains nothing. Drop it, or make it the index."
        )
    return column
