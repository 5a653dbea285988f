"""Loads the package once, and forks for each call of the stand-in in warm_python.py."""

import atexit
import gc
import marshal
import os
import pkgutil
import runpy
import signal
import socket
import sys
import threading
import traceback
from importlib import import_module
from pathlib import Path

import offpolicy
from offpolicy.common.garbage import loading
from offpolicy.common.parallel import end_with


def warm_up():
    """Imports all that a command may need, and fills the caches of digests and kernels."""
    with loading():
        import_module("snakemake.cli")
        for module in pkgutil.walk_packages(offpolicy.__path__, "offpolicy."):
            if module.name != "offpolicy.__main__":
                import_module(module.name)
        offpolicy.run("study.yaml", "warm", progress=False)


def take_over_from(caller):
    """Takes the caller's streams, folder and environment, and returns its arguments."""
    _, streams, _, _ = socket.recv_fds(caller, 1, 3)
    with caller.makefile("rb") as request:
        words, folder, environment = marshal.load(request)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    # The old objects remember what kind of file they had.
    sys.stdout, sys.stderr = (os.fdopen(number, "w", 1, closefd=False) for number in (1, 2))
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    return words


def run(words):
    """Does what `python -m module ...` or `python script ...` does, and returns the status."""
    try:
        if words[0] == "-m":
            sys.argv = words[1:]
            sys.path.insert(0, str(Path.cwd()))
            runpy.run_module(words[1], run_name="__main__", alter_sys=True)
        else:
            sys.argv = words
            sys.path.insert(0, str(Path(words[0]).resolve().parent))
            runpy.run_path(words[0], run_name="__main__")
    except SystemExit as stop:
        if not isinstance(stop.code, str):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except Exception:
        traceback.print_exc()
        return 1
    return 0


def serve(caller):
    """Runs one caller's program, and ends as Python does, but without freeing every module."""
    status = run(take_over_from(caller))
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.cancel()  # Snakemake leaves some, which would idle for a second.
    threading._shutdown()
    atexit._run_exitfuncs()
    gc.collect()
    sys.stdout.flush()
    sys.stderr.flush()
    caller.sendall(b"%d" % status)
    os._exit(0)


def main(stand_in, listening):
    end_with(os.getppid())
    sys.executable, server = stand_in, os.getpid()
    listener = socket.socket(fileno=int(listening))
    warm_up()
    forks = []
    while True:
        caller, _ = listener.accept()
        if (fork := os.fork()) == 0:
            end_with(server)
            signal.signal(signal.SIGINT, signal.default_int_handler)  # As in a new Python.
            serve(caller)
        caller.close()
        forks = [each for each in [*forks, fork] if os.waitpid(each, os.WNOHANG)[0] == 0]


if __name__ == "__main__":
    main(*sys.argv[1:])
