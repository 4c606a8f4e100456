"""Ctrl-C that comes as numba turns a kernel's result into a Python object can arrive wrapped in `SystemError`s."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def plain_ctrl_c() -> Iterator[None]:
    """Within this, Ctrl-C is always a `KeyboardInterrupt`."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
