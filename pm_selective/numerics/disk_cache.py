"""A disk cache for kernels that notices a change in any source that they are compiled from.

A compiled kernel holds copies of the kernels and constants that it uses, yet Numba checks only the
kernel's own file, and its cache survives an upgrade. So the cache's files are named by a digest of
that file and of all that it imports from this package, directly or not.
"""

import ast
import inspect
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from pathlib import Path

from pm_selective.numerics.intrinsics import CHANGED

_PACKAGE = Path(__file__).parents[1]


def _imported_paths(file: Path, source: bytes) -> Iterator[Path]:
    """What each import would be called, less its suffix, if it were a module beside the package."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (_PACKAGE.parent.joinpath(*each.name.split(".")) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = file.parents[node.level - 1] if node.level else _PACKAGE.parent
            module = start.joinpath(*(node.module or "").split("."))
            yield module
            yield from (module / each.name for each in node.names)


@cache
def _read(file: Path) -> tuple[bytes, frozenset[Path]]:
    """The hash of a file, and the files of this package that it imports."""
    source = file.read_bytes()
    imported = frozenset(
        candidate
        for path in _imported_paths(file, source)
        if path.is_relative_to(_PACKAGE)
        for candidate in (path.with_suffix(".py"), path / "__init__.py")
        if candidate.is_file()
    )
    return sha256(source).digest(), imported


@cache
def source_digest(*files: Path) -> str:
    """A digest of these files, and of every file of this package that their imports reach."""
    reached, waiting = set(files), list(files)
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting.extend(new)
    return sha256(b"".join(_read(file)[0] for file in sorted(reached))).hexdigest()


@cache
def _cache_class() -> type:
    from numba.core.caching import CompileResultCacheImpl, FunctionCache

    class NamedBySource(CompileResultCacheImpl):
        # In the name, not in the index: Numba writes a new index before it replaces the stale
        # code, and another process could load that code in between.
        def __init__(self, function: Callable[..., object]) -> None:
            self._digest = source_digest(Path(inspect.getfile(function)))
            super().__init__(function)

        def get_filename_base(self, fullname: str, abiflags: str) -> str:
            return super().get_filename_base(f"{fullname}-{self._digest[:16]}", abiflags)

    class KernelCache(FunctionCache):
        _impl_class = NamedBySource

    return KernelCache


def disk_cache(function: Callable[..., object]) -> object | None:
    """The kernel's cache; None without a source, a writable folder, or Numba's classes for it."""
    try:
        found = _cache_class()(function)
        # Numba must still go by our name, or it would load code from before an upgrade.
        digest = source_digest(Path(inspect.getfile(function)))
        return found if digest[:16] in found._impl.filename_base else None
    except (RuntimeError, OSError, *CHANGED):
        return None
