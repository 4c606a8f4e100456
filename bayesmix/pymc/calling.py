"""How a graph that PyTensor compiles with numba calls a Python object, and can still be cached on disk.

Code that held the object would have to be compiled anew in every process, and so would the whole graph around it.
So it holds only a number. Each process numbers its objects in the order that it compiles them.
"""

import ctypes
import threading
from collections.abc import Sequence
from hashlib import sha256
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numba
import numpy as np

from bayesmix.compiled.caching import fingerprint

_thread = threading.local()
_unused = count()
_numbers: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
_owners: WeakValueDictionary[int, Any] = WeakValueDictionary()


def quietly(owner: Any, method: str, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Samplers try impossible parameters, which are no cause for NumPy's warnings."""
    with np.errstate(all="ignore"):
        return getattr(owner, method)(*arrays)


def _keep_thread_state() -> None:
    """Python builds and frees its state for a sampler's own thread at each call, in a seventh of a gradient's time.

    It does not while another claim on that state is open. This one stays open, at the price of some 20 kB a thread.
    """
    if not hasattr(_thread, "claim"):
        _thread.claim = ctypes.pythonapi.PyGILState_Ensure()


def _call_by_number(number: int, method: str, arrays: Sequence[np.ndarray]) -> Any:
    _keep_thread_state()
    results = quietly(_owners[number], method, arrays)
    return results[0] if len(results) == 1 else results


def python_caller(owner: Any, method: str, ndims: Sequence[int]) -> tuple[Any, str | None]:
    """A numba function for `owner.method(*arrays)`, whose results are floats with so many axes; and its cache's key.

    The call takes the GIL, but the kernels release it, so nutpie's chains still run side by side.
    """
    if owner not in _numbers:
        _numbers[owner] = next(_unused)
    number = _numbers[owner]
    _owners[number] = owner
    kinds = [numba.types.Array(numba.float64, ndim, "A") for ndim in ndims]
    kind = kinds[0] if len(kinds) == 1 else numba.types.Tuple(kinds)

    def call(*arrays: np.ndarray) -> Any:
        with numba.objmode(results=kind):
            results = _call_by_number(number, method, arrays)
        return results

    # It is no kernel, so it must not set off the package's notice of compiling.
    call.__module__ = None  # type: ignore[assignment]
    caller = numba.njit(call)
    caller.owner = owner  # which must live as long
    version = fingerprint(__name__)
    return caller, version and sha256(f"{version} {number} {method} {ndims}".encode()).hexdigest()
