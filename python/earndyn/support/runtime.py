"""Threads, progress bars, executors and Ctrl-C."""

import contextvars
import itertools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from earndyn import _core
from earndyn._version import __version__
from earndyn.support.blas import openmp_threads, serial_blas, with_this_threads_limit
from earndyn.support.errors import EarndynError, require_whole
from earndyn.support.quota import cpu_quota

Item = TypeVar("Item")
Returned = TypeVar("Returned")
_SECONDS_BETWEEN_LOOKS = 0.25
_HELD_A_WORKER = 4
_OPERATIONS_IN_A_BLINK = 3e9


_known_quota = cache(cpu_quota)


def thread_count(threads: int | None) -> int:
    """Return the threads to use: by default OMP_NUM_THREADS, or the cores within any CPU quota."""
    if threads is not None:
        return require_whole("threads", threads, 1, 4096)
    quota = None if os.environ.get("OMP_NUM_THREADS") else _known_quota()
    return min(openmp_threads(), quota or sys.maxsize)


_bar_lock = threading.Lock()


@contextmanager
def progress_bar(
    label: str, total: int, wanted: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Show a progress bar within the block, and yield the function `advance(steps)`.

    By default the bar shows on a terminal only. Only one bar shows at a time.
    """
    if wanted is None:
        wanted = sys.stderr is not None and sys.stderr.isatty()
    if not wanted or not _bar_lock.acquire(blocking=False):
        yield lambda steps: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    try:
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda steps: bar.advance(task, steps)
    finally:
        _bar_lock.release()


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool of threads that does not wait for running tasks after Ctrl-C or an error."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


def map_on_threads(
    work: Callable[[Item], Returned], items: Sequence[Item], threads: int
) -> list[Returned]:
    """Return `work(item)` for each item in order, computed on this many threads.

    Each task has the caller's context variables and the caller's limit on BLAS.
    """
    if threads <= 1:
        return list(map(work, items))
    work = with_this_threads_limit(work)
    with thread_pool(threads) as pool:
        tasks = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
        return [task.result() for task in tasks]


def is_dask(executor: Any) -> bool:
    """Return whether the executor is a Dask client, without importing Dask."""
    return hasattr(executor, "scatter")


def executor_width(executor: Any) -> int:
    """Return how many tasks an executor can run at once just now, or raise an error if unusable."""
    if not hasattr(executor, "submit"):
        raise EarndynError(
            f"executor= cannot be of type {type(executor).__name__}. Pass a "
            "dask.distributed.Client or a concurrent.futures executor."
        )
    if is_dask(executor):
        if getattr(executor, "status", None) in ("closed", "closing"):
            raise EarndynError(
                "The Dask client has been closed. Use the panel within its `with` block, or read "
                "it again without executor=."
            )
        return max(sum(executor.nthreads().values()), 1)
    # The standard library's pools say it only privately, and others follow them or do as MPI's.
    widths = (
        getattr(executor, name, None) for name in ("_max_workers", "max_workers", "num_workers")
    )
    return next((width for width in widths if isinstance(width, int)), os.cpu_count() or 1)


def map_in_order(
    function: Callable[[Item], Returned], items: Iterable[Item], executor: Any
) -> Iterator[Returned]:
    """Yield `function(item)` for each item in order, computed on the executor.

    Each worker has a task and the next, also while one task lags or workers join, and only a few
    finished results are held in memory.
    """
    options = {"pure": False} if is_dask(executor) else {}
    waiting = iter(items)
    pending: deque[Any] = deque()
    changed = threading.Event()
    width, asked_at = executor_width(executor), time.monotonic()
    try:
        while True:
            if time.monotonic() - asked_at > _SECONDS_BETWEEN_LOOKS:
                width, asked_at = executor_width(executor), time.monotonic()
            changed.clear()
            running = sum(not future.done() for future in pending)
            room = min(2 * width - running, _HELD_A_WORKER * width - len(pending))
            for item in itertools.islice(waiting, max(room, 0)):
                pending.append(executor.submit(_call, function, _Sealed(item), **options))
                pending[-1].add_done_callback(lambda _: changed.set())
            if not pending:
                return
            if pending[0].done():
                yield pending.popleft().result()
            else:
                changed.wait(_SECONDS_BETWEEN_LOOKS)
    finally:
        for future in pending:
            future.cancel()


def interruptible(operations: float, work: Callable[..., Returned], *arguments: Any) -> Returned:
    """Return `work(*arguments)`, in a way that Ctrl-C can interrupt if it takes many operations.

    BLAS and LAPACK never look for Ctrl-C. So a long call runs on a thread, which is left to finish
    alone if the user stops waiting. `operations` is a rough count of floating-point operations.
    """
    if operations < _OPERATIONS_IN_A_BLINK or threading.current_thread() != threading.main_thread():
        return work(*arguments)
    future: Future[Returned] = Future()
    work = with_this_threads_limit(work)

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    while not wait([future], _SECONDS_BETWEEN_LOOKS).done:
        pass
    return future.result()


class _Sealed:
    """A wrapper that keeps Dask from searching a task's argument for keys and futures."""

    def __init__(self, item: Any) -> None:
        """Wrap a task's argument so that Dask passes it on unexamined."""
        self.item = item


def _call(function: Callable[[Any], Returned], sealed: _Sealed) -> Returned:
    """Apply the function to a wrapped item on a worker, with BLAS held to one thread."""
    with serial_blas():
        return function(sealed.item)


class DropsCaches:
    """A base class that pickles without cached properties, which may hold objects of the core."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the cached properties."""
        from functools import cached_property

        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


def build_line() -> str:
    """Return one line that gives the version, CPU tier, thread count and any lack of OpenMP."""
    threads = thread_count(None)
    openmp = "" if _core.has_openmp() else ", built without OpenMP"
    return (
        f"earndyn {__version__} (CPU tier {_core.tier}, {threads} "
        f"thread{'s' if threads > 1 else ''}{openmp})"
    )
