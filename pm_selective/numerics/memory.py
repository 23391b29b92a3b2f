"""Refusing work that would not fit in memory, before any of it is taken."""

import os
import re
from contextlib import suppress
from pathlib import Path

# Less than this is not worth asking the system about.
_SMALL = 2**26
# The limit, the use and the statistics of a container, with the entry for reclaimable files.
_CONTAINERS = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    (
        "memory/memory.limit_in_bytes",
        "memory/memory.usage_in_bytes",
        "memory/memory.stat",
        "total_inactive_file",
    ),
)


def _number(path: str, key: str = "") -> float:
    """The number that follows ``key`` at the start of a line."""
    found = re.search(rf"^{key}\D*?(\d+)", Path(path).read_text("utf-8"), re.MULTILINE)
    if found is None:
        raise ValueError(key)
    return float(found[1])


def available() -> float:
    """The bytes that the machine, the container and the process's own limit leave."""
    limits = [float("inf")]
    unknown = suppress(OSError, ValueError, AttributeError, ImportError)
    try:
        free = _number("/proc/meminfo", "MemAvailable") + _number("/proc/meminfo", "SwapFree")
        limits.append(1024 * free)
    except (OSError, ValueError):
        with unknown:
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for *files, key in _CONTAINERS:
        limit, used, statistics = (f"/sys/fs/cgroup/{name}" for name in files)
        with unknown:
            limits.append(_number(limit) - _number(used) + _number(statistics, key))
    with unknown:
        import resource

        for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - 1024 * _number("/proc/self/status", key))
    return max(min(limits), 0.0)


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.0f} MB"


def require_memory(n_floats: float, what: str, cure: str) -> None:
    """Raise a `MemoryError` unless there is room for this many doubles."""
    needed = 8.0 * n_floats
    if needed > _SMALL and needed > (room := available()):
        raise MemoryError(
            f"{what} needs about {_size(needed)} of memory, and {_size(room)} is free. {cure}"
        )
