"""How kernels are compiled."""

import ast
import gc
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

# Fused multiply-adds only: infinite bounds and the order of operations must survive.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# No kernel is passed as a C callback.
_OPTIONS["no_cfunc_wrapper"] = True

_PACKAGE = Path(__file__).parents[1]

CHANGED = (AttributeError, ImportError, KeyError, NotImplementedError, TypeError)
"""How a change in the lower-level interfaces of Numba or llvmlite shows."""


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """For ``NUMBA_DISABLE_JIT=1``. As when compiled, overflow and division by 0 do not raise."""
    if function.__globals__.get("math") is math:
        quiet = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
        function.__globals__["math"] = SimpleNamespace(**vars(math) | quiet)

    @wraps(function)
    def call(*arguments: object) -> object:
        with np.errstate(all="ignore"):
            return function(*(np.float64(a) if type(a) is float else a for a in arguments))

    return call


def _compiled(function: Callable[..., Any], **options: object) -> Any:
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    if (cache := disk_cache(function)) is not None:
        dispatcher._cache = cache  # where cache=True would put Numba's own
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and release the GIL."""
    return _compiled(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A kernel that is pasted into its callers, so that their loops can be vectorized."""
    return _compiled(function, forceinline=True)


def summing(function: Callable[..., Any]) -> Any:
    """An inlined kernel whose sums may be reordered, which lets them vectorize."""
    return _compiled(function, forceinline=True, fastmath={"contract", "reassoc"})


def plain(values: Any) -> NDArray[np.float64]:
    """A writable C-ordered float64 array. Any other type would compile a kernel once more."""
    return np.require(values, np.float64, ["C", "W"])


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


def _announce() -> None:
    """Unless a file in the cache says that some process has, for these sources."""
    note = "To keep them for the next run, set NUMBA_CACHE_DIR to a writable folder."
    cache: Any = disk_cache(_announce)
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


def _is_ours(compilation: Any) -> bool:
    with suppress(*CHANGED):
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        return bool(module.startswith(f"{__package__}."))
    return False


def watch_compiling() -> None:
    """Have Numba tell us when it starts on one of our kernels."""
    from numba.core import event

    class Watcher(event.Listener):
        """Numba compiles under one lock. Collecting its many objects adds a sixth to the wait."""

        announced, depth, was_collecting = False, 0, False

        def on_start(self, compilation: Any) -> None:
            if not _is_ours(compilation):
                return
            if not self.announced:
                self.announced = True
                with suppress(*CHANGED):
                    _announce()
            if self.depth == 0:
                self.was_collecting = gc.isenabled()
                gc.disable()
            self.depth += 1

        def on_end(self, compilation: Any) -> None:
            """Numba calls this after a failure too."""
            if _is_ours(compilation):
                self.depth -= 1
                if self.depth == 0 and self.was_collecting:
                    gc.enable()

    event.register("numba:compile", Watcher())


def can_generate(codegen: Callable[..., Any], context: Any, signature: Any) -> bool:
    """Try it on a scratch function, as a failure would leave half its code behind."""
    try:
        from llvmlite import ir

        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        function = ir.Function(context.create_module("trial"), kind, "trial")
        values = [ir.Constant(context.get_value_type(each), None) for each in signature.args]
        codegen(context, ir.IRBuilder(function.append_basic_block()), signature, values)
    except CHANGED:
        return False
    return True


def faster_than(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """As ``numba.extending.intrinsic``. Where its code cannot be generated, ``plain`` is called."""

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


with suppress(*CHANGED):
    watch_compiling()
