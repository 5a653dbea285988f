"""Shares work among forked processes, which start with all that this one has loaded."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_work: Callable[[Any], Any]


def forked_map(
    work: Callable[[Item], Result], items: Iterable[Item], processes: int
) -> Iterator[Result]:
    """Results as they are finished. Items and results are pickled, and `work` is not."""
    if processes <= 1:
        yield from map(work, items)
        return
    from concurrent.futures import ProcessPoolExecutor, as_completed
    from multiprocessing import get_context

    pool = ProcessPoolExecutor(processes, get_context("fork"), _take, (work,))
    try:
        for future in as_completed([pool.submit(_do, item) for item in items]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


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


def _take(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work


def _do(item: Any) -> Any:
    return _work(item)
