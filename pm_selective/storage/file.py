"""The netCDF file: the records as JSON in the variable "records", and one variable an array.

A seal follows the netCDF data: a checksum of their bytes. It is checked first, since HDF5 can loop
for ever on a damaged file. Tools that rewrite the file drop the seal, and keep the checksum of the
variables, which is an attribute.
"""

import hashlib
import io
import json
import numbers
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

import pm_selective
from pm_selective.data.design import Design
from pm_selective.errors import quoted, warn
from pm_selective.events.record import Record
from pm_selective.storage import schema, tree

FORMAT = "pm_selective selection"

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SEAL = b"\nsha256 of the above: "
_SEAL_SIZE = len(_SEAL) + 64
_UPGRADE = "Upgrade it with `pip install --upgrade pm_selective`."


def checksum(arrays: Mapping[str, np.ndarray]) -> str:
    """Hash the variables' names, shapes and values, alike on any machine and in any layout."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = np.ascontiguousarray(arrays[name], dtype=arrays[name].dtype.newbyteorder("<"))
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.data)
    return digest.hexdigest()


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, such as 'selection.nc', got {path!r:.60}.")
    return Path(path).expanduser()


def _as_netcdf(record: Record) -> memoryview:
    try:
        records, arrays = tree.encode(record)
    except tree.Unstorable as failure:
        value, field = failure.args
        raise TypeError(
            f"The selection cannot be saved: among its {field} is {value!r:.80}, of type "
            f"{type(value).__name__}, which cannot be stored without pickle. Use text, numbers, "
            "dates or tuples of those, and select again with the same random_seed. Nothing was "
            "written."
        ) from None
    arrays["records"] = np.frombuffer(json.dumps(records, allow_nan=False).encode(), np.uint8)
    dataset = xr.Dataset(
        {
            name: ([f"axis{axis}_of_{size}" for axis, size in enumerate(array.shape)], array)
            for name, array in arrays.items()
        },
        attrs={
            "format": FORMAT,
            "format_version": schema.VERSION,
            "written_by": f"pm_selective {pm_selective.__version__}",
            "sha256": checksum(arrays),
        },
    )
    # In memory, since HDF5 does not recover from a write that fails, as on a full disk.
    buffer = io.BytesIO()
    encoding = {name: {"_FillValue": None} for name in arrays}
    dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    return buffer.getbuffer()


def _warn_of_code(record: Record) -> None:
    encoding = record.data.encoding if isinstance(record.data, Design) else None
    if encoding is not None and (code := encoding.unstorable):
        warn(
            f"A file holds no code, so after load, transform and predict will lack the formula's "
            f"terms {quoted(code)}. All else will work. To keep them, make such terms columns of X "
            "beforehand, or use pickle."
        )


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """Write beside the destination, and move there only once all is on the disk."""
    destination = _checked_path(path).resolve()  # through a link, which so stays one
    if destination.is_dir():
        raise IsADirectoryError(f"path {str(path)!r} is a folder. Add a name such as selection.nc.")
    if not destination.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of path {str(path)!r} does not exist. Create it, or save elsewhere."
        )
    content = _as_netcdf(record)
    _warn_of_code(record)
    temporary = destination.with_name(f".selection-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            if destination.exists():
                shutil.copymode(destination, temporary)
            file.write(content)
            file.write(_SEAL + hashlib.sha256(content).hexdigest().encode())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, destination)
    except PermissionError as error:
        raise PermissionError(
            f"path {str(path)!r} cannot be written: the file or its folder is read-only, or "
            "another program holds it open. Make it writable, or save under another name."
        ) from error
    finally:
        if temporary.exists():
            temporary.chmod(0o600)  # Windows does not remove a read-only file
            temporary.unlink()


def _damaged(path: Path, cause: object) -> ValueError:
    return ValueError(
        f"{str(path)!r} is truncated or corrupt ({cause}), so it cannot be loaded. Restore it from "
        "a copy, or select again on the same data with the same random_seed."
    )


def _foreign(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{str(path)!r} is not a pm_selective selection: {cause}. Pass a file that "
        "Selection.save wrote."
    )


def _seal_holds(file: BinaryIO) -> bool | None:
    """Tell whether the file's bytes match its seal, or return None if it has none."""
    start = file.seek(max(file.seek(0, os.SEEK_END) - _SEAL_SIZE, 0))
    before, found, seal = file.read().partition(_SEAL)
    if not found:
        return None
    digest, size = hashlib.sha256(), start + len(before)
    file.seek(0)
    while block := file.read(min(size - file.tell(), 2**20)):
        digest.update(block)
    return seal == digest.hexdigest().encode()


