"""How a user's selector is called, in the user's own container and units, and its result read."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from types import MethodType
from typing import Any

import numpy as np
import pandas as pd

from pm_selective import seeds
from pm_selective._typing import Array, Indices
from pm_selective._work import as_configured
from pm_selective.adapters.sklearn.checks import classifies
from pm_selective.adapters.sklearn.columns import (
    GivenColumns,
    WithColumns,
    chosen_columns,
    encodes_columns,
    in_design,
)
from pm_selective.adapters.sklearn.estimators import (
    RepeatableFit,
    flat_steps,
    fresh_clone,
    is_estimator,
    require_unfitted,
    seeded_clone,
    support,
)
from pm_selective.adapters.sklearn.row_arguments import Passed, named, passed
from pm_selective.data.containers import container_of, plain, read_table
from pm_selective.data.design import Design
from pm_selective.data.row_arguments import ROW_ARGUMENTS
from pm_selective.data.scaling import ROUNDING
from pm_selective.errors import UnsupportedError, quoted, thread_filter
from pm_selective.rules._core.context import Context
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.selectors.base import Selector
from pm_selective.selectors.built import Built, among_given

_RESULT = "The selector's result"
_AS_GIVEN = (
    "With keep or absorb a selector gets what those leave of the columns, so it cannot encode the "
    "columns as given, or build others from them."
)
_CURE = "Return the names of columns, their positions, or a mask of True and False."


class Runner:
    """A selector with its seeds and its features, which are the same in every run.

    ``given`` is the ``X`` and ``y`` that were passed.
    """

    def __init__(self, selector: Any, randomized: RandomizedData, given: tuple[Any, Any]) -> None:
        self._context = context = randomized.context
        design, rows = context.design, randomized.rows
        self._is_partial = bool(design.keep) or design.absorbed is not None
        if self._is_partial and (encodes_columns(selector) or isinstance(selector, WithColumns)):
            raise UnsupportedError(f"{_AS_GIVEN} Use a formula for the coding, or leave them out.")
        if encodes_columns(selector):
            selector = WithColumns(selector, GivenColumns.of(design, *given))
        self.selector, self._is_split = selector, rows is not None
        self._rows = np.arange(design.n) if rows is None else rows
        if isinstance(selector, WithColumns) and selector.ranks is not None:
            self._rows = self._rows[np.argsort(selector.ranks[self._rows], kind="stable")]
        self._index = row_index(design, self._rows)

        response = design.observed
        if rows is None and randomized.drawn is not None:
            response = response + randomized.drawn.values / design.likelihood.unit
        self._response = design.family.without_offset(response, design.offset)[0][self._rows]
        self._baseline = context.baseline if rows is None else context.baseline.on(rows)

        if isinstance(selector, WithColumns):
            self._X, selector = selector.columns.on(self._rows), selector.estimator
        else:
            self._values = (
                self._left(design.frame(context.columns).to_numpy()[self._rows])
                if self._is_partial
                else given_values(design, self._rows, context.columns, given)
            )
            self._X = features_for(design, self._rows, context.columns, self._values)
        rng = context.streams.rng(seeds.SELECTOR_SEEDS)
        if is_estimator(selector):
            selector = seeded_clone(selector, rng)
        elif isinstance(selector, Selector) and selector.random_seed is None:
            selector = replace(selector, random_seed=int(rng.integers(2**63)))
        self._per_row, routed, self._unrouted = self._passed(
            selector, row_arguments(design, self._rows)
        )
        self._seeded, self._configured = selector, as_configured()
        self._fit = RepeatableFit(selector, int(rng.integers(2**31)), routed=routed)
        self.fitted: Any = None
        self.observed: Hashable = None

    def _passed(self, selector: Any, offered: dict[str, Array]) -> Passed:
        if not is_estimator(selector):
            return Passed(named(selector, offered))
        if isinstance(self.selector, WithColumns) and self.selector.weighted is not None:
            return Passed(dict.fromkeys(self.selector.weighted, offered["sample_weight"]))
        return passed(selector, offered)

    def _left(self, values: Array) -> Array:
        """Return the seen rows of columns, less their fit on the kept ones and any effects."""
        baseline, unit = self._baseline, self._baseline.likelihood.unit[:, None]
        return baseline.residuals(baseline.likelihood.centred(values * unit)[0]) / unit

    def _call(self, change: Array | None) -> Any:
        """Return what a function returns, or the fitted estimator. Each run gets its own copies."""
        design, response = self._context.design, self._response
        response = response.copy() if change is None else response + change / design.likelihood.unit
        if self._is_partial and design.likelihood.is_quadratic:
            response = self._left(response[:, None])[:, 0]
        y = response_for(design, response, self._index)
        if not is_estimator(self._seeded):
            return self._seeded(deepcopy(self._X), y, **deepcopy(self._per_row))
        if (fitted := self._fitted_to_labels(response)) is not None:
            return fitted
        try:
            return self._fit(self._X, y, **self._per_row)
        except (TypeError, ValueError) as error:
            if self._unrouted is not None and change is None:  # some parts cannot be routed to
                self._per_row, self._unrouted, self._fit.routed = self._unrouted, None, False
                return self._call(None)
            if response.ndim == 1:
                raise
            raise UnsupportedError(
                f"The {type(self._seeded).__name__} could not be fitted to survival times, which "
                'it gets as the fields "event" and "time" of y. Use pms.lasso(family="cox"), or '
                f"a selector for survival, such as scikit-survival's. It said: {error}"
            ) from error

    def _fitted_to_labels(self, response: Array) -> Any:
        """Fit a classifier to the user's own labels, on which its weights and scores may depend.

        The result is None if it should get 0 and 1, as when its settings suit only those.
        """
        design, said = self._context.design, list[str]()
        labels = design.failure, design.success
        if design.failure is None or labels == (0, 1) or not classifies(self._seeded):
            return None
        y = response_for(design, response, self._index, np.array(labels))
        with suppress(TypeError, ValueError):
            with thread_filter("ignore", seen=said):
                fitted = self._fit(self._X, y, **self._per_row)
            if not any(np.isnan(getattr(step, "best_score_", 0)) for step in flat_steps(fitted)):
                return self._fit(self._X, y, **self._per_row) if said else fitted
        return None

    def read(self, result: Any) -> Indices | Built:
        """Return ascending positions among the context's columns, or the built columns."""
        context = self._context
        if isinstance(self.selector, WithColumns):
            return self._chosen(result, self._X)
        if is_estimator(self._seeded):
            return np.flatnonzero(support(result, len(context.columns)))
        if hasattr(type(result), "columns"):
            return Built.read(result, len(self._rows), self._index, context.design.intercept)
        return np.unique(read_positions(result, context)).astype(np.intp)

    def _chosen(self, fitted: Any, X: Any) -> Built:
        spread = float(np.std(self._response))
        return chosen_columns(fitted, X, self._X, self.selector.columns.names, spread)

    def outcome(self, change: Array) -> Hashable:
        """Run the selector on the response plus ``change``, as a `line_search.Outcome` does."""
        # Warnings would be about data that nobody has.
        with self._configured(), thread_filter("ignore"):
            return _key(self.read(self._call(change)))

    def first(self) -> tuple[Indices, Built]:
        """Run the selector once. Return the positions that it picks, and the columns it adds."""
        context, rows = self._context, self._rows
        design, nothing = context.design, Built((), np.empty((context.design.n, 0)))
        if len(context.columns) == 0:
            return context.columns, nothing
        result = self._call(None)
        picked = self.read(result)
        self.fitted, self.observed = result, _key(picked)
        if not isinstance(picked, Built):
            return picked, nothing
        if isinstance(self.selector, WithColumns):
            given = self.selector.columns
            found, built = in_design(
                picked, design, given, rows, lambda: self._chosen(result, given.data)
            )
            selected = np.searchsorted(context.columns, found)
            outside = [design.names[j] for j in np.setdiff1d(found, context.columns)]
        else:
            names = tuple(design.names[j] for j in context.columns)
            (selected, built), outside = among_given(picked, Built(names, self._values + 0.0)), []
            if built.names and self._is_partial:
                raise UnsupportedError(f"{_AS_GIVEN} Return names, or leave them out.")
            if built.names and self._is_split:
                cure = "Use randomization=pms.ResponseNoise(0.8), under which it sees every row"
                if not design.likelihood.is_quadratic:
                    cure = "Add the candidates to X beforehand, and return their names"
                raise ValueError(
                    f"The selector built the columns {quoted(built.names)} on the rows that it "
                    f"saw, so the held-out rows lack them. {cure}."
                )
        if context.earlier is not None and (outside or built.names):
            raise ValueError(
                f"The selector uses {quoted([*outside, *built.names])}, which after= had not "
                "selected. Leave after= out, and make its rule a step of the selector."
            )
        return selected, built


