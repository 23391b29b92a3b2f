"""The response: read as its family needs it, and checked against the features."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Array
from pm_selective.data.containers import BY_APPEARANCE, plain, read_table, read_vector
from pm_selective.data.kinds import Column, read_column
from pm_selective.errors import FROM_A_FIT, quoted, warn
from pm_selective.families.base import Family

_PARTS = ("time", "event")
# CNSR is the clinical trials' standard name for the opposite of an event.
_NO_EVENT = re.compile(
    r"Surv\(.*,\s*(?:event=)?`?((?:is[_. ]?)?(?:censor(?:ed|ing)?|cnsr|alive|survived))`?\)",
    re.IGNORECASE,
)

TWO_COLUMNS = (
    'For a time and an event, pass family="cox". For successes and failures, pass the successes, '
    'with family="binomial" and their sum as trials=. For several responses, use lasso_many.'
)


def read_times(y: Any, family: Family) -> tuple[Array, str | None, pd.Index | None]:
    """Read the time and the event as two columns, and return them with a name and row labels."""
    if isinstance(y, tuple | list) and len(y) == 2:
        y = {"time": y[0], "event": y[1]}
    table = read_table(y, argument="y") if isinstance(y, Mapping) or np.ndim(y) else None
    if table is None or len(table.names) != 2:
        raise ValueError(
            f'family="{family}" needs two columns as y: the time, and 1 for an event or 0 for '
            'censoring. Pass them, their names as ("time", "event"), a structured array as in '
            f'scikit-survival, or a formula "Surv(time, event) ~ ...". {FROM_A_FIT}'
        )
    if table.realigned:
        raise ValueError("The time and the event in y differ in their index. Give both that of X.")
    # scikit-survival puts the event first, and its type tells it from a time.
    order = (1, 0) if pd.api.types.is_bool_dtype(table.typed_column(0)) else (0, 1)
    parts = [
        read_column(table.column(j), f"The {part} in y")
        for j, part in zip(order, _PARTS, strict=True)
    ]
    for part, column in zip(_PARTS, parts, strict=True):
        if isinstance(column, pd.Categorical):
            raise ValueError(
                f"The {part} in y holds text or categories "
                f"({quoted(column.categories.tolist(), 3)}). Give times as numbers, and the event "
                'as 1 and 0, as from status == "dead".'
            )
    time, event = (table.names[j] for j in order)
    name = f"Surv({time}, {event})" if isinstance(time, str) else None
    return np.column_stack(parts), name, table.index


def warn_of_censoring(name: Hashable) -> None:
    """Warn if the event in the response's name, ``Surv(time, event)``, is named like censoring."""
    if found := _NO_EVENT.fullmatch(str(name)):
        warn(
            f"The event in y is named {found[1]!r}, and its 1s are taken as events. If they mark "
            f'censoring, pass "Surv(time, {found[1]} == 0) ~ ..." or such a column as "event"; if '
            "they mark events, rename the column."
        )


def read_response(y: Any, family: Family) -> tuple[Column, Hashable, pd.Index | None]:
    """Return the response's values, with the missing ones kept, its name, and its row labels."""
    return form_of(family).read(y, family)


def _read_column(y: Any, family: Family) -> tuple[Column, Hashable, pd.Index | None]:
    values, name, index = read_vector(y, "y", TWO_COLUMNS)
    if (
        isinstance(values.dtype, pd.CategoricalDtype)
        and values.dtype.categories.name == BY_APPEARANCE
    ):
        values = pd.Series(values).astype(object).astype("category")
    return read_column(values, "y", declared=form_of(family).takes_labels), name, index


class Form(NamedTuple):
    """A form that responses take: how it is read, its columns, and whether it may hold labels."""

    read: Callable[[Any, Family], tuple[Column, Hashable, pd.Index | None]]
    columns: int = 1
    takes_labels: bool = False


_FORMS = {
    "numbers": Form(_read_column),
    "classes": Form(_read_column, takes_labels=True),
    "times": Form(read_times, columns=2),
}


def form_of(family: Family) -> Form:
    """Return the form of response that this family reads."""
    return _FORMS[family.reads]


def check_successes(column: Column, trials: Array, family: Family) -> None:
    """Refuse a response that does not count successes among the trials. Missing values pass."""
    family.check_trials()
    if isinstance(column, pd.Categorical) or np.any((column < 0) | (column % 1 > 0)):
        raise ValueError(
            "With trials, y must count the successes: whole numbers from 0 on. If it holds their "
            "share, multiply it by trials, and round."
        )
    if np.any(over := column > trials):
        raise ValueError(
            f"y counts more successes than there are trials in {over.sum()} rows, such as "
            f"{column[over][0]:g} of {trials[over][0]:g}. trials must count successes and failures."
        )


def encode_response(
    column: Column, family: Family, trials: Array | None, weights: Array | None
) -> tuple[Array, Hashable]:
    """Encode the response as `Family.encode` does or, with trials, as the share of successes."""
    if trials is None:
        return family.encode(column) if weights is None else family.encode_means(column, weights)
    check_successes(column, trials, family)
    if not 0 < column.sum() < trials.sum():
        raise ValueError("y is constant: the trials all fail, or all succeed. Give some of both.")
    return column / trials, 1


def failure_of(column: Column, encoded: Array, success: Hashable, trials: Array | None) -> Hashable:
    """Return the label of the class that was encoded as 0; None for any other response."""
    if success is None or trials is not None:
        return None
    label = plain(column[encoded.argmin()])
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def refuse_response_as_feature(
    matrix: Array, names: Sequence[Hashable], y: Array, trials: Array | None = None
) -> None:
    """Refuse a column that is the response or a part of it, in its own units or in others."""
    for part in y.reshape(len(y), -1).T:
        _refuse_copy(matrix, names, part, "y")
    if trials is not None:
        _refuse_copy(matrix, names, np.round(y * trials), "y")
        _refuse_copy(matrix, names, np.round((1 - y) * trials), "the failures, trials - y")


def _refuse_copy(matrix: Array, names: Sequence[Hashable], y: Array, what: str) -> None:
    """Refuse a column that lies on the line through the rows of the smallest and largest ``y``.

    A few rows rule out nearly every column, which saves a pass over the matrix.
    """
    low, high = y.argmin(), y.argmax()
    if y[low] == y[high]:
        return
    share = ((y - y[low]) / (y[high] - y[low]))[:, None]

    def on_line(rows: slice, columns: Any) -> Any:
        start = matrix[low, columns]
        rise = matrix[high, columns] - start
        gaps = np.abs(matrix[rows, columns] - start - share[rows] * rise)
        return gaps.max(axis=0) < 1e-12 * np.abs(rise)

    suspects = np.flatnonzero(on_line(slice(6), slice(None)))
    if len(suspects) and len(copies := suspects[on_line(slice(None), suspects)]):
        raise ValueError(
            f"The response is among the features: column {names[copies[0]]!r} of X equals {what}, "
            "up to its units. Drop that column from X, or pass the response by its name."
        )
