"""Threads for kernels that release the GIL, without nesting pools or competing with BLAS's own threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from bayesmix._checks import whole

T = TypeVar("T")
_thread = threading.local()


@cache
def cores() -> int:
    """The cores that this process may use, within any container limit and `OMP_NUM_THREADS`."""
    import joblib

    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(joblib.cpu_count(), int(limit)) if limit.isdigit() and int(limit) else joblib.cpu_count()


def pooled() -> bool:
    """Whether this thread is one of a pool's, whose work must not spread to more threads."""
    return getattr(_thread, "pooled", False)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  The kernels call SciPy's BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """The kernels' matrix products are too small to share out, and one thread keeps their sums in one order."""
    if pooled():
        yield
    else:
        with _blas().limit(limits=1, user_api="blas"):
            yield


def in_threads(function: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None = None) -> Iterator[T]:
    """`map` in order, with only a few results waiting at a time. Inside another pool it runs in place."""
    items, workers = list(items), cores() if n_jobs is None or n_jobs == -1 else whole("n_jobs", n_jobs)
    if len(items) < 2 or cores() == 1 or pooled():
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(workers, initializer=setattr, initargs=(_thread, "pooled", True)) as pool:
        waiting: deque[Future[T]] = deque()
        try:
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > 4 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def in_jobs(function: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None = None) -> Iterator[T]:
    """`in_threads`, unless the user chose a back end with `joblib.parallel_config`, such as a Dask cluster."""
    from joblib import Parallel, delayed, parallel

    if isinstance(parallel.get_active_backend(prefer="threads")[0], parallel.ThreadingBackend):
        return in_threads(function, items, n_jobs)
    return iter(Parallel(n_jobs=-1 if n_jobs is None else n_jobs)(delayed(function)(item) for item in items))
