"""What each script in workflow/scripts/ calls: SCRIPT WORKSPACE JOB CORES.

A job needs the plan in its workspace and nothing else: no variable, and no file of the user's.
"""

import os
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from offpolicy.common.garbage import loading
from offpolicy.common.machine import available_cores, available_megabytes
from offpolicy.common.messages import show_warnings_plainly
from offpolicy.common.waiting import wait_for

if TYPE_CHECKING:
    from offpolicy.pipeline.plan import Piece
    from offpolicy.pipeline.worker import Worker

DONE = "done"  # In the workspace: an empty file for each piece and each job that is finished.
_SECONDS_FOR_THE_PLAN = 60


def do_job(step: str) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a process already.
    with loading():
        from offpolicy.pipeline.plan import PLAN
        from offpolicy.pipeline.worker import Worker

    show_warnings_plainly()
    workspace, name, cores = Path(sys.argv[1]).resolve(), sys.argv[2], int(sys.argv[3])
    wait_for([workspace / PLAN], _SECONDS_FOR_THE_PLAN)
    worker = Worker(workspace)
    if worker.plan.jobs[name].step != step:
        sys.exit(f"{name} is no job of the step {step}.")
    work(worker, name, cores)


def work(worker: "Worker", name: str, cores: int) -> None:
    """Does a job, and says how far it is in its log and in the workspace."""
    job, done = worker.plan.jobs[name], worker.workspace / DONE
    if worker.plan.cores is None and "SLURM_CPUS_ON_NODE" in os.environ:
        # A site may give a job more than it asked for, such as a whole node.
        fit = available_megabytes() // max(1, job.megabytes)
        cores = max(cores, int(min(available_cores(), fit)))
    print(f"{name} on {socket.gethostname()}, with {cores} of its cores", flush=True)

    def finished(piece: "Piece") -> None:
        print("finished", Path(piece.folder, piece.shard.path if piece.shard else ""), flush=True)
        (done / f"{piece.name}.piece").touch()

    worker.do(name, cores, finished)
    (done / name).touch()
