"""Ends a run at Ctrl-C, with one line and the status 130.

A command stops inside the signal's handler, and never returns from it. An exception would not do:
Snakemake catches it and waits for its jobs, and Python drops one that is raised during a fork.
Nothing is lost, since a result folder is made to outlive a process that is killed.
"""

import atexit
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

STATUS = 130
_RESUME = "Stopped. The same command goes on from here."
_SECONDS_TO_END = 0.2  # For a child process, between SIGTERM and SIGKILL.
is_stopping = threading.Event()
_last_actions: list[Callable[[], str | None]] = []


@contextmanager
def exiting_at_ctrl_c() -> Iterator[None]:
    """Makes Ctrl-C end this process and its children, unless something else handles it already."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    command = os.getpid()
    # A new fork has this handler for a moment, and must leave the talking to the command.
    signal.signal(signal.SIGINT, lambda *_: _stop() if os.getpid() == command else os._exit(STATUS))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def before_exiting(action: Callable[[], str | None]) -> Iterator[None]:
    """Has Ctrl-C do a quick action first. It may return a sentence for the user."""
    _last_actions.append(action)
    try:
        yield
    finally:
        _last_actions.remove(action)


def _stop() -> NoReturn:
    """Does the last actions, newest first, ends all child processes, and exits."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    is_stopping.set()
    sentences = [_RESUME]
    try:
        _silence_other_threads()
        for action in _last_actions[::-1]:
            with suppress(Exception):
                sentences.append(action() or "")
        _end_children()
        atexit._run_exitfuncs()  # These remove temporary folders.
    finally:
        after_the_bar = "\n" if os.isatty(2) else ""
        with suppress(OSError):
            os.write(2, f"{after_the_bar}{' '.join(filter(None, sentences))}\n".encode())
        os._exit(STATUS)


def _silence_other_threads() -> None:
    """Keeps them from reporting the jobs that we end as failures."""
    if logging := sys.modules.get("logging"):
        logging.disable()
    with suppress(OSError, RuntimeError):
        sys.stdout.flush()
    sys.stdout = sys.stderr = io.StringIO()


def _end_children() -> None:
    import psutil

    children: list[psutil.Process] = []
    for number in (signal.SIGTERM, signal.SIGKILL):
        # They are listed again, since another thread may have been about to start one.
        children += psutil.Process().children(recursive=True)
        for child in children:
            with suppress(psutil.Error):
                child.send_signal(number)
        _, children = psutil.wait_procs(children, _SECONDS_TO_END)


class Stopped(KeyboardInterrupt):
    """Reaches a notebook or a prompt after Ctrl-C, once the run has stopped and said so."""

    def _render_traceback_(self) -> list[str]:
        """Gives IPython no traceback to show."""
        return []


class StoppedScript(SystemExit, Stopped):
    """Can be caught as a KeyboardInterrupt. If it is not, Python exits without a traceback."""


def stopped_call() -> Stopped:
    """Returns what `offpolicy.run` raises after Ctrl-C. It must not end an interactive Python."""
    ipython = sys.modules.get("IPython")
    is_interactive = hasattr(sys, "ps1") or sys.flags.interactive
    if is_interactive or (ipython and ipython.get_ipython()):
        return Stopped()
    return StoppedScript(STATUS)