def _key(picked: Indices | Built) -> Hashable:
    """Return a key that is equal for equal results."""
    return picked.key if isinstance(picked, Built) else picked.tobytes()


def checked_selector(selector: Any, rule: str) -> Any:
    """Check the selector. Clone a scikit-learn object, so that later changes cannot reach it."""
    if isinstance(selector, type):
        raise TypeError(f"selector is a class. Pass an instance, such as {selector.__name__}().")
    if isinstance(selector, WithColumns):
        return selector
    if is_estimator(selector):
        return fresh_clone(selector)
    if not callable(selector):
        raise TypeError(
            "selector must be a callable (X, y) -> columns, or a scikit-learn selector or "
            f"estimator; got {type(selector).__name__}. It comes first: {rule}(selector, X, y)."
        )
    if isinstance(selector, MethodType):
        require_unfitted(selector)
    return selector


def selector_name(selector: Any) -> str:
    """Return a short description that is the same in every process."""
    if isinstance(selector, Selector):
        return repr(selector)
    selector = selector.estimator if isinstance(selector, WithColumns) else selector
    return str(getattr(selector, "__name__", type(selector).__name__))


def _entries(result: Any, names: list[Any]) -> list[Any]:
    """Turn a selector's result into a flat list of plain values."""
    if isinstance(result, tuple) and len(result) == 1 and isinstance(result[0], np.ndarray):
        result = result[0]  # from numpy.nonzero
    if result is None or isinstance(result, Mapping) or len(getattr(result, "shape", ())) > 1:
        shape = f" of shape {result.shape}" if hasattr(result, "shape") else ""
        what = "None" if result is None else f"a {type(result).__name__}{shape}"
        raise TypeError(f"The selector returned {what}. {_CURE}")
    if container_of(result) == "xarray" and result.ndim == 1 and result.dtype.kind == "b":
        result = result.to_series()
    if isinstance(result, pd.Series) and result.dtype.kind == "b":
        if len(result) == len(names) and set(result.index) == set(names):
            result = result.loc[names]
        elif len(result) == len(names) and not result.index.equals(pd.RangeIndex(len(names))):
            raise ValueError(
                f"The selector returned a mask whose labels, {quoted(result.index, 4)}, are not "
                "the columns that it was given. Label it by those, or return a plain array."
            )
    elif container_of(result) in ("xarray", "pyarrow") or isinstance(result, np.ndarray):
        result = np.asarray(result).tolist()
    is_one = isinstance(result, str) or not isinstance(result, Iterable)
    is_name = (
        isinstance(result, tuple) and pd.api.types.is_hashable(result) and result in set(names)
    )
    return [plain(entry) for entry in ([result] if is_one or is_name else result)]


