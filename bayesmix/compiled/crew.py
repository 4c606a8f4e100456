"""Threads that run compiled jobs while their caller goes on in Python.

A plain pool will not do for jobs of about a millisecond. Its threads need the GIL between jobs, and a busy caller
rarely lets it go for long enough. So these helpers stay in compiled code, and read their jobs from an array.

A job's state goes from EMPTY to POSTED (by the caller), to TAKEN (by any one thread), to DONE (by the same one). Each
change is atomic, and whoever sees it also sees all that was written before it. No place in the array is used twice.
"""

import ctypes
import os
import time
from typing import Any, Self

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayesmix._support.threads import pool, usable_threads
from bayesmix.compiled.jit import inner, jit
from bayesmix.compiled.native import address, boxed, call, type_of

EMPTY, POSTED, TAKEN, DONE = range(4)
JOB = np.dtype([("state", np.int64), ("kernel", np.int64), ("box", np.int64)])
PATIENCE = 20_000  # looks at an empty place, or some 10 ms, after which a helper goes back to sleep
NAP = 5e-5  # seconds

# Between looks, a helper offers its core to any other thread or process.
_GIVE_WAY = ctypes.CDLL("kernel32").SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield
_GIVE_WAY.argtypes = []


class Crew:
    """A context for up to `most_jobs` jobs. The caller takes part, so each gets done even if no helper is awake."""

    def __init__(self, most_jobs: int, n_jobs: int | None) -> None:
        self.jobs = np.zeros(most_jobs, JOB)
        self.posted = 0
        self.held: dict[int, tuple[Any, ...]] = {}  # by place: each job's key, and what keeps its addresses valid
        self.helpers = usable_threads(n_jobs) - 1
        self.pool = pool(max(self.helpers, 1))
        # Helpers report here, not through their futures: Ctrl-C while asking one can leave it locked for good.
        self.awake: set[int] = set()  # each by the place of the job that woke it
        self.errors: list[BaseException] = []

    def __enter__(self) -> Self:
        _serve(self.jobs[:0], 0, _GIVE_WAY)  # Compile it even if there are no helpers, so that a cache is complete.
        self.threads = self.pool.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.jobs["state"] = DONE  # After an error or Ctrl-C, the helpers only finish the job in hand.
        self.pool.__exit__(*error)

    def post(self, key: Any, kernel: Any, spec: Any, owner: Any = None) -> None:
        """Have `kernel(box)` called, where `box.spec` is this named tuple. `owner` keeps any addresses in it valid."""
        place, (box, where) = self.posted, boxed(spec)
        self.posted += 1
        self.held[place] = key, box, spec, owner
        self.jobs[place] = EMPTY, address(kernel, "job", type_of(box)), where
        _change(self.jobs, place, EMPTY, POSTED)
        awake = len(self.awake)
        if awake < self.helpers and awake < np.count_nonzero(self.jobs["state"] == POSTED):
            self.awake.add(place)
            self.threads.submit(self._help, place, min(self.held))

    def collect(self) -> Any:
        """The key of a job that is done. If none is, the caller does one, or else waits for the helpers."""
        while not self.errors:
            for place in self.held:
                if _change(self.jobs, place, DONE, DONE) == DONE:
                    return self.held.pop(place)[0]
            if not any(_attempt(self.jobs, place) == POSTED for place in self.held):
                time.sleep(NAP)
        raise self.errors[0]

    def _help(self, name: int, place: int) -> None:
        """A method, so that a helper keeps the jobs' memory alive even if the caller is interrupted."""
        try:
            _serve(self.jobs, place, _GIVE_WAY)
        except BaseException as error:
            self.errors.append(error)
        self.awake.remove(name)


@intrinsic
def _compare_and_swap(typing_context: Any, where: Any, old: Any, new: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], ir.IntType(64).as_pointer())
        return builder.extract_value(builder.cmpxchg(pointer, args[1], args[2], "seq_cst"), 0)

    return types.int64(types.uintp, types.int64, types.int64), generate


@inner
def _change(jobs: np.ndarray, place: int, old: int, new: int) -> int:
    """Set the job's state to `new` if it is `old`, in one step. Returns the state that was found."""
    return _compare_and_swap(jobs[place:].ctypes.data, old, new)  # type: ignore[call-arg]


@inner
def _attempt(jobs: np.ndarray, place: int) -> int:
    """Do the job if it is waiting. Returns the state that was found."""
    found = _change(jobs, place, POSTED, TAKEN)
    if found == POSTED:
        call(jobs[place].kernel, (jobs[place].box,))
        _change(jobs, place, TAKEN, DONE)
    return found


@jit
def _serve(jobs: np.ndarray, place: int, give_way: Any) -> None:
    """Do the jobs from this place on, as they come."""
    looks = 0
    while place < len(jobs) and looks < PATIENCE:
        if _attempt(jobs, place) == EMPTY:
            looks += 1
            give_way()
        else:
            looks = 0
            place += 1
