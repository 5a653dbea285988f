"""Ties studies into a Snakemake workflow.

A Snakefile is read before Snakemake knows its command or its executor, and a module's `onstart` is
never called. So three of the workflow's methods are wrapped.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.common.messages import refusal, tell
from offpolicy.launch.ctrl_c import before_exiting, exiting_at_ctrl_c
from offpolicy.launch.printing import CommandSession
from offpolicy.launch.session import Session
from offpolicy.launch.snakemake import snakemake_log
from offpolicy.launch.snakemake.configuration import handed_over
from offpolicy.launch.snakemake.private_names import require_names
from offpolicy.launch.snakemake.script import Script, script_of
from offpolicy.pipeline.suite import Suite

_WRAPPED = ("execute", "_build_dag", "delete_output")


def hooks_of(workflow: Any) -> "Hooks":
    """Returns the workflow's hooks, which are put in on the first call."""
    if not hasattr(workflow, "offpolicy_hooks"):
        workflow.offpolicy_hooks = Hooks(workflow)
    return workflow.offpolicy_hooks


class Hooks:
    """Wraps Snakemake's methods, so that each suite is planned, locked and finished in time."""

    def __init__(self, workflow: Any) -> None:
        self.workflow = workflow
        self.sessions: dict[Path, Session] = {}
        self.is_running = False  # And not just looking, as --summary, --dry-run and --touch are.
        self.on_scheduler = False
        self.node_cores = 1
        self.made_local: set[str] = set()
        require_names("snakemake", workflow, *_WRAPPED, "_localrules", "logger_manager")
        require_names("snakemake", workflow.logger_manager, "_default_filehandler")
        for name in _WRAPPED:
            setattr(workflow, name, partial(self._wrapped, name, getattr(workflow, name)))

    def session_for(self, suite: Suite) -> Session:
        """Returns the one session of a folder. A module is read once for each `use rule`."""
        return self.sessions.setdefault(suite.folder.path, CommandSession(suite))

    def _wrapped(self, name: str, original: Callable[..., Any], **arguments: Any) -> Any:
        """Calls our method of the same name as Snakemake's, and exits if it refuses the input."""
        try:
            with exiting_at_ctrl_c(), before_exiting(self._unlock):
                return getattr(self, name.lstrip("_"))(original, **arguments)
        except InputError as error:
            sys.exit(refusal(error))

    def _unlock(self) -> None:
        if self.is_running:
            self.workflow.persistence.unlock()

    def _rules_of(self, session: Session) -> dict[str, Any]:
        """Returns the Snakemake rule of each of a session's steps."""
        scripts = ((script_of(rule), rule) for rule in self.workflow.rules)
        return {s.step: rule for s, rule in scripts if s and s.session is session}

    def execute(self, original: Callable[..., Any], executor_plugin: Any, **arguments: Any) -> Any:
        """Runs the workflow, and runs it again whenever a job finds a user's kernel wrong."""
        settings = executor_plugin.common_settings
        is_real = not (settings.dryrun_exec or settings.touch_exec)
        self.is_running = is_real and self.workflow.is_main_process
        self.on_scheduler = self.is_running and settings.non_local_exec
        if self.on_scheduler:
            from offpolicy.launch.snakemake.remote import adapted

            executor_plugin, self.node_cores = adapted(
                executor_plugin, arguments["executor_settings"], self.workflow
            )
        elif settings.dryrun_exec:
            # A dry run is not told its executor. Snakemake sets both of these for a cluster's.
            has_nodes = self.workflow.resource_settings.nodes is not None
            self.on_scheduler = has_nodes and self.workflow.execution_settings.use_threads
        snakemake_log.describe_jobs(self._reason_for)
        if self.is_running:
            if handed_over and handed_over[0].is_quiet:
                snakemake_log.keep_off_the_terminal()
            for rule in self.workflow.rules:
                if script := script_of(rule):
                    rule.run_func = partial(_noting_failure, script, rule.run_func)
        while True:
            try:
                return self._execute_once(
                    partial(original, executor_plugin=executor_plugin, **arguments)
                )
            except Exception:
                suites = [session.suite for session in self.sessions.values()]
                if not self.is_running or not sum(s.give_up_wrong_kernels() for s in suites):
                    raise

    def _reason_for(self, rule_name: str) -> str | None:
        script = script_of(self.workflow.get_rule(rule_name))
        return script.session.suite.why_due(script.step) if script else None

    def _execute_once(self, execute: Callable[[], Any]) -> Any:
        """Runs the workflow, and ends each session whatever happens."""
        succeeded = False
        try:
            result = execute()
            succeeded = True
            return result
        finally:
            for session in self.sessions.values():
                session.end(succeeded)

    def build_dag(self, original: Callable[[], None]) -> None:
        """Plans each suite before Snakemake lists its jobs, and starts the suite after that."""
        dag = self.workflow.dag
        require_names(
            "snakemake", dag, "forcerules", "rules_allowed_for_needrun", "incomplete_files"
        )
        for session in self.sessions.values():
            self._plan(session)
        self._leave_staleness_to_the_library()
        original()
        for session in self.sessions.values():
            rules = list(self._rules_of(session).values())
            ours = [job for job in dag.jobs if job.rule in rules]
            if ours and self.is_running:
                self._start(session, ours)
            elif ours and self.workflow.is_main_process:
                self._explain(session.suite)

    def _explain(self, suite: Suite) -> None:
        """Tells a user who only looks what a run would redo."""
        for notice in suite.notices():
            tell(notice)
        if any(folder.stale for folder in suite.step_folders):
            tell(
                f"{suite.folder.path} has results that are out of date. They stay so until they "
                "are made again, whatever is touched."
            )

    def _plan(self, session: Session) -> None:
        """Plans a suite's jobs, and keeps the rules of its small steps off the cluster."""
        workflow, dag, rules = self.workflow, self.workflow.dag, self._rules_of(session)
        forced = [
            step
            for step, rule in rules.items()
            if rule in dag.forcerules or any(map(rule.is_producer, dag.forcefiles))
        ]
        if forced:
            session.suite.survey(redo=forced)
        cores = None if self.on_scheduler else workflow.resource_settings.cores or 1
        patience = workflow.execution_settings.latency_wait if self.on_scheduler else 0
        session.plan = session.suite.plan(cores, self.node_cores, patience)
        for step, rule in rules.items():
            if session.plan.stays_on_login_node(step):
                workflow.localrules(rule.name)
                self.made_local.add(rule.name)
            elif rule.name in self.made_local:  # Its rule has since turned out to run uncompiled.
                workflow._localrules.discard(rule.name)

    def _leave_staleness_to_the_library(self) -> None:
        """Forces our due rules and holds back the others, whatever their time stamps say."""
        dag = self.workflow.dag
        allowed = set(dag.rules_allowed_for_needrun or (r.name for r in self.workflow.rules))
        for session in self.sessions.values():
            for step, rule in self._rules_of(session).items():
                if session.suite.is_due(step):
                    dag.forcerules.add(rule)
                else:
                    allowed.discard(rule.name)
        dag.rules_allowed_for_needrun = allowed
        # Our files get their names only when they are whole.
        incomplete_files = dag.incomplete_files

        async def of_other_rules() -> list[Any]:
            ours = {file for job in dag.jobs if script_of(job.rule) for file in job.output}
            return [file for file in await incomplete_files() if file not in ours]

        dag.incomplete_files = of_other_rules

    def _start(self, session: Session, jobs: list[Any]) -> None:
        """Starts a session with those of Snakemake's jobs that will run."""
        needed = [job for job in jobs if self.workflow.dag.needrun(job)]
        if self.on_scheduler and any(job.group for job in needed):
            raise InputError("--groups: jobs are sized for the queue already. Leave it out.")
        names = {s.job(job.wildcards).name for job in needed if (s := script_of(job.rule))}
        try:
            watcher = session.start(
                [job for job in session.plan.jobs.values() if job.name in names]
            )
            snakemake_log.write_to(session.suite.folder.path / "logs/snakemake.log", self.workflow)
        except OSError as error:
            sys.exit(refusal(error))
        watcher.follow(gently=self.on_scheduler)
        self.workflow.iocache.clear()  # Stale files have just been removed.
        self._forget_dead_runs(session.suite, jobs)

    def _forget_dead_runs(self, suite: Suite, jobs: list[Any]) -> None:
        """Removes Snakemake's locks and markers, which are left-overs since we hold the lock."""
        persistence = self.workflow.persistence
        require_names("snakemake", persistence, "_read_locks", "_get_key", "_unmark_incomplete")
        folder = suite.folder.path.resolve()
        locked = (Path(file).resolve() for _, file in persistence._read_locks())
        if any(file.is_relative_to(folder) for file in locked):
            persistence.cleanup_locks()
            Path(persistence.path, "locks").mkdir(exist_ok=True)  # That removed the folder too.
        for job in jobs:
            for file in job.output:
                persistence._unmark_incomplete(persistence._get_key(file))

    def delete_output(self, original: Callable[..., None], only_temp: bool, dryrun: bool) -> None:
        """Deletes the shards too, which are not declared as outputs."""
        sessions = [s for s in self.sessions.values() if s.suite.folder.private.exists()]
        if only_temp:
            sessions = []
        if not dryrun:
            for session in sessions:
                session.cleanup.enter_context(session.suite.locked())
        suites = [session.suite for session in sessions]
        original(only_temp=only_temp, dryrun=dryrun)
        in_dag = {s.session.suite for job in self.workflow.dag.jobs if (s := script_of(job.rule))}
        for suite in (suite for suite in suites if suite in in_dag):
            tell(f"{'Would delete' if dryrun else 'Deleting'} the shards in {suite.folder.path}")
            if not dryrun:
                suite.delete()


def _noting_failure(script: Script, run: Callable[..., None], *arguments: Any) -> None:
    """Runs one of our jobs on this machine as Snakemake does, and notes how it fails."""
    try:
        run(*arguments)
    except CalledProcessError as error:
        _input, _output, _params, wildcards, *_ = arguments
        script.session.note_failure(script.job(wildcards).name, error.returncode)
        raise
