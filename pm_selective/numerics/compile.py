"""How kernels are compiled."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pm_selective.numerics.disk_cache import disk_cache
from pm_selective.numerics.first_use import watch_compiling
from pm_selective.numerics.intrinsics import CHANGED

# Fused multiply-adds only: infinite bounds and the order of operations must survive.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# No kernel is passed as a C callback.
_OPTIONS["no_cfunc_wrapper"] = True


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


with suppress(*CHANGED):
    watch_compiling()