def read_positions(result: Any, context: Context) -> Any:
    """Turn the names, positions or mask from a function into positions among its columns."""
    names, size = [context.design.names[j] for j in context.columns], len(context.columns)
    entries = _entries(result, names)
    if not entries:
        return []
    flags = [isinstance(entry, bool) for entry in entries]
    if all(flags):
        if len(entries) != size:
            raise ValueError(
                f"The selector returned a mask of length {len(entries)} for the {size} columns "
                "that it was given. Return one True or False for each."
            )
        return np.flatnonzero(entries)
    if any(flags) or not all(map(pd.api.types.is_hashable, entries)):
        raise TypeError(f"The selector returned {entries!r:.60}. {_CURE}")
    if all(isinstance(entry, numbers.Integral) for entry in entries):
        labelled = context.design.container in ("pandas", "xarray")
        return _from_integers(entries, names, labelled, isinstance(result, pd.Index))
    if any(isinstance(entry, float) for entry in entries) and float not in map(type, names):
        raise TypeError(f"The selector returned floating-point numbers, {entries!r:.60}. {_CURE}")
    chosen = context.design.positions(list(dict.fromkeys(entries)), _RESULT)
    chosen = np.setdiff1d(chosen, context.design.kept)
    if len(others := np.setdiff1d(chosen, context.columns)):
        listed = quoted([context.design.names[j] for j in others])
        raise ValueError(f"{_RESULT} names columns that after= had left out: {listed}.")
    return np.searchsorted(context.columns, chosen)


