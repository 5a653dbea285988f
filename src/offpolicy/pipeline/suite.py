"""The studies that one command runs: their plan, their lock and their workspace."""

import pickle
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.common.machine import allow_open_files, available_megabytes, process_megabytes
from offpolicy.experiment.collection import Experiments
from offpolicy.pipeline.comparison import TopFolder
from offpolicy.pipeline.costs import START_SECONDS
from offpolicy.pipeline.jobs import deal
from offpolicy.pipeline.mismatches import noted_mismatches, without_mismatches
from offpolicy.pipeline.part import Part
from offpolicy.pipeline.plan import (
    ACROSS,
    PLAN,
    ROLLOUT,
    SIMULATING,
    STEPS,
    Job,
    Plan,
    StudyPlan,
    manifest,
)
from offpolicy.pipeline.study import Study
from offpolicy.simulation.verification import verify_rules
from offpolicy.store.folder import Folder

# For one study. Figures are few, and each process that draws holds the tables.
_MOST_CORES = {"draw": 4, ROLLOUT: 16, "compare": 8}


class Suite:
    """Making one only reads the folder. `last` is the last step wanted."""

    def __init__(self, experiments: Experiments, path: Path, last: str = STEPS[-1]) -> None:
        self.experiments, self.name = experiments, experiments.name
        self.folder = Folder(path)
        self.workspace = self.folder.new_workspace()
        self.verify(experiments.by_folder)
        absent = [] if experiments.has_tasks else [*ACROSS]
        absent += [] if any(study.rolled_out for study in self.studies) else [ROLLOUT]
        self.all_steps = [step for step in STEPS if step not in absent]
        self.steps = [step for step in STEPS[: STEPS.index(last) + 1] if step in self.all_steps]

    def verify(self, places: Collection[str]) -> None:
        """Settles which rules run compiled in these studies, and finds what is left to do."""
        by_folder = dict(self.experiments.by_folder)
        for place in places:
            noted = without_mismatches(by_folder[place], self.folder.path / place)
            by_folder[place] = verify_rules(noted)
        self.experiments = replace(self.experiments, by_folder=by_folder)
        self.survey()

    def mismatched(self) -> list[str]:
        """Lists the studies whose jobs have found a kernel wrong. They must be verified again."""
        return [s.place for s in self.studies if noted_mismatches(s.experiment, s.folder.path)]

    def survey(self, redo: Collection[str] = ()) -> None:
        """Finds what is left to do. The steps in `redo` are, whatever the folder holds."""
        top, experiments = self.folder.path, self.experiments
        self.studies = [Study(e, top, place, redo) for place, e in experiments.by_folder.items()]
        self.parts: list[Part] = [*self.studies]
        if experiments.has_tasks:
            self.parts.append(TopFolder(self.name, self.studies, top, redo))

    def is_due(self, step: str) -> bool:
        return any(step in part.due for part in self.parts)

    @property
    def due(self) -> tuple[str, ...]:
        """Of the steps that are wanted."""
        return tuple(filter(self.is_due, self.steps))

    def _involved(self, step: str) -> list[Part]:
        """The folders that a step's jobs work on: those where it is due, or else all."""
        parts = self.parts[-1:] if step in ACROSS else self.parts[: len(self.studies)]
        return [part for part in parts if step in part.due] or parts

    def outputs(self, step: str, names: Collection[str] = ()) -> list[str]:
        """What the job of a step after the shards writes in the output folder: all, or `names`."""
        return [
            str(Path(part.place, name))
            for part in self._involved(step)
            for name in names or part.files[step]
        ]

    def plan(self, cores: int | None, node_cores: int = 1, patience: float = 0) -> Plan:
        """`cores` is None on a scheduler, where each job is given `node_cores`."""
        jobs: list[Job] = []
        for step in self.all_steps:
            pieces = [
                piece
                for number, part in enumerate(self._involved(step))
                for piece in part.pieces(step, f"{step}-{number}")
            ]
            if step in SIMULATING:
                jobs += deal(step, pieces, cores, node_cores)
            else:
                useful = len(pieces) * _MOST_CORES.get(step, 1)
                given = min(useful, cores or max(node_cores, 2))
                jobs.append(Job(step, step, tuple(pieces), START_SECONDS, given))
        studies = {
            study.place: StudyPlan(study.experiment, study.survey.sweep, study.survey.rerun)
            for study in self.studies
        }
        return Plan(self.name, studies, {j.name: j for j in jobs}, self.due, cores, patience)

    def check_memory(self, plan: Plan) -> None:
        """Refuses a plan whose jobs are to run on this machine, and cannot fit in it."""
        for step in plan.due if plan.cores else ():
            jobs = plan.jobs_of(step)
            each = max(job.megabytes for job in jobs)
            at_once = min(plan.cores or 1, sum(min(job.cores, len(job.pieces)) for job in jobs))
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
        return [notice for study in self.studies for notice in study.notices()]

    @contextmanager
    def locked(self) -> Iterator[None]:
        allow_open_files(len(self.parts))
        with ExitStack() as locks:
            for part in reversed(self.parts):
                locks.enter_context(part.folder.locked())
            yield

    def start(self, plan: Plan) -> None:
        """Leaves nothing stale in the folder, and the plan where jobs will find it."""
        self.workspace.mkdir()
        for part in self.parts:
            part.tidy(self.workspace)
        for step in plan.due:
            self.folder.remove(self.folder.path.glob(manifest(f"{step}-*")))
            for job in plan.jobs_of(step) if plan.shares_work(step) else ():
                (self.workspace / job.name).mkdir()
                for piece in job.pieces:
                    (self.workspace / piece.name).with_suffix(".free").touch()
        (self.workspace / PLAN).write_bytes(pickle.dumps(plan))

    def finish(self) -> None:
        for part in self.parts:
            part.folder.restamp()
        self.folder.remove_workspaces()

    def delete(self) -> None:
        for part in self.parts:
            part.delete()
        shutil.rmtree((self.folder.path / manifest("")).parent, ignore_errors=True)
