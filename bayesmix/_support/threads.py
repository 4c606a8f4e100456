"""Threads for kernels that release the GIL, without nesting pools or competing with BLAS's own threads."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any, TypeVar

from bayesmix._support.checks import whole

T = TypeVar("T")
_thread = threading.local()


@cache
def cores() -> int:
    """The cores that this process may use, within any container's quota and the limits in the environment.

    joblib could count them, but importing it takes as long as a small search.
    """
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT"))
    limits = [*(int(limit) for limit in asked if limit.isdecimal()), _quota(Path("/sys/fs/cgroup"))]
    return min([usable, *(limit for limit in limits if limit > 0)])


def _quota(groups: Path) -> int:
    """In cores, from Linux's control groups of version 2 or 1. It is not positive if there is none."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError, ZeroDivisionError):
            time, period = (int(word) for name in names for word in (groups / name).read_bytes().split())
            return math.ceil(time / period)
    return 0


def pooled() -> bool:
    """Whether this thread is one of a pool's, whose work must not spread to more threads."""
    return getattr(_thread, "pooled", False)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  The kernels call SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialBlas:
    """The limit holds for the whole process, so of fits that overlap, the first sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = _blas().limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_serial_blas = _SerialBlas()


def serial_blas() -> AbstractContextManager[None]:
    """The kernels' matrix products are too small to share out, and one thread keeps their sums in one order."""
    return nullcontext() if pooled() else _serial_blas


def _workers(n_jobs: int | None) -> int:
    return cores() if n_jobs is None or n_jobs == -1 else whole("n_jobs", n_jobs)


def may_spread() -> bool:
    """Whether this thread can share out its work: not on a single core, nor inside a pool."""
    return cores() > 1 and not pooled()


def usable_threads(n_jobs: int | None) -> int:
    workers = _workers(n_jobs)  # A bad number is refused on any machine.
    return workers if may_spread() else 1


@contextmanager
def pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    with serial_blas(), ThreadPoolExecutor(workers, initializer=setattr, initargs=(_thread, "pooled", True)) as threads:
        try:
            yield threads
        finally:
            threads.shutdown(cancel_futures=True)


def in_threads(function: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None = None) -> Iterator[T]:
    """`map` in order, with only a few results waiting at a time. Inside another pool it runs in place."""
    items, workers = list(items), _workers(n_jobs)
    if len(items) < 2 or not may_spread():
        yield from map(function, items)
        return
    with pool(workers) as threads:
        waiting: deque[Future[T]] = deque()
        for item in items:
            waiting.append(threads.submit(function, item))
            if len(waiting) > 4 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def back_end_chosen() -> bool:
    """Whether the user has sent jobs elsewhere with `joblib.parallel_config`."""
    if "joblib" not in sys.modules:
        return False
    from joblib import parallel

    return not isinstance(parallel.get_active_backend(prefer="threads")[0], parallel.ThreadingBackend)


def in_jobs(function: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None = None) -> Iterator[T]:
    """`in_threads`, unless the user chose a back end with `joblib.parallel_config`, such as a Dask cluster."""
    if not back_end_chosen():
        return in_threads(function, items, n_jobs)
    from joblib import Parallel, delayed

    return iter(Parallel(n_jobs=-1 if n_jobs is None else n_jobs)(delayed(function)(item) for item in items))


def when_ready(
    function: Callable[[Any], T], item: Callable[[int], Any], needs: Mapping[int, Iterable[int]], n_jobs: int | None
) -> Iterator[tuple[int, T]]:
    """`in_jobs` for jobs that need others' results. Yields each key k with function(item(k)), in no fixed order.

    item(k) is made once all of needs[k] have been yielded, and the job is skipped if that is None.
    """
    order, threaded = TopologicalSorter(needs), may_spread() and not back_end_chosen()
    order.prepare()
    running: dict[Future[T], int] = {}
    with pool(_workers(n_jobs)) if threaded else nullcontext() as threads:
        while order.is_active():
            ready = {k: item(k) for k in order.get_ready()}
            order.done(*(k for k, own in ready.items() if own is None))
            jobs = {k: own for k, own in ready.items() if own is not None}
            if threads and (running or len(jobs) > 1):
                running |= {threads.submit(function, own): k for k, own in jobs.items()}
                finished: Iterable[tuple[int, T]] = [
                    (running.pop(future), future.result()) for future in wait(running, None, FIRST_COMPLETED).done
                ]
            else:  # A job that is alone runs in place, where it can share out its own work.
                finished = zip(jobs, in_jobs(function, jobs.values(), n_jobs), strict=True)
            for k, result in finished:
                yield k, result
                order.done(k)