def _from_integers(entries: list[int], names: list[Any], labelled: bool, is_index: bool) -> Any:
    """Read integers as positions, unless the columns had these integers as their labels."""
    size = len(names)
    if len(entries) == size and set(entries) <= {0, 1} and len(set(entries)) < size:
        raise ValueError(
            "The selector returned a 0 or a 1 for each column, which would be read as positions. "
            "For a mask, return True and False."
        )
    outside = [entry for entry in entries if not 0 <= entry < size]
    places = {name: position for position, name in enumerate(names)} if labelled else {}
    if all(entry in places for entry in entries):
        by_name = [places[entry] for entry in entries]
        if not (is_index or outside or set(by_name) == set(entries)):
            raise ValueError(
                f"The selector returned {quoted(entries)}, and these are other columns as names "
                "than as positions. Return a mask, or an index such as X.columns[positions]."
            )
        return by_name
    if outside:
        raise ValueError(
            f"The selector returned positions out of range: {quoted(outside)}. It was given "
            f"{size} columns, so positions run from 0 to {size - 1}."
        )
    return entries


def given_values(design: Design, rows: Indices, columns: Indices, given: tuple[Any, Any]) -> Array:
    """Return the features exactly as given where possible, since unscaling leaves rounding."""
    X, y = given[::-1] if isinstance(given[0], str) else given
    values = np.empty((len(rows), len(columns)))
    derived = np.ones(len(columns), dtype=bool)
    if not isinstance(X, Design):
        table = read_table(X, y)
        data, as_given = table.data, design._in_use(np.arange(design.n_given))[rows]
        is_array = isinstance(data, np.ndarray)
        kinds = [data.dtype.kind] * data.shape[1] if is_array else [d.kind for d in data.dtypes]
        places = {name: j for j, name in enumerate(table.names) if kinds[j] in "biuf"}
        sources = np.array([places.get(design.names[j], -1) for j in columns])
        derived = sources < 0
        block = np.ix_(as_given, sources[~derived])
        values[:, ~derived] = data[block] if is_array else data.iloc[as_given, sources[~derived]]
    rebuilt = design.frame(columns[derived]).to_numpy()[rows]
    is_zero = np.abs(rebuilt) <= 4 * ROUNDING * np.abs(design.center[columns[derived]])
    values[:, derived] = np.where(is_zero, 0.0, rebuilt)
    return values


def features_for(design: Design, rows: Indices, columns: Indices, values: Array) -> Any:
    """Put the `given_values` of these rows and columns into the user's container."""
    names, container = [design.names[j] for j in columns], design.container
    if container == "pandas":
        labels = pd.Index(names, tupleize_cols=False)
        return pd.DataFrame(values, index=row_index(design, rows), columns=labels)
    if container == "polars":
        import polars as pl

        return pl.DataFrame(values, schema=list(map(str, names)), orient="row")
    if container == "pyarrow":
        import pyarrow as pa

        return pa.table(list(values.T.copy()), names=list(map(str, names)))
    if container == "xarray":
        import xarray as xr

        coords = {"feature": pd.Index(names, tupleize_cols=False)}
        return xr.DataArray(values, coords, ("row", "feature"))
    if container == "sparse":
        from scipy import sparse

        return sparse.csr_array(values)
    return values


def row_index(design: Design, rows: Indices) -> pd.Index | None:
    """Return the labels of these rows, if the user's container is pandas."""
    return design.frame(rows[:0]).index[rows] if design.container == "pandas" else None


def response_for(
    design: Design, response: Array, index: pd.Index | None, labels: np.ndarray | None = None
) -> Any:
    """Put the response of the rows with this `row_index` into the user's container."""
    response = design.family.decode(response)
    response = response if labels is None else labels[response.astype(np.intp)]
    if response.dtype.names:  # no other container holds a structured array
        return response
    name, container = design.response_name, design.container
    if container == "pandas":
        return pd.Series(response, index=index, name=name)
    if container == "polars":
        import polars as pl

        return pl.Series("" if name is None else str(name), response)
    if container == "pyarrow":
        import pyarrow as pa

        return pa.array(response)
    if container == "xarray":
        import xarray as xr

        return xr.DataArray(response, dims="row")
    return response


def row_arguments(design: Design, rows: Indices) -> dict[str, np.ndarray]:
    """Return the weights, offset, trials and clusters of these rows, by their arguments' names."""
    weights = design.weights
    if weights is not None and design.trials is not None:
        weights = weights / design.trials
    offset = design.family.without_offset(design.response, design.offset)[1]
    every = zip(ROW_ARGUMENTS, (weights, offset, design.trials, design.clusters), strict=True)
    return {name: values[rows] for name, values in every if values is not None}
