"""How the columns as given map to those of the design, by name and by position."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import is_default, plain, read_vector, refuse_repeated_names
from pm_selective.errors import quoted


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _finite(values: Any, argument: str, wanted: str) -> Array:
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.array([np.nan if pd.isna(v) else v for v in array.tolist()])
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold real numbers. Give {wanted}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} holds NaN or infinity. Give finite numbers, {wanted}.")
    return array


@dataclass(frozen=True, eq=False)
class Columns:
    """How the design's columns came from the user's.

    Attributes
    ----------
    given
        The names of the features as given, or of a formula's terms.
    expanded
        The names once categories have become indicators.
    source
        For each expanded column, its position among the given ones.
    kept
        The positions among the expanded columns of those that the design holds.
    """

    given: tuple[Hashable, ...]
    expanded: tuple[Hashable, ...]
    source: Indices
    kept: Indices

    @cached_property
    def _members(self) -> dict[Hashable, list[int]]:
        """The expanded columns that each name stands for."""
        members: dict[Hashable, list[int]] = {name: [] for name in self.given}
        for position, source in enumerate(self.source.tolist()):
            name = self.given[source]
            members[name].append(position)
            if str(self.expanded[position]).startswith(f"C({name})["):
                members[f"C({name})"] = members[name]
        return members | {name: [position] for position, name in enumerate(self.expanded)}

    def _is_name(self, name: Any) -> bool:
        return pd.api.types.is_hashable(name) and name in self._members

    def _refuse_unknown(self, names: list[Any], argument: str) -> None:
        if unknown := [name for name in names if not self._is_name(name)]:
            raise ValueError(
                f"{argument} names unknown columns: {quoted(unknown)}. The features are "
                f"{quoted(self.given)}."
            )

    def _as_names(self, columns: Any, argument: str, response: Hashable) -> list[Any]:
        single = isinstance(columns, str) or not isinstance(columns, Iterable)
        if single or (isinstance(columns, tuple) and self._is_name(columns)):
            columns = [columns]
        asked = [plain(name) for name in columns]
        if any(isinstance(name, bool) for name in asked) and not any(
            isinstance(name, bool) for name in self.given
        ):
            raise ValueError(
                f"{argument} holds True or False. Give the columns' names or positions, such as "
                "numpy.flatnonzero(mask)."
            )
        if response is not None and response in asked and not self._is_name(response):
            raise ValueError(f"{argument} names the response, {response!r}. Name features only.")
        integers = [name for name in asked if _is_integer(name)]
        places = {i for i in integers if not self._is_name(i) and 0 <= i < len(self.given)}
        if any(map(self._is_name, integers)):
            places = set()  # integers are all names or all positions, never some of each
        return [self.given[n] if _is_integer(n) and n in places else n for n in asked]

    def expanded_positions(self, name: Any, argument: str, response: Hashable) -> list[int]:
        """Return the positions of the expanded columns under one name, even those left out."""
        names = self._as_names([name], argument, response)
        self._refuse_unknown(names, argument)
        return self._members[names[0]]

    def wanted(self, keep: Any, weights: Any) -> list[int]:
        """Return the expanded columns that are kept, or forced in by a penalty weight of 0.

        What is wrong with either argument is said where it is used.
        """
        found: list[int] = []
        with suppress(ValueError):
            found += [] if keep is None else self.positions(keep, "keep").tolist()
        if isinstance(weights, Mapping):  # it may hold the labels of groups too
            weights = {name: value for name, value in weights.items() if self._is_name(name)}
        if weights is not None:
            with suppress(ValueError):
                found += np.flatnonzero(self.per_column(weights, "weights", 1.0) == 0).tolist()
        return found

    def positions(self, columns: Any, argument: str, response: Hashable = None) -> Indices:
        """Find named columns in the design, as `Design.positions` describes."""
        names = self._as_names(columns, argument, response)
        self._refuse_unknown(names, argument)
        place = np.full(len(self.expanded), -1, dtype=np.intp)
        place[self.kept] = np.arange(len(self.kept))
        found = [[j for j in place[self._members[name]].tolist() if j >= 0] for name in names]
        if gone := [name for name, places in zip(names, found, strict=True) if not places]:
            raise ValueError(
                f"{argument} names columns that were left out, as constant, as absorbed or as a "
                f"copy of another: {quoted(gone)}. Remove them from {argument}, or name the "
                "original."
            )
        positions = [j for places in found for j in places]
        refuse_repeated_names([self.expanded[self.kept[j]] for j in positions], argument)
        return np.array(positions, dtype=np.intp)

    def _by_name(self, values: Any, argument: str, default: float | None, inherit: bool) -> Array:
        names = [plain(name) for name, _ in values.items()]
        refuse_repeated_names(names, argument)
        self._refuse_unknown(names, argument)
        wanted = f"one number per name, for up to {len(self.expanded)} columns"
        entries = _finite([value for _, value in values.items()], argument, wanted)
        if entries.ndim != 1:
            raise ValueError(f"{argument} holds sequences. Give {wanted}.")
        result = np.full(len(self.expanded), np.nan if default is None else float(default))
        # Sources first, so that the value of one indicator overrides that of its source.
        for i in sorted(range(len(names)), key=lambda i: -len(self._members[names[i]])):
            members = self._members[names[i]]
            if len(members) > 1 and not inherit:
                raise ValueError(
                    f"{argument} has one value for {names[i]!r}, but noise must be independent. "
                    f"Give one for each of {quoted([self.expanded[j] for j in members])}."
                )
            result[members] = entries[i]
        if absent := [self.expanded[j] for j in self.kept[np.isnan(result[self.kept])]]:
            raise ValueError(
                f"{argument} has no value for {quoted(absent)}. Give one for each of the "
                f"{len(self.expanded)} columns."
            )
        return result[self.kept]

    def per_column(self, values: Any, argument: str, default: float | None) -> Array:
        """Return one number for each column of the design, as `Design.per_column` describes."""
        inherit = "draw" not in argument
        if not (isinstance(values, Mapping) or np.isscalar(values)):
            values, _, index = read_vector(values, argument)
            numbered = any(map(_is_integer, self.given))
            positional = index is None or (is_default(index) and not numbered)
            values = np.asarray(values) if positional else values.set_axis(index)
        if isinstance(values, Mapping | pd.Series):
            return self._by_name(values, argument, default, inherit)
        n_given, n_expanded = len(self.given), len(self.expanded)
        wanted = f"one per column of X as given, {n_given} in all"
        if n_expanded != n_given:
            each = f"one per column with each indicator counted, {n_expanded} in all"
            wanted = f"{wanted}, or {each}" if inherit else each
        if np.isscalar(values):
            raise ValueError(f"{argument} is a single value. Give {wanted}.")
        array = _finite(values, argument, wanted)
        if len(array) == n_expanded:
            return array[self.kept]
        if len(array) == n_given and inherit:
            return array[self.source[self.kept]]
        raise ValueError(f"{argument} has {len(array)} values. Give {wanted}.")
