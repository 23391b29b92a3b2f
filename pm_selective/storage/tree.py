"""A selection as records that JSON can hold, plus numeric arrays; and back.

Each array, and each instance of a class in `schema.CLASSES`, is one record, stored once however
often it is used. A record refers only to earlier ones, and the last is the selection's. Within a
record, None, booleans, integers, finite floats, text and lists stand for themselves; any other
value is ``{tag: parts}``, with a tag of `FORMS`, "scalar" or "record".
"""

import dataclasses
import datetime as dt
import inspect
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

from pm_selective.data.containers import familiar
from pm_selective.data.rows import RowLabels
from pm_selective.events.record import Call, Record, Unavailable
from pm_selective.families import FAMILIES
from pm_selective.families.base import Family
from pm_selective.numerics.sparse_columns import SparseColumns
from pm_selective.storage import schema
from pm_selective.storage.schema import Records

_LONGEST_REPR = 200


class Form(NamedTuple):
    """How to take a value of exactly this type apart, and to ``build(*parts)`` it again."""

    kind: type
    parts: Callable[[Any], Any]
    build: Callable[..., Any]


def _zone(moment: dt.datetime) -> dt.tzinfo | None:
    """Convert a zone of pytz or dateutil to the named zone, or else to its offset then."""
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


def _index(entries: Any, name: Any) -> pd.Index:
    return pd.Index(entries, name=name, tupleize_cols=False)


def _plain_index(index: pd.Index) -> Any:
    """Convert the index to one of the types that `FORMS` lists."""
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
    "index": Form(pd.Index, lambda index: (_entries(index), index.name), _index),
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


class Unstorable(TypeError):
    """The error for a value that has no stored form. It holds the value and its field's name."""


class Unknown(LookupError):
    """The error for a type or a field that this release does not have. It holds the name."""


def _as_numbers(array: np.ndarray) -> np.ndarray | None:
    """Convert the array without loss to a type that netCDF has, or return None if there is none."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind in "iu" or (kind == "f" and size in (4, 8)):
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if kind in "bmM" or (kind == "f" and size == 2):
        return array.astype({"b": np.int8, "f": np.float32}.get(kind, np.int64))
    return None


def _stored_fields(kind: Any) -> list[str]:
    """Return the arguments of this class that a file holds. A file may give it no others."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    unstored = {each.name for each in fields if not each.metadata.get("stored", True)}
    return [name for name in inspect.signature(kind).parameters if name not in unstored]


