"""Calls from compiled code to a function that was compiled apart from it, and so may be compiled later or never."""

from collections.abc import Sequence
from typing import Any

from numba import types


def address_of(kernel: Any, kinds: tuple[Any, ...]) -> int:
    """Compiles the kernel for these types of argument, unless it is in the cache."""
    dispatcher = kernel.dispatcher() if hasattr(kernel, "dispatcher") else kernel
    dispatcher.compile(kinds)
    compiled = dispatcher.overloads[kinds]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def borrow(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value with its arrays uncounted. Each view of a counted array costs two atomic operations."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    for i, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        value = builder.insert_value(value, borrow(context, builder, member, builder.extract_value(value, i)), i)
    return value


def call_at(context: Any, builder: Any, address: Any, kinds: Sequence[Any], values: Sequence[Any]) -> Any:
    """The function must return a float or nothing, and the result means something only in the first case."""
    convention = context.call_conv
    pointer = builder.inttoptr(address, convention.get_function_type(types.float64, kinds).as_pointer())
    lent = [borrow(context, builder, kind, value) for kind, value in zip(kinds, values, strict=True)]
    status, result = convention.call_function(builder, pointer, types.float64, kinds, lent)
    with builder.if_then(status.is_error, likely=False):
        convention.return_status_propagate(builder, status)
    return result
