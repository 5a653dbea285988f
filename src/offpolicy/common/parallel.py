"""Shares work among forked processes, which start with all that this one has loaded."""

import ctypes
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from offpolicy.common.messages import killed_by

Item = TypeVar("Item")
Result = TypeVar("Result")
# On macOS a fork may crash in the system's libraries, which start threads of their own.
CAN_FORK = sys.platform != "darwin"
_PR_SET_PDEATHSIG = 1
_work: Callable[[Any], Any]


class WorkerKilled(Exception):
    """Says which signal ended one of the processes of `forked_map`."""


def forked_map(
    work: Callable[[Item], Result], items: Iterable[Item], processes: int
) -> Iterator[Result]:
    """Yields the results as they are finished. Items and results are pickled, and `work` is not."""
    if processes <= 1 or not CAN_FORK:
        yield from map(work, items)
        return
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
    from multiprocessing import active_children, get_context

    pool = ProcessPoolExecutor(processes, get_context("fork"), _take, (work, os.getpid()))
    workers = []
    try:
        futures = [pool.submit(_do, item) for item in items]
        workers = active_children()
        for future in as_completed(futures):
            yield future.result()
    except BrokenExecutor:
        pool.shutdown()
        statuses = [worker.exitcode or 0 for worker in workers]
        signals = {-status for status in statuses if status < 0}
        # The pool itself ends the other workers with SIGTERM.
        if others := signals - {signal.SIGTERM}:
            raise WorkerKilled(killed_by(min(others))) from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def end_with(parent: int) -> None:
    """Makes a forked process end, without a word, at Ctrl-C or when its parent does."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def in_a_fork(work: Callable[[], Result], seconds: float) -> Result | None:
    """Returns what `work` gives in a process of its own, or None if that fails or takes longer."""
    from multiprocessing import Pipe

    receiver, sender = Pipe(duplex=False)
    # A pool cannot be started from a user's own worker process, and cannot end a worker that hangs.
    with warnings.catch_warnings(action="ignore"):  # Python and JAX warn that a fork may hang.
        if (child := os.fork()) == 0:
            try:
                sys.stdout = sys.stderr = io.StringIO()
                sender.send(work())
            finally:
                os._exit(0)
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        return None
    finally:
        receiver.close()
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _take(work: Callable[[Any], Any], parent: int) -> None:
    global _work
    end_with(parent)
    _work = work


def _do(item: Any) -> Any:
    return _work(item)
