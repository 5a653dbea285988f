"""Runs a short plan's jobs as forks of this process, with the same logs as under Snakemake.

Loading Snakemake, and Python anew for each job, would be most of the wait.
"""

import os
import signal
from importlib import import_module
from multiprocessing import get_context
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from offpolicy.common.garbage import loading
from offpolicy.launch.job import work
from offpolicy.launch.session import Session
from offpolicy.pipeline.plan import NEEDS, Job, module_of
from offpolicy.pipeline.worker import Worker

_SECONDS_BETWEEN_LOOKS = 0.5


def run_forked(session: Session) -> bool:
    """Returns whether every job finished."""
    succeeded, running = False, dict[BaseProcess, Job]()
    try:
        session.start(session.plan.jobs_of(*session.plan.due))
        succeeded = _run(session, running)
    finally:
        for process in running:
            process.terminate()
            process.join()
        session.end(succeeded)
    return succeeded


def _run(session: Session, running: dict[BaseProcess, Job]) -> bool:
    plan = session.plan
    waiting, not_loaded = plan.jobs_of(*plan.due), list(plan.due)
    while waiting or running:
        for job in list(waiting):
            unfinished = {other.step for other in (*waiting, *running.values())}
            free = (plan.cores or 1) - sum(other.cores for other in running.values())
            if unfinished.isdisjoint(NEEDS[job.step]) and job.cores <= free:
                _load(job.step)
                process = get_context("fork").Process(target=_do, args=(session, job))
                process.start()
                running[process] = waiting.pop(waiting.index(job))
        if not_loaded:  # While the early jobs work, load what the later ones will start with.
            _load(not_loaded.pop(0))
        else:
            wait([process.sentinel for process in running], _SECONDS_BETWEEN_LOOKS)
        session.watcher.look()
        for ended in [process for process in running if process.exitcode is not None]:
            del running[ended]
            if ended.exitcode:
                return False
    return True


def _load(step: str) -> None:
    with loading():
        import_module(module_of(step))


def _do(session: Session, job: Job) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # The run says that it was stopped.
    with session.log_of(job).open("w") as log:
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
    work(Worker(session.suite.workspace, session.plan), job.name, job.cores)
