"""Plans the studies that one command runs, and holds their lock and their workspace."""

import pickle
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.common.machine import (
    allow_open_files,
    available_megabytes,
    process_megabytes,
    require_executable_memory,
)
from offpolicy.experiment.collection import Experiments
from offpolicy.pipeline.costs import START_SECONDS
from offpolicy.pipeline.jobs import split_into_jobs
from offpolicy.pipeline.notices import sentences
from offpolicy.pipeline.plan import PLAN, Job, Plan, StudyPlan, manifest
from offpolicy.pipeline.step_folder import StepFolder
from offpolicy.pipeline.step_table import STEPS, needed_for, steps_on
from offpolicy.pipeline.study import Study
from offpolicy.pipeline.top_folder import TopFolder
from offpolicy.simulation.mismatches import noted_mismatches, without_mismatches
from offpolicy.simulation.verification import refuse_unfit_rules, verify_rules
from offpolicy.store.folder import Folder
from offpolicy.store.outdated import remove_outdated


class Suite:
    """Holds the study of each task in an experiment file.

    Making one only reads the folder. Only the `goals` are wanted, and the steps that they need.
    """

    def __init__(
        self, experiments: Experiments, path: Path, goals: Collection[str] = tuple(STEPS)
    ) -> None:
        self.experiments = experiments
        self.name = experiments.name
        self.folder = Folder(path)
        self.workspace = self.folder.new_workspace()
        self.goals = goals
        self.untried = list(experiments.by_folder)  # The studies whose rules are yet to be tried.
        for experiment in experiments.by_folder.values():
            refuse_unfit_rules(experiment)
        self.survey()

    def mismatched(self) -> list[str]:
        """Returns the folders of the studies whose jobs have found a kernel wrong."""
        return [s.place for s in self.studies if noted_mismatches(s.experiment, s.folder.path)]

    def give_up_wrong_kernels(self) -> bool:
        """Makes each rule uncompiled whose kernel a job found wrong. Returns whether any was."""
        self.untried = self.mismatched()
        if not self.untried:
            return False
        self.survey()
        return True

    def survey(self, redo: Collection[str] = ()) -> None:
        """Finds what is left to do. The steps in `redo` are due, whatever the folder holds."""
        top, by_folder = self.folder.path, dict(self.experiments.by_folder)
        for place in self.untried:
            by_folder[place] = without_mismatches(by_folder[place], top / place)
        studies = {place: Study(each, top, place, redo) for place, each in by_folder.items()}
        self._hold(studies, redo)
        # With no work left, a trial is only for the warning that a rule runs uncompiled.
        programs = [label.program for each in by_folder.values() for label in each.labels.values()]
        if self.untried and (self.due or any(program.obstacle for program in programs)):
            for place in self.untried:
                tried = verify_rules(by_folder[place])
                if tried is not by_folder[place]:
                    studies[place] = Study(tried, top, place, redo)
            self.untried = []
            self._hold(studies, redo)

    def _hold(self, studies: dict[str, Study], redo: Collection[str]) -> None:
        """Makes these the suite's studies, by their places."""
        by_folder = {place: study.experiment for place, study in studies.items()}
        self.experiments = replace(self.experiments, by_folder=by_folder)
        self.studies = list(studies.values())
        self.step_folders: list[StepFolder] = [*self.studies]
        present = {step.name for study in self.studies for step in study.steps}
        if self.experiments.has_tasks:
            self.step_folders.append(TopFolder(self.name, self.studies, self.folder.path, redo))
            present |= {step.name for step in steps_on("suite")}
        self.all_steps = [name for name in STEPS if name in present]
        self.steps = [name for name in self.all_steps if name in needed_for(*self.goals)]

    def is_due(self, step: str) -> bool:
        return any(step in folder.due for folder in self.step_folders)

    @property
    def due(self) -> tuple[str, ...]:
        """Returns the wanted steps that have work left."""
        return tuple(filter(self.is_due, self.steps))

    def _folders_for(self, step: str) -> list[StepFolder]:
        """Returns the folders that a step's jobs work on: those where it is due, or else all."""
        studies = len(self.studies)
        is_on_top = STEPS[step].works_on == "suite"
        folders = self.step_folders[studies:] if is_on_top else self.step_folders[:studies]
        return [folder for folder in folders if step in folder.due] or folders

    def outputs(self, step: str) -> dict[str, list[str]]:
        """Returns the files that a step writes, by the place of their folder."""
        return {folder.place: folder.files[step] for folder in self._folders_for(step)}

    def plan(self, cores: int | None, node_cores: int = 1, patience: float = 0) -> Plan:
        """Splits the work into jobs. `cores` is None on a cluster, where a job has `node_cores`."""
        jobs: list[Job] = []
        for name in self.all_steps:
            step, items = STEPS[name], []
            for number, folder in enumerate(self._folders_for(name)):
                items += folder.work_items(step, f"{name}-{number}")
            if step.works_on == "shard":
                count = self.experiments.chunks if name == "sweep" else None
                jobs += split_into_jobs(name, items, cores, node_cores, count)
            else:
                job_cores = min(len(items) * step.most_cores, cores or max(node_cores, 2))
                jobs.append(Job(name, name, tuple(items), START_SECONDS, job_cores))
        studies = {
            study.place: StudyPlan(study.experiment, study.survey.sweep, study.survey.rerun)
            for study in self.studies
        }
        return Plan(self.name, studies, {job.name: job for job in jobs}, self.due, cores, patience)

    def check_machine(self, plan: Plan) -> None:
        """Refuses a plan whose jobs are to run on this machine, if they cannot."""
        if plan.cores is None:
            return
        for step in plan.due:
            if STEPS[step].runs_kernels:
                require_executable_memory()
            jobs = plan.jobs_of(step)
            each = max(job.megabytes for job in jobs)
            at_once = min(plan.cores, sum(min(job.cores, len(job.work_items)) for job in jobs))
            allowed = min(process_megabytes(), available_megabytes())
            if each > allowed:
                raise InputError(
                    f"{self.name}: a {step} job needs about {each / 1000:,.1f} GB of "
                    f"memory, and {allowed / 1000:,.1f} GB are allowed here. Lower `steps` or "
                    "`runs`, raise the limit, or use a larger machine."
                )
            if at_once > (fit := int(available_megabytes() // max(each, 1))):
                raise InputError(
                    f"{self.name}: {at_once} {step} jobs of about {each / 1000:,.1f} GB "
                    f"each do not fit in this machine's memory together. Add -j {fit}."
                )

    def notices(self) -> list[str]:
        """Says which stored work is kept after an upgrade, which is done again, and why."""
        by_folder = (folder.notices(self.steps) for folder in self.step_folders)
        lost = [sentence for study in self.studies for sentence in study.lost_shards()]
        return lost + sentences(by_folder, self.experiments.has_tasks)

    def why_due(self, step: str) -> str:
        """Returns the reason why a step must run, for Snakemake's log."""
        reasons = [folder.reasons.get(step) for folder in self.step_folders]
        for study in self.studies:
            reasons += [each.reason for each in study.survey.notices if step in each.action]
        distinct = list(dict.fromkeys(filter(None, reasons)))
        return "; ".join(distinct[:3]) or "its results have yet to be made"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other runs out of all the folders."""
        allow_open_files(len(self.step_folders))
        with ExitStack() as locks:
            for each in reversed(self.step_folders):
                locks.enter_context(each.folder.locked())
            yield

    def start(self, plan: Plan) -> None:
        """Leaves nothing stale in the folder, and the plan where jobs will find it."""
        self.workspace.mkdir()
        for each in self.step_folders:
            each.keep_old_results(self.workspace)
            each.tidy(self.workspace)
        for step in plan.due:
            self.folder.remove(self.folder.path.glob(manifest(f"{step}-*")))
            if plan.shares_work(step):
                self._offer(plan.jobs_of(step))
        (self.workspace / PLAN).write_bytes(pickle.dumps(plan))

    def _offer(self, jobs: list[Job]) -> None:
        """Makes a file for each work item, which a job claims by moving it to its own folder."""
        for job in jobs:
            (self.workspace / job.name).mkdir()
            for item in job.work_items:
                (self.workspace / item.name).with_suffix(".free").touch()

    def finish(self) -> None:
        """Brings the receipts up to date after the last job, and removes what is left over."""
        is_replaced = all(study.has_results for study in self.studies)
        for each in self.step_folders:
            each.folder.restamp()
            if is_replaced:
                remove_outdated(each.folder)
        self.folder.remove_workspaces()

    def delete(self) -> None:
        """Removes all that any step wrote, and none of the user's files."""
        for each in self.step_folders:
            each.delete()
        shutil.rmtree((self.folder.path / manifest("")).parent, ignore_errors=True)
