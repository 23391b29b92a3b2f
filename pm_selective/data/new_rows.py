"""Rows that a selection has not seen, checked and coded as its own were."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import is_real, read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.encoding import Encoding, level_key
from pm_selective.data.kinds import Column, read_column
from pm_selective.data.rows import check_index
from pm_selective.errors import UnsupportedError, quoted

_OLD_FILE = (
    "A file of release 0.1.0 holds no formula and no levels. Select again with the same arguments "
    "and random_seed, or give X_new the columns of selection.design, under their names."
)


class NewRows:
    """A reader of new rows. Only the columns that are asked for must be there, and complete."""

    def __init__(self, design: Design, X_new: object) -> None:
        self._encoding, given = design.encoding or Encoding(), design._columns.given
        sources = given if self._encoding.terms is None else self._encoding.terms.columns
        if isinstance(X_new, pd.Series) and any(
            isinstance(name, str) and name in X_new.index for name in sources
        ):  # one row of a frame
            X_new = X_new.to_frame().T.infer_objects()
        elif isinstance(X_new, Mapping) and all(map(pd.api.types.is_scalar, X_new.values())):
            X_new = [X_new]
        self._design, self._table = design, read_table(X_new, argument="X_new")
        self._count, names = len(self._table.data), self._table.names
        # Columns go by position if either side has no names.
        unnamed = given == tuple(range(len(given))) and not set(names) <= set(given)
        is_array = self._table.container in ("numpy", "sparse", "list") and names[0] == 0
        by_position = is_array or (unnamed and design.container != "pandas")
        if by_position and self._encoding.terms is None:
            if len(names) != len(given):
                raise ValueError(
                    f"X_new has {len(names)} columns, and the selection was made from "
                    f"{len(given)}. Give them all, in the same order; one row is a matrix of shape "
                    f"(1, {len(given)})."
                )
            names = given
        self._places = {name: place for place, name in enumerate(names)}

    @property
    def index(self) -> pd.Index:
        """The rows' own labels, or their positions."""
        return pd.RangeIndex(self._count) if self._table.index is None else self._table.index

    def _values(self, name: Hashable) -> pd.Series:
        if name not in self._places:
            old = self._design.encoding is None and self._design.has_rows
            raise ValueError(
                f"X_new has no column {name!r}, which the selected features need. Its columns are "
                f"{quoted(self._table.names)}." + f" {_OLD_FILE}" * old
            )
        place = self._places[name]
        return self._table.typed_column(place).reset_index(drop=True)

    def _refuse_gaps(self, gaps: np.ndarray, subject: str) -> None:
        if gaps.any():
            raise ValueError(
                f"{subject} has missing (NaN) or infinite values, in the rows "
                f"{quoted(self.index[gaps].tolist(), 5)}. Fill them in, or leave those rows out."
            )

    def _numbers(self, values: pd.Series, subject: str) -> Array:
        self._refuse_gaps(values.isna().to_numpy(), subject)
        column = read_column(values if is_real(values.dtype) else values.astype(object), subject)
        if isinstance(column, pd.Categorical):
            raise ValueError(
                f"{subject} holds text ({quoted(column.categories.tolist(), 3)}), where the fit "
                "had numbers. Convert it with pandas.to_numeric."
            )
        self._refuse_gaps(~np.isfinite(column), subject)
        return column

    def _read(self, name: Hashable, levels: Collection[object] | None = None) -> Column:
        values, subject = self._values(name), f"Column {name!r} of X_new"
        if levels is None:
            return self._numbers(values, subject)
        codes, found = pd.factorize(values)
        self._refuse_gaps(codes < 0, subject)
        known = {level_key(level): code for code, level in enumerate(levels)}
        if unseen := [level for level in found.tolist() if level_key(level) not in known]:
            raise ValueError(
                f"{subject} has levels that the fit did not see: {quoted(unseen)}. It saw "
                f"{quoted(list(known))}. Change them to one of those, or leave those rows out."
            )
        places = np.array([known[level_key(level)] for level in found.tolist()], dtype=np.intp)
        return pd.Categorical.from_codes(places[codes], pd.Index(levels, tupleize_cols=False))

    def _plain_column(self, position: int) -> Array:
        columns, name = self._design._columns, self._design.names[position]
        if name in self._encoding.indicators and name not in self._places:
            source, levels, code = self._encoding.indicators[name]
            marks = self._read(source, levels)
            assert isinstance(marks, pd.Categorical)
            return np.asarray(marks.codes == code, dtype=float)
        expanded = columns.kept[position]
        source = columns.given[columns.source[expanded]]
        if source not in self._encoding.levels:
            return np.asarray(self._read(name))
        column = self._read(source, self._encoding.levels[source])
        assert isinstance(column, pd.Categorical)
        # Any baseline is the first level, so an indicator's place counts from the last.
        from_last = np.sum(columns.source[expanded:] == columns.source[expanded])
        return np.asarray(column.codes == len(column.categories) - from_last, dtype=float)

    def columns(self, positions: Indices) -> pd.DataFrame:
        """The design's columns at ``positions``, in their own units."""
        names, terms = [self._design.names[j] for j in positions], self._encoding.terms
        values = np.empty((self._count, len(names)))
        if terms is not None and names:
            values = terms.apply(names, self._read, self._count)
            for name, column in zip(names, values.T, strict=True):
                self._refuse_gaps(~np.isfinite(column), f"The formula's {name!r} for X_new")
        else:
            for place, position in enumerate(positions):
                values[:, place] = self._plain_column(position)
        return pd.DataFrame(values, self.index, pd.Index(names, tupleize_cols=False))

    def _given_offset(self, offset: object) -> Array:
        if isinstance(offset, str):
            return np.asarray(self._read(offset))
        if pd.api.types.is_scalar(offset):
            offset = [offset] * self._count
        values, _, index = read_vector(offset, "offset")
        if len(values) != self._count:
            raise ValueError(
                f"offset has {len(values)} values, and X_new has {self._count} rows. Give one for "
                "each row, or one number for all."
            )
        check_index(index, self._table.index, "offset", "X_new")
        return self._numbers(pd.Series(values), "offset")

    def offset(self, given: object) -> Array:
        """Sum the formula's offsets and the new rows' values of the rule's argument ``offset``."""
        encoding, total = self._encoding, np.zeros(self._count)
        if (terms := encoding.offset_terms) is not None:
            total += terms.apply(terms.labels, self._read, self._count).sum(axis=1)
            self._refuse_gaps(~np.isfinite(total), "The formula's offset for X_new")
        if not encoding.takes_offset:
            if given is not None:
                raise UnsupportedError(
                    "The rule had no argument offset, so predict takes none. Leave it out: a "
                    "formula's offset(...) is read from X_new."
                )
            return total
        if given is not None:
            return total + self._given_offset(given)
        if encoding.offset_column not in self._places:
            named = encoding.offset_column is not None
            column = f"give X_new the column {encoding.offset_column!r}, or " * named
            raise ValueError(
                f"The fit had an offset, so the new rows need one: {column}pass offset= with one "
                "value a row. offset=0 predicts for one unit of exposure."
            )
        return total + self._read(encoding.offset_column)
