"""How the package compiles with numba: one set of options, one disk cache, one notice."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

# NaN marks a missing cell and -inf an impossible row, so the flags that assume finite numbers stay off.
_FASTMATH = {"reassoc", "contract", "nsz", "arcp"}
_sources: dict[str, set[str]] = {}


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` on its first call, cache the result on disk, and release the GIL while it runs."""
    return compile_with(function, nogil=True, fastmath=_FASTMATH)


def compile_with(function: Callable[..., Any], **options: Any) -> Any:
    """Like `jit`, for the few kernels that must hold the GIL or keep their arithmetic in order."""
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder is writable, so each process compiles anew.
        return numba.njit(function, **options)
    # numba checks only the function's own file, and would keep stale copies of kernels that it calls in others.
    stamps = [os.stat(path) for path in sorted(_source_files(function))]
    compiled._cache._cache_file._source_stamp = [(stamp.st_mtime, stamp.st_size) for stamp in stamps]
    return compiled


def _source_files(function: Callable[..., Any]) -> set[str]:
    """The function's own file, and those of all the kernels that its module imports."""
    if function.__module__ not in _sources:
        imported = [value for value in function.__globals__.values() if isinstance(value, Dispatcher)]
        files = {function.__globals__["__file__"]}
        _sources[function.__module__] = files.union(*(_sources.get(kernel.__module__, ()) for kernel in imported))
    return _sources[function.__module__]


class _Notice(event.Listener):
    """Say once why the first call is slow. numba raises the event only when its cache has no entry."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("bayesmix."):
            self.said = True
            print("bayesmix: compiling kernels for this machine; they are cached for later runs.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
