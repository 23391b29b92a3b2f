"""A selection as records that JSON can hold, plus numeric arrays; and back.

Each array, and each instance of a class in `schema.CLASSES`, is one record, stored once however
often it is used. A record refers only to earlier ones, and the last is the selection's. Within a
record, None, booleans, integers, finite floats, text and lists stand for themselves; any other
value is ``{tag: parts}``, with a tag of `values.FORMS`, "scalar" or "record".
"""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pm_selective.data.containers import familiar
from pm_selective.events.record import Call, Record
from pm_selective.families import FAMILIES
from pm_selective.families.base import Family
from pm_selective.storage import schema
from pm_selective.storage.schema import Records
from pm_selective.storage.unavailable import Unavailable
from pm_selective.storage.values import FORMS, TAGS

_LONGEST_REPR = 200


class Unstorable(TypeError):
    """Holds a value that has no stored form, and the field that it was found in."""


class Unknown(LookupError):
    """Holds the name of a type or a field that this release does not have."""


def _as_numbers(array: np.ndarray) -> np.ndarray | None:
    """The array in a type that netCDF has, without loss; None if there is none."""
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind in "iu" or (kind == "f" and size in (4, 8)):
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if kind in "bmM" or (kind == "f" and size == 2):
        return array.astype({"b": np.int8, "f": np.float32}.get(kind, np.int64))
    return None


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
        if dataclasses.is_dataclass(value):
            names = [
                each.name
                for each in dataclasses.fields(value)
                if each.init and each.metadata.get("stored", True)
            ]
        else:
            names = value._fields
        fields = {name: getattr(value, name) for name in names}
        if isinstance(value, Call):
            fields["arguments"] = {key: self._argument(v) for key, v in value.arguments.items()}
        stored = {schema.STORED_AS.get(tag, {}).get(name, name): v for name, v in fields.items()}
        return {"type": tag, "fields": {name: self.value(v, name) for name, v in stored.items()}}

    def _argument(self, value: Any) -> Any:
        """The argument if all of it can be stored, and else a marker."""
        if isinstance(value, Mapping):
            value = dict(value)
        value = familiar(value, "An argument")
        try:
            _Encoder().value(value, "argument")
        except (Unstorable, RecursionError):
            return Unavailable(repr(value)[:_LONGEST_REPR])
        return value


def encode(selection: Record) -> tuple[Records, dict[str, np.ndarray]]:
    """The records, and the arrays that they name. Raises `Unstorable`."""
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
    if unknown := fields.keys() - inspect.signature(kind).parameters.keys():
        raise Unknown(f"{record['type']}.{min(unknown)}")
    return kind(**{name: _value(node, built) for name, node in fields.items()})


def decode(records: Records, arrays: Mapping[str, np.ndarray]) -> Record:
    """The selection again. Fields that a record lacks take their defaults. Raises `Unknown`."""
    built: list[Any] = []
    for record in records:
        is_array = record["type"] == "array"
        built.append(_array(record, arrays, built) if is_array else _instance(record, built))
    if not isinstance(built[-1], Record):
        raise TypeError("its last record is not a selection")
    return built[-1]
