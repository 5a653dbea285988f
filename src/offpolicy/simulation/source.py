"""Says what every source of runs gives, so that nothing above asks which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.trajectory import Trajectory
from offpolicy.engine.playback import Playback
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import Schedule
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomErrors
from offpolicy.measures.returns import ReturnFacts
from offpolicy.simulation.uncompiled_timing import seconds_per_update
from offpolicy.tasks.mdp.model import Model
from offpolicy.tracer.program import Program, instance_count

if TYPE_CHECKING:
    from offpolicy.engine.stepping import Stepper

# The lanes of the widest register. Estimates assume it, so that all machines cut the same shards.
ASSUMED_LANES = 8
_NUMBERS_IN_A_CALL = 2000  # A quick measure takes about so many in the time of one call.
DENSE, SPARSE, NO_KERNEL = "dense", "sparse", "none"  # What an instance may run on.
# Given a program and one instance's parameters, returns a stepper for each target of one run.
# There are none if the instance has no kernel.
Steppers = Callable[[Program, Columns], list["Stepper"]]


@dataclass(frozen=True)
class RunErrors:
    """Holds the errors of some instances in some consecutive runs."""

    sums: Floats  # run × measure × segment × instance: the errors, summed over each segment.
    initial: Floats  # run × measure: the error of the task's initial weights.
    # run × measure × instance: the error of the weights that a user's rule starts itself from.
    rule_start: Floats | None
    returns: Sequence[ReturnFacts] = ()  # By run, if the return error is measured.

    def of_last(self, measures: int) -> "RunErrors":
        """Returns the errors by only the last so many measures."""
        kept = np.s_[:, -measures:]
        rule_start = None if self.rule_start is None else self.rule_start[kept]
        return RunErrors(self.sums[kept], self.initial[kept], rule_start, self.returns)


@dataclass(frozen=True)
class TrialRun:
    """Holds the first few hundred steps of a source, with the error taken at each."""

    trajectories: list[Trajectory]  # One for each target.
    steppers: Steppers


@dataclass(frozen=True)
class Workload:
    """Counts what one run of some instances takes. `pipeline/costs.py` turns it into seconds."""

    operations: float  # Vector multiply-adds in kernels.
    data_bytes: float  # Sampled or read.
    python_calls: float
    uncompiled_updates: float
    together: int  # So many instances share one pass through a run.


@dataclass(frozen=True)
class SlowRoute:
    """Says why some of a label's instances run uncompiled on a source, and at what cost."""

    instances: int
    reason: str
    seconds: float  # Of one step of one instance, as measured.