class _Encoder:
    def __init__(self) -> None:
        self.records: Records = []
        self.arrays: dict[str, np.ndarray] = {}
        # The objects are held on to, so that no id is used a second time.
        self._seen: dict[int, tuple[int, Any]] = {}

    def value(self, value: Any, field: str) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if (
            isinstance(value, Family)
            and not dataclasses.fields(value)
            and value in FAMILIES.values()
        ):
            return value.name
        if kind is list:
            return [self.value(item, field) for item in value]
        if kind in TAGS:
            parts = FORMS[TAGS[kind]].parts(value)
            return {TAGS[kind]: [self.value(part, field) for part in parts]}
        if isinstance(value, np.generic):
            return {"scalar": [value.dtype.str, *self._items(np.asarray(value), field)]}
        if id(value) not in self._seen:
            is_array = kind in (np.ndarray, np.memmap)
            self.records.append((self._array if is_array else self._instance)(value, field))
            self._seen[id(value)] = len(self.records) - 1, value
        return {"record": self._seen[id(value)][0]}

    def _items(self, array: np.ndarray, field: str) -> list[Any]:
        numbers = _as_numbers(array)
        if numbers is None and array.dtype.kind not in "OSU" and array.dtype.char not in "FD":
            raise Unstorable(array, field)
        return self.value((array if numbers is None else numbers).ravel().tolist(), field)

    def _array(self, array: np.ndarray, field: str) -> dict[str, Any]:
        if array.dtype.kind == "T":  # text of variable width, whose type has no short name
            array = array.astype(object)
        # The layout decides the order of sums, and so the last digits of every result.
        by_column = array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1])
        record = {
            "type": "array",
            "dtype": array.dtype.str,
            "shape": list(array.shape),
            "order": "F" if by_column else "C",
            "writeable": array.flags.writeable,
        }
        numbers = _as_numbers(array)
        if numbers is None or array.size <= 1:  # netCDF reads a length of 0 as unlimited
            return record | {"items": self._items(array, field)}
        name = f"{field}_{len(self.records)}"
        self.arrays[name] = numbers
        return record | {"variable": name}

    def _instance(self, value: Any, field: str) -> dict[str, Any]:
        tag = schema.tag_of(type(value))
        if tag is None:
            raise Unstorable(value, field)
        fields = {name: getattr(value, name) for name in _stored_fields(type(value))}
        if isinstance(value, Call):
            fields["arguments"] = {key: self._argument(v) for key, v in value.arguments.items()}
        stored = {schema.STORED_AS.get(tag, {}).get(name, name): v for name, v in fields.items()}
        return {"type": tag, "fields": {name: self.value(v, name) for name, v in stored.items()}}

    def _argument(self, value: Any) -> Any:
        """Return the argument if all of it can be stored, and else an `Unavailable`."""
        if isinstance(value, Mapping):
            value = dict(value)
        value = familiar(value, "An argument")
        try:
            _Encoder().value(value, "argument")
        except (Unstorable, RecursionError):
            return Unavailable(repr(value)[:_LONGEST_REPR])
        return value


def encode(selection: Record) -> tuple[Records, dict[str, np.ndarray]]:
    """Return the records and the arrays that they name, or raise `Unstorable`."""
    encoder = _Encoder()
    encoder.value(selection, "outcome")
    return encoder.records, encoder.arrays


def _from_items(items: list[Any], dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "O":
        return np.fromiter(items, dtype=object, count=len(items))
    return np.array(items, dtype=np.int64 if dtype.kind in "mM" else dtype).astype(dtype)


def _value(node: Any, built: list[Any]) -> Any:
    if isinstance(node, list):
        return [_value(item, built) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, parts),) = node.items()
    if tag == "record":
        return built[parts]
    if tag == "scalar":
        return _from_items(_value(parts[1:], built), np.dtype(parts[0]))[0]
    if tag not in FORMS:
        raise Unknown(tag)
    return FORMS[tag].build(*_value(parts, built))


def _array(record: dict[str, Any], arrays: Mapping[str, np.ndarray], built: list[Any]) -> Any:
    dtype = np.dtype(record["dtype"])
    if "variable" in record:
        values = arrays[record["variable"]]
    else:
        values = _from_items(_value(record["items"], built), dtype)
    array = np.array(values.reshape(record["shape"]), dtype=dtype, order=record["order"])
    array.flags.writeable = record["writeable"]
    return array


def _instance(record: dict[str, Any], built: list[Any]) -> Any:
    if record["type"] not in schema.CLASSES:
        raise Unknown(record["type"])
    kind = schema.class_of(record["type"])
    renamed = {old: new for new, old in schema.STORED_AS.get(record["type"], {}).items()}
    fields = {renamed.get(name, name): node for name, node in record["fields"].items()}
    # A field that is passed over could change what the selection means.
    if unknown := fields.keys() - _stored_fields(kind):
        raise Unknown(f"{record['type']}.{min(unknown)}")
    return kind(**{name: _value(node, built) for name, node in fields.items()})


def decode(records: Records, arrays: Mapping[str, np.ndarray]) -> Record:
    """Rebuild the selection, or raise `Unknown`. Fields that a record lacks take their defaults."""
    built: list[Any] = []
    for record in records:
        is_array = record["type"] == "array"
        built.append(_array(record, arrays, built) if is_array else _instance(record, built))
    if not isinstance(built[-1], Record):
        raise TypeError("its last record is not a selection")
    return built[-1]
