"""Offers a stand-in for `python` that starts at once, as a fork of the server in warm_server.py.

The stand-in hands its arguments, folder, environment and streams to the fork, and exits with the
fork's status. In the fork it is `sys.executable`, so Snakemake's jobs start at once too.

The fork has every module loaded, and is not the caller's child. So a test of imports, signals,
limits or variables that are read at start-up needs the real Python.
"""

import atexit
import os
import socket
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from offpolicy.common.parallel import CAN_FORK

ENVIRONMENT = dict(os.environ)  # As it is before any test changes it.
# It starts for every command and job, so it imports next to nothing.
STAND_IN = """
import marshal, os, socket, sys
server = socket.socket(socket.AF_UNIX)
server.connect(sys.argv[1])
socket.send_fds(server, [b"."], [0, 1, 2])
server.sendall(marshal.dumps((sys.argv[2:], os.getcwd(), dict(os.environ))))
status = server.recv(16)
sys.exit(int(status) if status else "The fork in warm_server.py was killed.")
"""


@cache
def path(study):
    """Starts the server and returns the stand-in, or returns Python where forking is unsafe.

    `study` is the YAML of an experiment, which the server runs first to compile its kernels.
    """
    if not CAN_FORK:
        return sys.executable
    folder = tempfile.TemporaryDirectory()
    Path(folder.name, "study.yaml").write_text(study)
    python, address = Path(folder.name, "python"), f"{folder.name}/socket"
    python.write_text(f"#!/bin/sh\nexec '{sys.executable}' -ISc '{STAND_IN}' '{address}' \"$@\"\n")
    python.chmod(0o755)
    # The socket listens already, so the first caller just waits until the server is warm.
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        script = Path(__file__).with_name("warm_server.py")
        server = subprocess.Popen(
            [sys.executable, "-P", script, python, str(listener.fileno())],
            pass_fds=[listener.fileno()],
            cwd=folder.name,
            env=ENVIRONMENT,
        )

    @atexit.register
    def stop():
        server.kill()
        server.wait()
        folder.cleanup()

    return str(python)
