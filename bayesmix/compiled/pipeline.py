"""A shorter route through numba for a kernel made of many small functions.

By default numba optimises each function and emits its machine code once alone, and again inside each caller up the
chain. Here the parts are only translated, and the kernel at the top links and optimises them all at once.
"""

from collections.abc import Iterator
from inspect import signature
from operator import attrgetter
from typing import Any

from numba.core import codegen, compiler
from numba.core.registry import cpu_target


def check() -> None:
    """Raises if numba has lost a name that is overridden here, or used only while compiling."""
    library = codegen.JITCodeLibrary(cpu_target.target_context.codegen(), "check")
    attrgetter("finalize", "enable_object_caching", "_finalized", "_linking_libraries")(library)
    attrgetter("no_compile", "no_cpython_wrapper", "no_cfunc_wrapper")(compiler.Flags())
    attrgetter("typing_context", "options.parse_as_flags", "options.no_cfunc_wrapper")(cpu_target)
    attrgetter("define_pipelines")(compiler.Compiler)
    signature(compiler.compile_extra).bind(*range(7), library=None)
    # To make a compiler would load all of numba, so its state's names are sought in the code that sets them.
    if lost := {"state", "targetctx", "library", "func_id"} - set(compiler.CompilerBase.__init__.__code__.co_names):
        raise AttributeError(f"the compiler has no {min(lost)!r}")


class _Part(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        self._finalized = True


class _Kernel(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        # The linker takes only what is already called, so callers go first.
        self._linking_libraries = list(_callees_first(self, set()))[::-1]
        super().finalize()


def _callees_first(library: Any, seen: set[Any]) -> Iterator[Any]:
    for callee in library._linking_libraries:
        if callee not in seen:
            seen.add(callee)
            if isinstance(callee, _Part):
                yield from _callees_first(callee, seen)
            yield callee


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Kernel(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


def compile_part(function: Any, kinds: tuple[Any, ...], fastmath: set[str]) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    options = {"nopython": True, "fastmath": fastmath, "error_model": "numpy", "forceinline": True}
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    library = _Part(context.codegen(), function.__qualname__)
    return compiler.compile_extra(cpu_target.typing_context, context, function, kinds, None, flags, {}, library=library)
