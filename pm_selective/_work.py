"""Long loops: threads, and a progress bar that appears only when there is a wait."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_PATIENCE = 1.0  # seconds before a bar appears
_WORTH_THREADS = 0.004  # seconds an item; below it the threads would wait on the interpreter


def track(
    items: Iterable[T], total: int | None, description: str, enabled: bool = True
) -> Iterator[T]:
    """Yield the items, with a bar on a terminal or in a notebook once a second has passed."""
    iterator, start = iter(items), time.monotonic()
    watched = enabled and ("ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)())
    for done, item in enumerate(iterator, 1):
        yield item
        if watched and time.monotonic() - start > _PATIENCE:
            from rich.console import Console
            from rich.progress import Progress

            with Progress(console=Console(stderr=True), transient=True) as progress:
                task = progress.add_task(description, total=total, completed=done)
                for item in iterator:
                    yield item
                    progress.advance(task)


def _thread_count() -> int:
    """``NUMBA_NUM_THREADS``, which joblib also sets in its workers, or else the cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("NUMBA_NUM_THREADS") or min(cores or 1, 16))


def in_threads(function: Callable[[int], T], count: int) -> Iterator[T]:
    """``function(0), ..., function(count - 1)``, in threads if the first call was slow.

    The threads live only for this loop, so forking is safe; an interrupt drops what has not begun.
    """
    if count == 0:
        return
    start = time.monotonic()
    first = function(0)
    slow = time.monotonic() - start > _WORTH_THREADS
    yield first
    if not slow or _thread_count() == 1:
        yield from map(function, range(1, count))
        return
    pool = ThreadPoolExecutor(_thread_count())
    try:
        yield from pool.map(function, range(1, count))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
