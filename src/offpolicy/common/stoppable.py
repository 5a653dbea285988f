"""Runs work in threads that Ctrl-C can stop, even in the middle of a kernel.

Python hears Ctrl-C only in its main thread, and not while that is inside a kernel. So long work
goes to another thread, which has a flag. Kernels and long loops look at the flag as they go.
"""

import contextvars
import ctypes
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from typing import Generic, Self, TypeVar

Result = TypeVar("Result")
_SECONDS_TO_STOP = 1
_NEVER_SET = ctypes.c_int64(0)
_flag = contextvars.ContextVar("stop_flag", default=_NEVER_SET)


def stop_flag_address() -> int:
    """Returns where a kernel finds this thread's flag, which is not 0 once it must stop."""
    return ctypes.addressof(_flag.get())


def raise_if_stopped() -> None:
    """Raises KeyboardInterrupt if this thread has been told to stop."""
    if _flag.get().value:
        raise KeyboardInterrupt


class StoppableThread(Generic[Result]):
    """Does some work once it is started. `future` gets its result or its error."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self.future: Future[Result] = Future()
        # A helper of a stoppable thread stops with that thread.
        self.flag = ctypes.c_int64(0) if _flag.get() is _NEVER_SET else _flag.get()
        context = contextvars.copy_context()
        self.thread = threading.Thread(target=context.run, args=(self._run, work), daemon=True)

    def start(self) -> Self:
        self.thread.start()
        return self

    def _run(self, work: Callable[[], Result]) -> None:
        _flag.set(self.flag)
        try:
            self.future.set_result(work())
        except BaseException as error:
            self.future.set_exception(error)

    def result(self) -> Result:
        """Waits for the work. Ctrl-C stops both the wait and the work."""
        try:
            wait([self.future])
        except KeyboardInterrupt:
            stop_threads([self])
            raise
        self.thread.join()  # So that none is left when the caller forks.
        return self.future.result()


def stop_threads(threads: Iterable[StoppableThread[Result]]) -> None:
    """Tells threads to stop, and waits a moment. One in a slow call ends when that returns."""
    threads = list(threads)
    for each in threads:
        each.flag.value = 1
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for each in threads:
        wait([each.future], max(0, deadline - time.monotonic()))