def _unreadable_here(path: Path, cause: Exception) -> RuntimeError:
    return RuntimeError(
        f"{str(path)!r} cannot be read with the libraries that are installed "
        f"({type(cause).__name__}: {cause}). Nothing points to damage, so keep the file. Run "
        "`pip install --upgrade pm_selective xarray h5netcdf h5py`."
    )


def _variables(file: BinaryIO) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with xr.open_dataset(file, engine="h5netcdf", decode_cf=False, phony_dims="access") as dataset:
        ours = str(dataset.attrs.get("format")) == FORMAT
        names = list(dataset.variables) if ours else []
        return dict(dataset.attrs), {name: dataset[name].to_numpy() for name in names}


def _libraries_work() -> bool:
    """Whether a file that is known to be good can be read."""
    buffer = io.BytesIO()
    try:
        xr.Dataset({"a": ("axis", [0])}, attrs={"format": FORMAT}).to_netcdf(
            buffer, engine="h5netcdf"
        )
        return "a" in _variables(io.BytesIO(buffer.getvalue()))[1]
    except Exception:
        return False


def _contents(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray], bool]:
    """Read the attributes and, if the file is ours, the variables; and say if it is sealed."""
    # An open file, not its name: xarray would cache the handle, and take a URL for a server's.
    with open(path, "rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
        if not _HDF5_SIGNATURE.startswith(start):
            raise _foreign(path, "it is not a netCDF-4 file")
        if start != _HDF5_SIGNATURE:
            raise _damaged(path, f"it has {len(start)} bytes")
        if (sealed := _seal_holds(file)) is False:
            raise _damaged(path, "its bytes do not match its checksum")
        file.seek(0)
        try:
            return (*_variables(file), bool(sealed))
        except MemoryError:
            raise
        except Exception as error:  # h5py reports damage under many types
            if sealed or isinstance(error, ImportError) or not _libraries_work():
                raise _unreadable_here(path, error) from error
            raise _damaged(path, error) from error


def read(path: str | os.PathLike[str]) -> Record:
    """The record in a file of this or any earlier format version."""
    path = _checked_path(path)
    attributes, arrays, sealed = _contents(path)
    if str(attributes.get("format")) != FORMAT:
        raise _foreign(path, "it is a netCDF or HDF5 file of something else")
    version = attributes.get("format_version")
    if not isinstance(version, numbers.Integral) or int(version) < 1:
        raise _damaged(path, f"its format version is {version!r}")
    newer = f"{str(path)!r} is from a newer release of pm_selective"
    if int(version) > schema.VERSION:
        raise ValueError(
            f"{newer}: it has format version {version}, and this release reads up to "
            f"{schema.VERSION}. {_UPGRADE}"
        )
    try:
        if checksum(arrays) != attributes.get("sha256"):
            raise ValueError("its contents do not match its checksum")
        records = json.loads(arrays["records"].tobytes())
        return tree.decode(schema.migrate(records, int(version)), arrays)
    except tree.Unknown as error:
        raise ValueError(
            f"{newer}: it holds {error.args[0]!r}, which this release does not know. {_UPGRADE}"
        ) from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise (_unreadable_here if sealed else _damaged)(path, error) from error
