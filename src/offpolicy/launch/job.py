"""Does one job, for workflow/scripts/job.py or for the local scheduler.

A job needs the plan in its workspace and nothing else: no variable, and no file of the user's.
"""

import os
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from offpolicy.common.errors import InputError
from offpolicy.common.garbage import loading
from offpolicy.common.machine import available_cores, available_megabytes
from offpolicy.common.messages import refusal, show_warnings_plainly
from offpolicy.common.parallel import WorkerKilled
from offpolicy.common.waiting import wait_for

if TYPE_CHECKING:
    from offpolicy.pipeline.plan import WorkItem
    from offpolicy.pipeline.worker import Worker

DONE = "done"  # In the workspace: an empty file for each work item and each job that is finished.
_SECONDS_FOR_THE_PLAN = 60


def main() -> None:
    """Does the job that the command line names, as WORKSPACE JOB CORES."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process already.
    with loading():
        from offpolicy.pipeline.plan import PLAN
        from offpolicy.pipeline.worker import Worker

    show_warnings_plainly()
    workspace, name, cores = Path(sys.argv[1]).resolve(), sys.argv[2], int(sys.argv[3])
    with failing_plainly():
        wait_for([workspace / PLAN], _SECONDS_FOR_THE_PLAN)
        work(Worker(workspace), name, cores, sys.stdout)


@contextmanager
def failing_plainly() -> Iterator[None]:
    """Ends a job's process with a message and no traceback, if the fault is not in our code."""
    try:
        yield
    except (InputError, OSError, WorkerKilled) as error:
        sys.exit(refusal(error))


def work(
    worker: "Worker",
    name: str,
    cores: int,
    log: TextIO,
    after_each_item: Callable[[], None] = lambda: None,
) -> None:
    """Does a job, and says how far it is in its log and in the workspace."""
    done = worker.workspace / DONE
    if worker.plan.cores is None and "SLURM_CPUS_ON_NODE" in os.environ:
        # A site may give a job more than it asked for, such as a whole node.
        fit_in_memory = available_megabytes() // max(1, worker.plan.jobs[name].megabytes)
        cores = max(cores, int(min(available_cores(), fit_in_memory)))
    print(f"{name} on {socket.gethostname()}, with {cores} of its cores", file=log, flush=True)

    def finished(item: "WorkItem") -> None:
        path = Path(item.folder, item.shard.path if item.shard else "")
        print("finished", path, file=log, flush=True)
        (done / done_file(item)).touch()
        after_each_item()

    worker.do(name, cores, finished)
    (done / name).touch()


def done_file(item: "WorkItem") -> str:
    """Returns the name of the file that says that an item is finished. A job's has its name."""
    return f"{item.name}.item"
