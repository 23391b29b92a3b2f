"""Values of other libraries' types, each as a list of simpler parts. The tags are in files."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

from pm_selective.data.rows import RowLabels
from pm_selective.numerics.sparse_columns import SparseColumns


class Form(NamedTuple):
    """How to take a value of exactly this type apart, and to ``build(*parts)`` it again."""

    kind: type
    parts: Callable[[Any], Any]
    build: Callable[..., Any]


def _zone(moment: dt.datetime) -> dt.tzinfo | None:
    """A zone of pytz or dateutil becomes the named zone, or else its offset at that moment."""
    zone, offset = moment.tzinfo, moment.utcoffset()
    if offset is None or type(zone) is dt.timezone:
        return zone
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return ZoneInfo(name) if name else dt.timezone(offset)


def _clock(value: dt.datetime | dt.time) -> tuple[int, ...]:
    return value.hour, value.minute, value.second, value.microsecond


def _timestamp(instant: np.datetime64, zone: dt.tzinfo | None) -> pd.Timestamp:
    moment = pd.Timestamp(instant)
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def _entries(values: pd.Series | pd.Index) -> Any:
    return values.array if isinstance(values.dtype, pd.CategoricalDtype) else values.to_numpy()


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    return _entries(index), index.name


def _index(entries: Any, name: Any) -> pd.Index:
    return pd.Index(entries, name=name, tupleize_cols=False)


def _plain_index(index: pd.Index) -> Any:
    """An index of a type that has a form here."""
    known = type(index) in (pd.Index, pd.RangeIndex, pd.MultiIndex)
    return index if known else pd.Index(index.to_numpy(dtype=object), object, name=index.name)


def _frame_parts(frame: pd.DataFrame) -> tuple[Any, ...]:
    columns = [_entries(column) for _, column in frame.items()]
    return columns, _plain_index(frame.index), _plain_index(frame.columns)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


def _sparse_parts(matrix: SparseColumns) -> tuple[Any, ...]:
    entries = matrix.entries
    return (entries.data, entries.indices, entries.indptr), matrix.constant, matrix.means


def _sparse_columns(entries: Any, constant: np.ndarray, means: np.ndarray) -> SparseColumns:
    stored = sparse.csc_array(entries, (len(constant), len(means)))
    stored.check_format()  # compiled code trusts the indices
    return SparseColumns(stored, constant, means)


FORMS = {
    "tuple": Form(tuple, list, lambda *items: items),
    "set": Form(set, list, lambda *items: set(items)),
    "frozenset": Form(frozenset, list, lambda *items: frozenset(items)),
    "dict": Form(dict, lambda value: map(list, value.items()), lambda *pairs: dict(pairs)),
    "range": Form(range, lambda value: (value.start, value.stop, value.step), range),
    "float": Form(float, lambda value: [repr(value)], float),
    "complex": Form(complex, lambda value: (value.real, value.imag), complex),
    "bytes": Form(bytes, lambda value: [value.hex()], bytes.fromhex),
    "decimal": Form(Decimal, lambda value: [str(value)], Decimal),
    "fraction": Form(Fraction, Fraction.as_integer_ratio, Fraction),
    "date": Form(dt.date, lambda value: [value.isoformat()], dt.date.fromisoformat),
    "time": Form(dt.time, lambda value: (*_clock(value), value.tzinfo), dt.time),
    "datetime": Form(
        dt.datetime,
        lambda value: (
            value.fold,
            value.year,
            value.month,
            value.day,
            *_clock(value),
            _zone(value),
        ),
        lambda fold, *parts: dt.datetime(*parts).replace(fold=fold),
    ),
    "timedelta": Form(
        dt.timedelta, lambda value: (value.days, value.seconds, value.microseconds), dt.timedelta
    ),
    "utc_offset": Form(dt.timezone, lambda value: [value.utcoffset(None)], dt.timezone),
    "zone": Form(ZoneInfo, lambda value: [value.key], ZoneInfo),
    "na": Form(type(pd.NA), lambda _: (), lambda: pd.NA),
    "nat": Form(type(pd.NaT), lambda _: (), lambda: pd.NaT),
    "timestamp": Form(pd.Timestamp, lambda value: (value.asm8, _zone(value)), _timestamp),
    "duration": Form(pd.Timedelta, lambda value: [value.asm8], pd.Timedelta),
    "period": Form(
        pd.Period,
        lambda value: (value.ordinal, value.freqstr),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    "interval": Form(
        pd.Interval, lambda value: (value.left, value.right, value.closed), pd.Interval
    ),
    "categorical": Form(
        pd.Categorical,
        lambda value: (value.codes, _plain_index(value.categories), value.ordered),
        pd.Categorical.from_codes,
    ),
    "sparse_columns": Form(SparseColumns, _sparse_parts, _sparse_columns),
    "index": Form(pd.Index, _index_parts, _index),
    "range_index": Form(
        pd.RangeIndex,
        lambda index: (range(index.start, index.stop, index.step), index.name),
        pd.RangeIndex.from_range,
    ),
    "multi_index": Form(pd.MultiIndex, lambda index: [RowLabels.of(index)], RowLabels.to_pandas),
    "series": Form(
        pd.Series,
        lambda series: (_entries(series), _plain_index(series.index), series.name),
        lambda entries, index, name: pd.Series(entries, index=index, name=name),
    ),
    "frame": Form(pd.DataFrame, _frame_parts, _frame),
}
TAGS = {form.kind: tag for tag, form in FORMS.items()}
