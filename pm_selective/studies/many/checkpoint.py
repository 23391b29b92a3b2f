"""A folder of finished batches, from which a run that was killed resumes. Nothing is pickled."""

import hashlib
import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pm_selective.data.containers import plain
from pm_selective.errors import quoted, warn
from pm_selective.studies.many.batch import Batch

_FORMAT = 1
_MANIFEST = "checkpoint.json"
# Its checkpoints resume. It took an estimated sigma for known, so those tables are done again.
_FIRST_RELEASE = "0.1.0"
_RELEASES = (_FIRST_RELEASE, "0.2.0")


def _feed(digest: Any, value: Any) -> None:
    """Add the value's content, which does not depend on its layout in memory."""
    parts: Iterable[Any]
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, pd.DataFrame):
        parts = value.items()
    elif isinstance(value, pd.Series):
        parts = (value.index.tolist(), value.array)
    elif isinstance(value, pd.Categorical):
        parts = (value.categories.tolist(), value.codes)
    elif isinstance(value, pd.api.extensions.ExtensionArray | np.ma.MaskedArray):
        parts = value.tolist()
    elif isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "biuf":
        digest.update(f"<{len(value)}>".encode() + value.astype("<f8").tobytes())
        return
    elif isinstance(value, Mapping):
        parts = value.items()
    elif is_dataclass(value):
        parts = (type(value).__name__, *(getattr(value, each.name) for each in fields(value)))
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes):
        parts = value.T if isinstance(value, np.ndarray) else value
    else:
        digest.update(f"{plain(value)!r},".encode())
        return
    digest.update(b"(")
    for part in parts:
        _feed(digest, part)
    digest.update(b")")


def fingerprint(value: Any) -> str:
    """Hash data or a setting. An iterator is read one item at a time."""
    digest = hashlib.sha256()
    _feed(digest, value)
    return digest.hexdigest()


def _write(path: Path, content: bytes) -> None:
    """Write the file so that it appears whole or not at all."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class Checkpoint:
    """A manifest that says what is being computed, and one file for each finished batch."""

    def __init__(self, folder: Any) -> None:
        if not isinstance(folder, str | os.PathLike) or Path(folder).expanduser().is_file():
            raise ValueError(f"checkpoint must be the path of a folder, got {folder!r:.80}.")
        self._folder = Path(folder).expanduser()

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {str(self._folder)!r} {reason}. Choose another folder, or delete "
            "this one to start anew."
        )

    def _batch_files(self) -> list[Path]:
        return sorted(self._folder.glob("batch-*.npz"))

    def _set_aside(self) -> None:
        """Move the first release's batches out of the run, and keep them."""
        files, aside = self._batch_files(), self._folder / _FIRST_RELEASE
        if not files:
            return
        warn(
            f"The checkpoint is of release {_FIRST_RELEASE}, whose intervals did not allow for an "
            "estimated sigma. Its responses are done again, with the same seed. The old results "
            f"are kept in {str(aside)!r}."
        )
        aside.mkdir(exist_ok=True)
        for path in files:
            path.replace(aside / path.name)

    def claim(
        self, fingerprints: dict[str, str], seed: int, *, any_seed: bool, estimates_sigma: bool
    ) -> int:
        """Begin this run, or check that it is the one begun. Returns the run's seed."""
        from pm_selective import __version__

        path = self._folder / _MANIFEST
        versions = {"format": _FORMAT, "version": __version__}
        if not path.exists():
            if self._batch_files():
                raise self._refuse(f"has results but no {_MANIFEST}")
            self._folder.mkdir(parents=True, exist_ok=True)
            manifest = versions | {"random_seed": seed, "fingerprints": fingerprints}
            _write(path, json.dumps(manifest, indent=1).encode())
            return seed
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != _FORMAT or stored["version"] not in (__version__, *_RELEASES):
                raise self._refuse(f"was written by another version, {stored['version']}")
            earlier, earlier_seed = dict(stored["fingerprints"]), int(stored["random_seed"])
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise self._refuse(f"has a damaged {_MANIFEST}") from None
        other = [name for name, value in fingerprints.items() if earlier.get(name) != value]
        if not any_seed and earlier_seed != seed:
            other.append("random_seed")
        if other:
            raise self._refuse(f"is of other data or settings: it differs in {quoted(other)}")
        if stored["version"] == _FIRST_RELEASE:
            # In this order, so that a run that is killed in between leaves no old batch behind.
            if estimates_sigma:
                self._set_aside()
            _write(path, json.dumps(stored | versions, indent=1).encode())
        return earlier_seed

    def save(self, batch: Batch) -> None:
        """Keep a finished batch."""
        notes = json.dumps([batch.start, batch.failures, batch.warnings])
        content = io.BytesIO()
        np.savez(
            content, sizes=batch.sizes, features=batch.features, values=batch.values, notes=notes
        )
        name = f"batch-{batch.span.start:09d}-{batch.span.stop:09d}.npz"
        _write(self._folder / name, content.getvalue())

    def load(self) -> list[Batch]:
        """The finished batches, in order and without overlap."""
        batches: list[Batch] = []
        for path in self._batch_files():
            try:
                with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
                    start, failures, warnings = json.loads(stored["notes"].item())
                    arrays = stored["sizes"], stored["features"], stored["values"]
            except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
                warn(f"{path.name} of the checkpoint is damaged. Its responses are done again.")
                path.unlink()
                continue
            if not batches or start >= batches[-1].span.stop:
                batches.append(Batch(start, *arrays, failures, warnings))
        return batches
