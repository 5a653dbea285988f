"""On PYTHONPATH, makes each simulating job append its kernels' CPU time to $KERNEL_SECONDS."""

import atexit
import os
import sys
import time
from pathlib import Path

if {"sweep", "rerun"} & set(sys.orig_argv):
    from offpolicy.engine.native import Compiled

    call, seconds = Compiled.__call__, []

    def timed(code, bound):
        start = time.thread_time()
        call(code, bound)
        if "lanes" in code.kinds:
            seconds.append(time.thread_time() - start)

    def report():
        with Path(os.environ["KERNEL_SECONDS"]).open("a") as log:
            print(sum(seconds), file=log)

    Compiled.__call__ = timed
    atexit.register(report)
