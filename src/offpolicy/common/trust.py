"""Guards the code that a stored folder can hold or name, with one gate.

Whatever runs code that a file chose calls `require_trust` first: running a Python file, unpickling,
or importing by name. So it does not matter which key led there.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from offpolicy.common.errors import InputError

_is_trusted = ContextVar("is_trusted", default=True)


@contextmanager
def running_no_stored_code() -> Iterator[None]:
    """Shuts the gate for this thread and the processes that it forks. It is a decorator too."""
    token = _is_trusted.set(False)
    try:
        yield
    finally:
        _is_trusted.reset(token)


def require_trust() -> None:
    """Raises an InputError if the gate is shut."""
    if not _is_trusted.get():
        raise InputError("that would run the Python code in its folder. To allow it, add --trust.")
