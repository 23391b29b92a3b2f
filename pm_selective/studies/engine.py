"""One function over many tasks: in this process, on this machine's cores, or on a Dask cluster.

Every task runs with one BLAS thread, wherever it runs, so that its rounding is the same.
"""

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from pm_selective._work import as_configured, without_threads
from pm_selective.errors import check_jobs, held_back, thread_filter

T = TypeVar("T")

# BLAS has one limit on its threads for the whole process, so the tasks that set it take turns.
_TURN = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread."""
    with _TURN, threadpool_limits(1):
        yield


class Attempt(NamedTuple, Generic[T]):
    """A value, or the reason why there is none; and what was warned of on the way."""

    value: T | None
    failure: str | None
    warnings: tuple[str, ...]


def attempt(function: Callable[..., T], *arguments: Any) -> Attempt[T]:
    """Call the function, and hold back the errors that one data set can cause."""
    value, failure = None, None
    with held_back() as caught, thread_filter("ignore", seen=caught), ExitStack() as filters:
        for category in (DeprecationWarning, FutureWarning, ImportWarning, ResourceWarning):
            filters.enter_context(thread_filter("ignore", category))  # they are not about the data
        try:
            value = function(*arguments)
        except (ValueError, ArithmeticError, RuntimeError) as error:
            failure = str(error) or type(error).__name__
    return Attempt(value, failure, tuple(dict.fromkeys(caught)))


def _configured(settings: Callable[[], Any], work: Callable[[Any], T], task: Any) -> T:
    with settings():
        return work(task)


def _limited(work: Callable[[Any], T], task: Any) -> T:
    with one_thread():
        return work(task)


def _on_worker(packed: bytes, task: bytes) -> Any:
    with without_threads():
        return _limited(pickle.loads(packed), pickle.loads(task))


@dataclass(frozen=True)
class Engine:
    """The place where tasks run: this process, ``n_jobs`` processes, or a Dask cluster."""

    n_jobs: int = 1
    client: Any = None

    def __post_init__(self) -> None:
        check_jobs(self.n_jobs)
        if self.client is None:
            return
        if not all(hasattr(self.client, name) for name in ("submit", "nthreads")):
            raise TypeError(
                f"client must be a distributed.Client, got {self.client!r:.60}. Install "
                "pm_selective[dask], and pass Client(cluster)."
            )
        if self.n_jobs != 1:
            raise ValueError("Pass n_jobs or client, not both: a cluster has its own workers.")

    @property
    def n_workers(self) -> int:
        """The number of tasks that run at once."""
        if self.client is not None:
            return max(len(self.client.nthreads()), 1)
        if self.n_jobs == 1:
            return 1
        from joblib import effective_n_jobs

        return effective_n_jobs(self.n_jobs)

    def chunk_size(self, count: int, most: int) -> int:
        """Return how many items to put in a task, so that each worker gets several tasks."""
        return max(1, min(most, count // (4 * self.n_workers)))

    def map(self, work: Callable[[Any], T], tasks: Iterable[Any]) -> Iterator[T]:
        """Yield the results in any order. Only a few tasks for each worker are read ahead."""
        work = partial(_configured, as_configured(), work)
        if self.client is not None:
            return self._on_cluster(work, iter(tasks))
        if self.n_workers == 1:
            return (_limited(work, task) for task in tasks)
        from joblib import Parallel, delayed, parallel_config

        with parallel_config("loky", inner_max_num_threads=1):
            parallel = Parallel(self.n_jobs, return_as="generator_unordered", batch_size=1)
        return parallel(delayed(_limited)(work, task) for task in tasks)

    def _on_cluster(self, work: Callable[[Any], T], tasks: Iterator[Any]) -> Iterator[T]:
        import cloudpickle
        from distributed import as_completed

        def submit(function: Callable[..., Any], *arguments: Any) -> Any:
            with thread_filter("ignore", UserWarning):  # Dask warns of a large graph
                return self.client.submit(function, *arguments, pure=False)

        # A task and not scattered data: the scheduler can restore it if its workers are lost.
        packed = submit(bytes, cloudpickle.dumps(work))
        finished, running = as_completed(loop=self.client.loop), set[Any]()
        try:
            while True:
                for task in islice(tasks, max(2 * self.n_workers - len(running), 0)):
                    future = submit(_on_worker, packed, pickle.dumps(task))
                    running.add(future)
                    finished.add(future)
                if not running:
                    return
                future = next(finished)
                running.remove(future)
                yield future.result()
        finally:
            self.client.cancel([*running, packed])
