"""How kernels are compiled, and the one line that announces it."""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from pm_selective.numerics.disk_cache import disk_cache

# Fused multiply-adds only: infinite bounds and the order of operations must survive.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def _compiled(function: Callable[..., Any], **options: object) -> Any:
    dispatcher = numba.njit(**_OPTIONS | options)(function)
    dispatcher._cache = disk_cache(function)  # where cache=True would put Numba's own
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


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        module = dispatcher.py_func.__module__ or ""
        if not self.announced and module.startswith(f"{__package__}."):
            self.announced = True
            when = (
                "This happens once after installing."
                if dispatcher.stats.cache_path
                else "To keep them for the next run, set NUMBA_CACHE_DIR to a writable folder."
            )
            print(
                f"pm_selective: compiling numerical kernels, which takes under a minute. {when}",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())
