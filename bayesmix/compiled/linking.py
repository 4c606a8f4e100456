"""The shortcuts' calls from a kernel: to a part that is linked into it, or to one compiled when first reached."""

from collections.abc import Callable
from functools import cache, partial
from operator import attrgetter
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.pythonapi import PythonAPI
from numba.core.registry import cpu_target
from numba.core.runtime.context import NRTContext
from numba.core.types.misc import unliteral
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from bayesmix.compiled.addresses import address_of, borrow, call_at
from bayesmix.compiled.pipeline import compile_part


def check() -> None:
    """Raises if numba has lost a name that is used here, or by the shortcuts in `unchecked`, only while compiling."""
    attrgetter("add_global_variable", "is_null", "is_not_null")(cgutils)
    attrgetter("gil_ensure", "gil_release", "serialize_object", "unserialize", "decref")(PythonAPI)
    attrgetter("call_function_objargs", "number_as_ssize_t", "c_api_error")(PythonAPI)
    attrgetter("incref")(NRTContext)
    attrgetter("ExternalFunction", "char", "voidptr", "Function", "VarArg", "Any")(types)
    # Ask the class: the context itself would make and keep an `nrt` before its options are set.
    context = type(cpu_target.target_context)
    attrgetter("add_linking_libs", "call_internal", "get_python_api", "populate_array", "nrt")(context)
    if not binding.address_of_symbol("numba_xxgemm"):
        raise AttributeError("there is no symbol 'numba_xxgemm'")


def link_in(name: Any, function: Callable[..., Any], fastmath: set[str]) -> None:
    """Let kernels call `function` as `name`. It is translated once, and optimised as a part of each."""
    part = cache(lambda kinds: compile_part(function, kinds, fastmath))

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = part(signature.args)
        context.add_linking_libs([callee.library])
        if isinstance(signature.return_type, (types.Number, types.Boolean, types.NoneType)):  # No view outlives it.
            arguments = [borrow(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)]
        return context.call_internal(builder, callee.fndesc, signature, arguments)

    _offer_to_kernels(name, lambda kinds: part(kinds).signature, call)


def link_when_reached(name: Any, result: Any) -> None:
    """Let kernels call `name.dispatcher()`, which returns this type, through its address."""

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _ask_once(context, builder, partial(_address, name, signature.args))
        value = call_at(context, builder, address, signature.args, arguments)
        return value if result == types.float64 else context.get_dummy_value()

    _offer_to_kernels(name, lambda kinds: result(*kinds), call)


def _address(name: Any, kinds: tuple[Any, ...]) -> int:
    """Cached code finds this by name, with its arguments, in any later process."""
    return address_of(name, kinds)


def _offer_to_kernels(name: Any, signature: Callable[[tuple[Any, ...]], Any], call: Callable[..., Any]) -> None:
    class Typing(AbstractTemplate):
        key = staticmethod(name)

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            return signature(tuple(map(unliteral, arguments)))

    infer_global(name, types.Function(Typing))
    lower_builtin(name, types.VarArg(types.Any))(call)


def _ask_once(context: Any, builder: Any, find: Callable[[], int]) -> Any:
    """The address that `find` returns. The code takes the GIL to call it when first reached, and keeps the answer."""
    integer, python = context.get_value_type(types.intp), context.get_python_api(builder)
    kept = cgutils.add_global_variable(builder.module, integer, builder.module.get_unique_name("address"))
    kept.linkage, kept.initializer = "internal", integer(0)
    with builder.if_then(cgutils.is_null(builder, builder.load(kept)), likely=False):
        gil, function = python.gil_ensure(), python.unserialize(python.serialize_object(find))
        with builder.if_then(cgutils.is_not_null(builder, function)):
            found = python.call_function_objargs(function, [])
            python.decref(function)
            with builder.if_then(cgutils.is_not_null(builder, found)):
                builder.store(python.number_as_ssize_t(found), kept)
                python.decref(found)
        failed = python.c_api_error()
        python.gil_release(gil)
        with builder.if_then(failed):
            context.call_conv.return_exc(builder)
    return builder.load(kept)
