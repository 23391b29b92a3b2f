"""Long loops: threads, and a progress bar that appears only when there is a wait."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

T = TypeVar("T")

_IS_ALONE = ContextVar("is_alone", default=False)
_PATIENCE = 1.0  # seconds before a bar appears
_WORTH_THREADS = 0.004  # seconds an item; below it the threads would wait on the interpreter


class _Bar(threading.Timer):
    """A progress bar that appears after a wait. A timer draws it, as one item may take long."""

    def __init__(self, description: str, total: int | None) -> None:
        super().__init__(_PATIENCE, self._show)
        self.daemon = True
        self.description, self.total, self.done = description, total, 0

    def advance(self) -> None:
        self.done += 1

    def _show(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        # What the user prints to a file or a pipe has to stay there.
        with Progress(
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=_is_terminal(sys.stdout),
        ) as progress:
            task = progress.add_task(self.description, total=self.total, completed=self.done)
            while not self.finished.wait(0.1):
                progress.update(task, completed=self.done, refresh=True)


def _is_terminal(stream: object) -> bool:
    return bool(getattr(stream, "isatty", bool)())


def _in_notebook() -> bool:
    """Whether this is a notebook that can show a bar. Without ipywidgets, rich only warns."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") and find_spec("ipywidgets") is not None


@contextmanager
def interruptible() -> Iterator[None]:
    """Unwrap the SystemError in which Ctrl-C reaches Python from a kernel that returns arrays."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


@contextmanager
def watched(description: str, total: int | None, enabled: bool) -> Iterator[Callable[[], None]]:
    """Show a progress bar, on a terminal or in a notebook, once the work has taken a second.

    The context gives the function that counts one step.
    """
    with interruptible():
        if not (enabled and (_is_terminal(sys.stderr) or _in_notebook())):
            yield lambda: None
            return
        bar = _Bar(description, total)
        bar.start()
        try:
            yield bar.advance
        finally:
            bar.cancel()
            bar.join()


def track(
    items: Iterable[T], total: int | None, description: str, enabled: bool = True
) -> Iterator[T]:
    """Yield the items of a `watched` loop."""
    with watched(description, total, enabled) as advance:
        for item in items:
            yield item
            advance()


@contextmanager
def without_threads() -> Iterator[None]:
    """Keep `in_threads` to the calling thread, for a task that is itself one of many."""
    token = _IS_ALONE.set(True)
    try:
        yield
    finally:
        _IS_ALONE.reset(token)


def _with_settings(settings: dict[str, Any] | None) -> AbstractContextManager[Any]:
    if settings is None:
        return nullcontext()
    from sklearn import config_context

    return config_context(**settings)  # type: ignore[no-any-return]


def as_configured() -> Callable[[], AbstractContextManager[Any]]:
    """Return a way to restore scikit-learn's present settings: later, or in another process."""
    library = sys.modules.get("sklearn")
    return partial(_with_settings, None if library is None else library.get_config())


def _thread_count() -> int:
    """Return ``NUMBA_NUM_THREADS``, which joblib sets in its workers, or the number of cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("NUMBA_NUM_THREADS") or min(cores or 1, 16))


def in_threads(function: Callable[[int], T], count: int) -> Iterator[T]:
    """Yield ``function(0), ..., function(count - 1)``, in threads if the first call was slow.

    The threads live only for this loop, so forking is safe; an interrupt drops what has not begun.
    """
    if count == 0:
        return
    start = time.monotonic()
    first = function(0)
    slow = time.monotonic() - start > _WORTH_THREADS
    yield first
    if not slow or _IS_ALONE.get() or _thread_count() == 1:
        yield from map(function, range(1, count))
        return
    pool = ThreadPoolExecutor(_thread_count())
    try:
        yield from pool.map(function, range(1, count))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
