"""The studies that one command runs: their plan, their lock and their workspace."""

import pickle
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.common.machine import available_megabytes, process_megabytes
from offpolicy.experiment.model import Experiment
from offpolicy.pipeline.costs import START_SECONDS
from offpolicy.pipeline.jobs import deal
from offpolicy.pipeline.plan import PLAN, SIMULATING, STEPS, Job, Plan, StudyPlan, manifest
from offpolicy.pipeline.study import Study
from offpolicy.simulation.verification import verify_rules
from offpolicy.store.folder import Folder

# Figures are few, and each process that draws holds the tables.
_MOST_DRAWING_CORES = 4


class Suite:
    """Making one only reads the folder. `last` is the last step wanted."""

    def __init__(self, experiment: Experiment, path: Path, last: str = STEPS[-1]) -> None:
        self.experiment = experiment = verify_rules(experiment)
        self.folder = Folder(path)
        self.workspace = self.folder.new_workspace()
        self.steps = STEPS[: STEPS.index(last) + 1]
        self.studies = [Study(experiment, self.folder.path)]

    def redo(self, steps: Collection[str]) -> None:
        """Makes these steps due, whatever the folder holds."""
        self.studies = [Study(old.experiment, old.folder.path, steps) for old in self.studies]

    def is_due(self, step: str) -> bool:
        return any(step in study.due for study in self.studies)

    @property
    def due(self) -> tuple[str, ...]:
        """Of the steps that are wanted."""
        return tuple(filter(self.is_due, self.steps))

    def _involved(self, step: str) -> dict[int, Study]:
        """The studies that a step's jobs work on: those where it is due, or else all."""
        numbered = dict(enumerate(self.studies))
        return {n: study for n, study in numbered.items() if step in study.due} or numbered

    def _place(self, study: Study) -> Path:
        return study.folder.path.relative_to(self.folder.path)

    def outputs(self, step: str, names: Collection[str] = ()) -> list[str]:
        """What the job of a step after the shards writes in the output folder: all, or `names`."""
        return [
            str(self._place(study) / name)
            for study in self._involved(step).values()
            for name in names or study.files[step]
        ]

    def plan(self, cores: int | None, node_cores: int = 1, patience: float = 0) -> Plan:
        """`cores` is None on a scheduler, where each job is given `node_cores`."""
        jobs: list[Job] = []
        for step in STEPS:
            involved = self._involved(step).items()
            pieces = [piece for number, study in involved for piece in study.pieces(step, number)]
            if step in SIMULATING:
                jobs += deal(step, pieces, cores, node_cores)
            else:
                useful = len(pieces) * (_MOST_DRAWING_CORES if step == "draw" else 1)
                given = min(useful, cores or max(node_cores, 2))
                jobs.append(Job(step, step, tuple(pieces), START_SECONDS, given))
        studies = [
            StudyPlan(
                str(self._place(study)),
                study.experiment,
                study.survey.sweep,
                study.survey.rerun,
                study.keys,
            )
            for study in self.studies
        ]
        return Plan(studies, {job.name: job for job in jobs}, self.due, cores, patience)

    def check_memory(self, plan: Plan) -> None:
        """Refuses a plan whose jobs are to run on this machine, and cannot fit in it."""
        for step in plan.due if plan.cores else ():
            jobs = plan.jobs_of(step)
            each = max(job.megabytes for job in jobs)
            at_once = min(plan.cores or 1, sum(min(job.cores, len(job.pieces)) for job in jobs))
            allowed = min(process_megabytes(), available_megabytes())
            if each > allowed:
                raise InputError(
                    f"{self.experiment.name}: a {step} job needs about {each / 1000:,.1f} GB of "
                    f"memory, and {allowed / 1000:,.1f} GB are allowed here. Lower `steps` or "
                    "`runs`, raise the limit, or use a larger machine."
                )
            if at_once > (fit := int(available_megabytes() // max(each, 1))):
                raise InputError(
                    f"{self.experiment.name}: {at_once} {step} jobs of about {each / 1000:,.1f} GB "
                    f"each do not fit in this machine's memory together. Add -j {fit}."
                )

    def notices(self) -> list[str]:
        return [notice for study in self.studies for notice in study.notices()]

    @contextmanager
    def locked(self) -> Iterator[None]:
        with ExitStack() as locks:
            for path in dict.fromkeys([self.folder.path, *(s.folder.path for s in self.studies)]):
                locks.enter_context(Folder(path).locked())
            yield

    def start(self, plan: Plan) -> None:
        """Leaves nothing stale in the folder, and the plan where jobs will find it."""
        self.workspace.mkdir()
        for study in self.studies:
            study.tidy(self.workspace)
        for step in plan.due:
            self.folder.remove(self.folder.path.glob(manifest(f"{step}-*")))
            for job in plan.jobs_of(step) if plan.shares_work(step) else ():
                (self.workspace / job.name).mkdir()
                for piece in job.pieces:
                    (self.workspace / piece.name).with_suffix(".free").touch()
        (self.workspace / PLAN).write_bytes(pickle.dumps(plan))

    def finish(self) -> None:
        for study in self.studies:
            study.folder.restamp()
        self.folder.remove_workspaces()

    def delete(self) -> None:
        for study in self.studies:
            study.delete()
        shutil.rmtree((self.folder.path / manifest("")).parent, ignore_errors=True)