class Source(ABC):
    """Gives the runs of one task. All instances see the same runs.

    A run depends on the seed and its own number alone, so more runs leave it as it is. Planning
    must load no LLVM, so a source imports the kernels only inside the methods that run them.
    """

    model: Model | None  # None for a stream.
    size: int  # The number of features.
    touched_features: int  # How many of them a compiled step works on.
    updates_per_step: float  # On average. A step updates each target that is active.
    runs_together = 1  # So many runs may go through a kernel in the time of one.

    def __init__(self, schedule: Schedule, seed: int, measures: ChosenMeasures) -> None:
        self.schedule = schedule
        self.seed = seed
        self.measures = measures
        self._slow_measures: dict[object, int] = {}

    @abstractmethod
    def key(self, runs: int) -> str:
        """Returns a digest of the data behind the first `runs` runs."""

    @property
    def code_key(self) -> str:
        """Returns a digest of any code of ours that makes the runs, and that no step imports."""
        return ""

    @abstractmethod
    def errors(
        self, label: Label, parameters: Columns, runs: range, not_learning: Columns | None
    ) -> Iterator[RunErrors]:
        """Simulates the instances with these parameters, and yields some runs' errors at a time.

        `not_learning` has the same instances with no step size. If it is given, their errors
        after one update with no reward are the `rule_start`.
        """

    @abstractmethod
    def trial(self, program: Program) -> TrialRun:
        """Returns a short run that needs no result folder, on which a user's rule is tried."""

    @abstractmethod
    def _first_updates(self, program: Program) -> tuple[Playback, int]:
        """Returns one target's first updates, and about how many it makes in a whole run."""

    def uncompiled_seconds(self, label: Label, rows: Ints) -> float:
        """Runs these instances uncompiled for a moment, and returns the mean time of an update."""
        return seconds_per_update(label, rows, *self._first_updates(label.program))

    @abstractmethod
    def steppers(self, run: int) -> Steppers:
        """Returns what takes an instance through a whole run by its kernel, an update at a time."""

    @abstractmethod
    def whole_run(self, run: int) -> dict[str, Trajectory]:
        """Returns a run in memory, by the name of each target, with the error at each step."""

    @abstractmethod
    def last_weights(self, label: Label, parameters: Columns, run: int) -> Floats:
        """Returns target × feature: one instance's weights after a run, or inf if they diverged."""

    @abstractmethod
    def custom_errors(self, program: Program, run: int, target: int) -> CustomErrors:
        """Returns the user's measures of a rule, for one target in one run."""

    def _example_errors(self, program: Program) -> CustomErrors:
        """Returns them for a run that needs no result folder."""
        return self.custom_errors(program, 0, 0)

    def try_measures(self, program: Program, label: str = "") -> int:
        """Returns how many of the user's measures take a call for each evaluation of this rule.

        It raises an InputError if one of them fails.
        """
        if not self.measures.custom:
            return 0
        read = tuple(self.measures.read_by_custom(program.ranks).items())
        if read not in self._slow_measures:
            self._slow_measures[read] = self._example_errors(program).tried(label).count(False)
        return self._slow_measures[read]

    def _measuring_calls(self, program: Program, numbers: float) -> float:
        """Returns the cost in calls of one evaluation by the user's measures of so many numbers."""
        return len(self.measures.custom) * numbers / _NUMBERS_IN_A_CALL + self.try_measures(program)

    @abstractmethod
    def workload(self, program: Program, parameters: Columns, runs: int) -> Workload:
        """Counts the work in one of `runs` runs, for the instances with these parameters."""

    @abstractmethod
    def memory_bytes(self, labels: Collection[Label], runs: int) -> int:
        """Estimates what a job holds of so many runs, and of the labels' state."""

    @abstractmethod
    def for_timing(self, steps: int) -> "Source":
        """Returns a source of runs with about so many steps, each of which costs what ours do.

        It needs no result folder, and leaves out the work in `set_up_seconds`.
        """

    def set_up_seconds(self) -> float:
        """Times what each shard does for each run, if that is too slow for a probe to repeat."""
        return 0

    def hidden_costs(self, program: Program) -> list[str]:
        """Returns what a probe cannot tell about a rule's time here, as clauses."""
        return ["whether the rule slows down as `s` fills"] if program.obstacle else []

    def can_keep(self, runs: int) -> bool:
        """Tells whether a job makes so many runs only once, however many shards read them."""
        return False

    def keep(self, runs: range) -> None:  # noqa: B027
        """Makes these runs now, if the source can keep them."""

    def kernels(self, program: Program, parameters: Columns) -> Array:
        """Returns what each instance runs on: DENSE, SPARSE or NO_KERNEL."""
        return np.full(instance_count(parameters), NO_KERNEL if program.obstacle else DENSE)

    def is_too_wide_to_compile(self, program: Program) -> bool:
        """Tells whether a rule runs uncompiled here for its width, whatever its parameters."""
        return False

    def refuse_unfit(self, label: Label) -> None:  # noqa: B027
        """Raises an InputError if the label's rule cannot run on this source."""

    def slow_route(self, label: Label) -> SlowRoute | None:
        """Returns the instances that this source must run uncompiled, if there are any."""
        return None

    def warn_of_memory(self, label: Label) -> None:  # noqa: B027
        """Warns if the label's rule makes this source hold far more than usual."""


def errors_after_one_update(error_sums: Callable[[], Floats]) -> Floats | None:
    """Returns the second segment of the sums, or None if the rule refuses the made-up update."""
    try:
        return error_sums()[:, :, 1]
    except InputError:  # As from `assert alpha > 1e-9`.
        return None
