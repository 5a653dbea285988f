"""Runs a plan's jobs on this machine without Snakemake, in threads or in forks of this process."""

import os
import sys
import traceback
from abc import ABC, abstractmethod
from concurrent import futures
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing import Pipe, connection, get_context
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from offpolicy.common.garbage import loading
from offpolicy.common.parallel import end_with
from offpolicy.common.stoppable import StoppableThread, raise_if_stopped, stop_threads
from offpolicy.engine.dense.inheritance import compiled_here, inherit
from offpolicy.launch.job import failing_plainly, work
from offpolicy.launch.session import Session
from offpolicy.pipeline.plan import Job, module_of
from offpolicy.pipeline.step_table import STEPS
from offpolicy.pipeline.worker import Worker

_SECONDS_BETWEEN_LOOKS = 0.5


class JobFailed(Exception):
    """Says that a forked job ended with an error, which is in its log."""


class Pool(ABC):
    """Runs the jobs that the scheduler starts. Each job writes a log, as under Snakemake."""

    def __init__(self, session: Session) -> None:
        self.session = session

    @abstractmethod
    def start(self, job: Job) -> None: ...

    @abstractmethod
    def wait(self) -> list[str]:
        """Waits briefly, and returns the names of the jobs that ended. Raises if one failed."""

    @abstractmethod
    def stop(self) -> None:
        """Ends the jobs that still run."""


def run_locally(session: Session, pool: Pool) -> None:
    """Does the due jobs of the session's plan, each once its inputs and its cores are there."""
    plan = session.plan
    waiting = {job.name: job for job in plan.jobs_of(*plan.due)}
    running: dict[str, Job] = {}
    succeeded = False
    try:
        watcher = session.start(list(waiting.values()))
        while waiting or running:
            unfinished = {job.step for job in (waiting | running).values()}
            for job in list(waiting.values()):
                free_cores = (plan.cores or 1) - sum(other.cores for other in running.values())
                if unfinished.isdisjoint(STEPS[job.step].needs) and job.cores <= free_cores:
                    running[job.name] = waiting.pop(job.name)
                    pool.start(job)
            for name in pool.wait():
                del running[name]
            watcher.look()
            session.tell_what_is_ready({job.step for job in (waiting | running).values()})
        succeeded = True
    finally:
        pool.stop()
        session.end(succeeded)


class Forks(Pool):
    """Forks a process for each job, which starts with all that this one has loaded.

    That suits the command. A user's script may have threads, which make forking unsafe.
    """

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.processes: dict[str, BaseProcess] = {}
        self.kernels_from: dict[str, Connection] = {}  # By job. It sends them as it ends.
        self.steps_to_load = list(session.plan.due)

    def start(self, job: Job) -> None:
        _load(job.step)
        receiver, sender = Pipe(duplex=False)
        process = get_context("fork").Process(target=self._do, args=(job, os.getpid(), sender))
        with sender:
            process.start()
        self.processes[job.name], self.kernels_from[job.name] = process, receiver

    def _do(self, job: Job, command: int, sender: Connection) -> None:
        end_with(command)
        compiled_here.clear()
        with self.session.log_of(job).open("w") as log:
            for stream in (1, 2):
                os.dup2(log.fileno(), stream)
        worker = Worker(self.session.suite.workspace, self.session.plan)
        with failing_plainly():
            work(worker, job.name, job.cores, sys.stdout)
        sender.send(list(compiled_here))

    def wait(self) -> list[str]:
        if self.steps_to_load:  # While the early jobs work, load what the later ones will need.
            _load(self.steps_to_load.pop(0))
        else:
            sentinels = [process.sentinel for process in self.processes.values()]
            connection.wait([*sentinels, *self.kernels_from.values()], _SECONDS_BETWEEN_LOOKS)
        for name in [name for name, receiver in self.kernels_from.items() if receiver.poll()]:
            with self.kernels_from.pop(name) as receiver, suppress(EOFError, OSError):
                inherit(receiver.recv())  # A job that fails sends nothing.
        ended = [name for name, process in self.processes.items() if process.exitcode is not None]
        for name in ended:
            if status := self.processes.pop(name).exitcode:
                self.session.note_failure(name, status)
                raise JobFailed(name)
        return ended

    def stop(self) -> None:
        for process in self.processes.values():
            process.terminate()
            process.join()


def _load(step: str) -> None:
    with loading():
        import_module(module_of(step))


class Threads(Pool):
    """Simulates in threads, which use every core since kernels release the GIL.

    The other steps take turns, since they hold the GIL. Those that run no kernel stay in the
    caller's thread, where Matplotlib and environments are safe, and Ctrl-C stops them at once.
    A job's error reaches the caller as it was raised.
    """

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self.threads: dict[str, StoppableThread[None]] = {}
        self.ended: list[str] = []

    def start(self, job: Job) -> None:
        """Hands a job that writes shards to a thread, and does any other before it returns."""
        if not STEPS[job.step].runs_kernels:
            self._do(job)
            self.ended.append(job.name)
            return
        self.threads[job.name] = StoppableThread(partial(self._do, job))
        self.threads[job.name].start()
        if not job.writes_shards:
            futures.wait([self.threads[job.name].future])

    def _do(self, job: Job) -> None:
        """Does a job on one core."""

        def after_each_item() -> None:
            raise_if_stopped()
            if self.session.watcher and not job.writes_shards:
                self.session.watcher.look()  # The scheduler cannot, since it waits for this job.

        worker = Worker(self.session.suite.workspace, self.session.plan)
        with self.session.log_of(job).open("w", encoding="utf-8") as log:
            try:
                work(worker, job.name, 1, log, after_each_item)
            except Exception:
                traceback.print_exc(file=log)
                raise

    def wait(self) -> list[str]:
        if not self.ended:
            running = [thread.future for thread in self.threads.values()]
            futures.wait(running, _SECONDS_BETWEEN_LOOKS, futures.FIRST_COMPLETED)
        ended, self.ended = self.ended, []
        for name, thread in list(self.threads.items()):
            if thread.future.done():
                self.threads.pop(name).result()
                ended.append(name)
        return ended

    def stop(self) -> None:
        stop_threads(self.threads.values())
