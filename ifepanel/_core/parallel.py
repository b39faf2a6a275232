"""The one parallel map, with its progress bar."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ifepanel._core.checks import check_flag, check_integer
from ifepanel._core.progress import progress_bar, showing

Task = TypeVar("Task")
Output = TypeVar("Output")

_WORTH_THREADS = 2e6


def check_parallel_options(n_jobs: int | None, progress: bool | None) -> None:
    """Check the two options whether or not the chosen method runs in parallel."""
    if n_jobs is not None and check_integer("n_jobs", n_jobs, -1024) == 0:
        raise ValueError("n_jobs cannot be 0; use 1, a number of workers, or -1.")
    if progress is not None:
        check_flag("progress", progress)


def parallel_map(
    function: Callable[[Task], Output],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
    sizes: Sequence[int] | None = None,
) -> list[Output]:
    """Apply a function to every task, in order, with one BLAS thread each.

    Tasks carry their own seeds or draws, and are cut without regard to ``n_jobs``,
    so the outputs do not depend on it. ``n_jobs=None`` follows
    ``joblib.parallel_config``. ``progress=None`` shows a bar once the run proves
    long; ``sizes`` counts each task's draws for that bar.
    """
    check_parallel_options(n_jobs, progress)
    counts = [1] * len(tasks) if sizes is None else sizes
    outputs = []
    with one_thread(), progress_bar(sum(counts), description, progress) as bar:
        try:
            workers = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # the multiprocessing backend returns only lists
            workers = Parallel(n_jobs=n_jobs)
        stream = workers(delayed(_on_one_thread)(function, task) for task in tasks)
        try:
            for output, count in zip(stream, counts, strict=True):
                outputs.append(output)
                bar.update(count)
        finally:
            _cancel(stream)
    return outputs


def _cancel(stream: Any) -> None:
    """Stop the workers now, rather than when the traceback is released."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*tasks.*", category=UserWarning)
        if hasattr(stream, "close"):
            stream.close()


def batches(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most ``size`` items."""
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


@cache
def _thread_pools() -> Any:
    # Finding the loaded libraries takes milliseconds, so do it once a process.
    return ThreadpoolController()


class _ThreadLimit:
    """The limit is the whole process's, so the last to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


_LIMIT = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    # Another thread may hold the lock at the moment of a fork.
    os.register_at_fork(
        after_in_child=lambda: setattr(_LIMIT, "_lock", threading.Lock())
    )


def one_thread() -> Any:
    """A context in which BLAS uses one thread."""
    return _LIMIT


def threads_for(n_floats: float) -> Any:
    """One BLAS thread for a small job: NumPy's and SciPy's pools slow each other."""
    return one_thread() if n_floats < _WORTH_THREADS else nullcontext()


def _on_one_thread(function: Callable[[Task], Output], task: Task) -> Output:
    with one_thread(), showing(False):
        return function(task)
