"""How kernels are compiled, and the one line that announces it."""

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

# Fused multiply-adds only: infinite bounds and the order of operations must survive.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and release the GIL."""
    return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A kernel that is pasted into its callers, so that their loops can be vectorized."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def summing(function: Callable[..., Any]) -> Any:
    """An inlined kernel whose sums may be reordered, which lets them vectorize."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(forceinline=True, **options)(function)


def plain(values: Any) -> NDArray[np.float64]:
    """A writable C-ordered float64 array. Any other type would compile a kernel once more."""
    return np.require(values, np.float64, ["C", "W"])


class _Announcer(event.Listener):
    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.startswith(f"{__package__}."):
            self.announced = True
            print(
                "pm_selective: compiling numerical kernels. This happens once after installing, "
                "and takes under a minute.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: Any) -> None:
        """Nothing to add."""


event.register("numba:compile", _Announcer())
