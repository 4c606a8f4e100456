"""How the package compiles with numba: one set of options, one disk cache, one notice."""

import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, wraps
from typing import Any

import numba
from numba.core import codegen, compiler, event
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from bayesmix._garbage import seldom_collected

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
        compiled = numba.njit(function, **options)
    else:  # numba checks only the function's own file, and would keep stale copies of what it calls in others.
        stamps = [os.stat(path) for path in sorted(_source_files(function))]
        compiled._cache._cache_file._source_stamp = [(stamp.st_mtime, stamp.st_size) for stamp in stamps]
    return compiled


def _source_files(function: Callable[..., Any]) -> set[str]:
    """The function's own file, and those of all the compiled functions that its module imports."""
    if function.__module__ not in _sources:
        imported = [value for value in function.__globals__.values() if isinstance(value, (Dispatcher, type(jit)))]
        files = {function.__globals__["__file__"]}
        _sources[function.__module__] = files.union(*(_sources.get(other.__module__, ()) for other in imported))
    return _sources[function.__module__]


class _Unoptimized(codegen.JITCodeLibrary):
    """Code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def inner(function: Callable[..., Any], fastmath: set[str] = _FASTMATH, standing_for: Any = None) -> Any:
    """`jit` for a function that kernels call, by its own name or that of `standing_for`. The source is `__wrapped__`.

    numba would optimise it and emit its machine code once alone, and again inside each caller up the chain. This
    leaves that to the kernel at the top, which nearly halves the wait on a first run.
    """
    _source_files(function)
    alone = cache(lambda: compile_with(function, nogil=True, fastmath=fastmath))
    name = standing_for or wraps(function)(lambda *arguments: alone()(*arguments))
    compiled: dict[tuple[Any, ...], Any] = {}

    def result(arguments: tuple[Any, ...]) -> Any:
        if arguments not in compiled:
            flags, context = compiler.Flags(), cpu_target.target_context
            cpu_target.options.parse_as_flags(flags, {"nopython": True, "fastmath": fastmath, "error_model": "numpy"})
            flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
            library = _Unoptimized(context.codegen(), function.__qualname__)
            compiled[arguments] = compiler.compile_extra(
                cpu_target.typing_context, context, function, arguments, None, flags, {}, library
            )
        return compiled[arguments]

    class Typing(AbstractTemplate):
        key = staticmethod(name)

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return result(tuple(map(unliteral, arguments))).signature

    infer_global(name, numba.types.Function(Typing))

    @lower_builtin(name, VarArg(numba.types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = result(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    return name


class _Compiling(event.Listener):
    """Say once why the first call is slow. numba raises the event only when its cache has no entry, under its lock."""

    def __init__(self) -> None:
        self.said = False
        self.under_way: list[ExitStack] = []

    def on_start(self, started: Any) -> None:
        self.under_way.append(ExitStack())
        if str(started.data["dispatcher"].py_func.__module__).startswith("bayesmix."):
            if not self.said:
                print("bayesmix: compiling kernels for this machine; they are cached for later runs.", file=sys.stderr)
            self.said = True
            self.under_way[-1].enter_context(seldom_collected())

    def on_end(self, ended: Any) -> None:
        if self.under_way:
            self.under_way.pop().close()


event.register("numba:compile", _Compiling())
