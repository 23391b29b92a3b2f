"""How kernels are compiled and cached. Numba's private names are used here alone.

A compiled kernel holds copies of the kernels and constants that it uses, yet Numba checks only the
kernel's own file, and its cache survives an upgrade. So the cache's files are named by a digest of
that file and of all that it imports from this package, directly or not.

Where a private name has moved, kernels still run: without the cache, or without the code that is
written directly for LLVM.
"""

import ast
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic
from numpy.typing import NDArray

# Fused multiply-adds only: infinite bounds and the order of operations must survive.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# No kernel is passed as a C callback.
_OPTIONS["no_cfunc_wrapper"] = True

_PACKAGE = Path(__file__).parents[1]

CHANGED = (AttributeError, ImportError, KeyError, NotImplementedError, TypeError)
"""These errors show that a lower-level interface of Numba or llvmlite has changed."""


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a kernel for ``NUMBA_DISABLE_JIT=1``, so that overflow and division by 0 are quiet."""

    @wraps(function)
    def call(*arguments: object) -> object:
        with np.errstate(all="ignore"):
            return function(*(np.float64(a) if type(a) is float else a for a in arguments))

    return call


def _compiled(function: Callable[..., Any], **options: object) -> Any:
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    if (cache := _disk_cache(function)) is not None:
        dispatcher._cache = cache  # where cache=True would put Numba's own
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile the function on first use, cache it on disk, and release the GIL while it runs."""
    return _compiled(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a kernel that is pasted into its callers, so that their loops can be vectorized."""
    return _compiled(function, forceinline=True)


def summing(function: Callable[..., Any]) -> Any:
    """Compile an inlined kernel whose sums may be reordered, which lets them vectorize."""
    return _compiled(function, forceinline=True, fastmath={"contract", "reassoc"})


def plain(values: Any) -> NDArray[np.float64]:
    """Return a writable C-ordered float64 array. Any other type would compile a kernel again."""
    return np.require(values, np.float64, ["C", "W"])


def _imported_paths(file: Path, source: bytes) -> Iterator[Path]:
    """Yield the path, less its suffix, that each import would have beside the package."""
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


def _disk_cache(function: Callable[..., object]) -> object | None:
    """Return the kernel's cache, or None if its source, a writable folder or a class is missing."""
    try:
        found = _cache_class()(function)
        # Numba must still go by our name, or it would load code from before an upgrade.
        digest = source_digest(Path(inspect.getfile(function)))
        return found if digest[:16] in found._impl.filename_base else None
    except (RuntimeError, OSError, *CHANGED):
        return None


def _announce() -> None:
    """Say that kernels are being compiled, unless some process has said so for these sources."""
    note = "To keep them for the next run, set NUMBA_CACHE_DIR to a writable folder."
    cache: Any = _disk_cache(_announce)
    if cache is not None:
        sources = sorted(Path(__file__).parent.rglob("*.py"))
        digest = sha256(b"".join(file.read_bytes() for file in sources)).hexdigest()
        try:
            Path(cache.cache_path, f"announced-{digest[:16]}").touch(exist_ok=False)
            note = "They are kept: each method waits once, on its first use."
        except FileExistsError:
            return
        except OSError:
            pass
    message = f"pm_selective: compiling numerical kernels, which takes under a minute. {note}"
    print(message, file=sys.stderr, flush=True)


class _FirstCompilation(event.Listener):
    """Numba calls this whenever it compiles. The first of our kernels brings the notice."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        with suppress(*CHANGED):
            module = compilation.data["dispatcher"].py_func.__module__ or ""
            if not self.announced and module.startswith(f"{__package__}."):
                self.announced = True
                _announce()

    def on_end(self, compilation: Any) -> None:
        """Do nothing. Numba requires this method."""


def can_generate(codegen: Callable[..., Any], context: Any, signature: Any) -> bool:
    """Try the code generator on a scratch function, as a failure leaves half its code behind."""
    try:
        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = ir.Function(context.create_module("trial"), kind, "trial")
        values = [ir.Constant(context.get_value_type(each), None) for each in signature.args]
        codegen(context, ir.IRBuilder(function.append_basic_block()), signature, values)
    except CHANGED:
        return False
    return True


def faster_than(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Decorate as ``numba.extending.intrinsic`` does, but call ``plain`` where that code fails."""

    def decorate(define: Callable[..., Any]) -> Any:
        @wraps(define)
        def guarded(*types: Any) -> Any:
            if (defined := define(*types)) is None:
                return None

            def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
                if can_generate(defined[1], context, signature):
                    return defined[1](context, builder, signature, arguments)
                return context.compile_internal(builder, plain, signature, arguments)

            return defined[0], codegen

        return plain if numba.config.DISABLE_JIT else intrinsic(guarded)

    return decorate


event.register("numba:compile", _FirstCompilation())
