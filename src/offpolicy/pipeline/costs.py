"""Estimates time, memory and disk, to size shards and jobs. `offpolicy plan` adds a probe."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.run_parts import run_parts
from offpolicy.simulation.source import Source
from offpolicy.store.columns import stored_measures
from offpolicy.tracer.program import Program, instance_count

# These are constants, and are not measured here, so that all machines cut the same shards.
_SECONDS_PER_OPERATION = 0.2e-9
_SECONDS_PER_BYTE = 5e-9
_SECONDS_PER_CALL = 1e-5
START_SECONDS = 0.5  # Of a job.
COMPILE_SECONDS = 0.1  # Of a label, in each job.
SECONDS_PER_SHARD = 0.01
_DRAWING_SECONDS = 0.4  # Of a label.
_BASE_MEGABYTES = 250
_CALLS_PER_ROLLED_OUT_STEP = 3


class StudySeconds(NamedTuple):
    """Holds the estimates from which the table of steps works out the time of each."""

    tables: float  # To read or write all the results once.
    rerun: float  # For what is left of the rerun.
    one_run: float  # For one run of that.
    compiling: float  # For a kernel of each label.
    panels: float  # To draw what each label adds to the figures.
    rollout: float


@dataclass(frozen=True)
class RunCost:
    """Holds the estimate for one run of some instances."""

    seconds: float
    together: int  # A shard with fewer instances would waste lanes, or read its runs too often.


def run_cost(source: Source, program: Program, parameters: Columns, runs: int) -> RunCost:
    """Estimates the simulation of one of `runs` runs, for the instances with these parameters."""
    work = source.workload(program, parameters, runs)
    sums = instance_count(parameters) * len(source.measures.names) * len(source.schedule.edges)
    seconds = (
        work.operations * _SECONDS_PER_OPERATION
        + (work.data_bytes + sums) * _SECONDS_PER_BYTE
        + work.python_calls * _SECONDS_PER_CALL
        + work.uncompiled_updates * program.seconds
    )
    return RunCost(seconds, work.together)


def likely_winners(label: Label) -> Ints:
    """Returns two rows for each λ, which stand in for those that the rerun will select."""
    firsts = label.lambda_starts
    lasts = np.append(firsts[1:], len(label)) - 1
    return np.union1d(firsts, lasts)


class Costs:
    """Estimates one study. A label is estimated only if it has work left."""

    def __init__(self, experiment: Experiment, source: Source) -> None:
        self.experiment = experiment
        self.source = source
        self._of_sweep: dict[str, RunCost] = {}

    def of_sweep(self, label: Label) -> RunCost:
        """Returns the cost of one run of all the label's instances."""
        if label.name not in self._of_sweep:
            runs = self.experiment.runs
            self._of_sweep[label.name] = run_cost(
                self.source, label.program, label.parameters, runs
            )
        return self._of_sweep[label.name]

    def sweep_seconds(self, label: Label, instances: int, runs: range) -> float:
        """Returns the time to simulate and store so many of the label's instances on these runs."""
        simulating = self.of_sweep(label).seconds * instances / len(label)
        return len(runs) * (simulating + self._storing_seconds(instances) / self.experiment.runs)

    def rerun_seconds(self, label: Label, runs: range) -> float:
        """Returns the time to simulate two winners for each λ on these runs."""
        if not self.experiment.rerun_runs:
            return 0
        winners = label.parameters_at(likely_winners(label))
        return len(runs) * run_cost(self.source, label.program, winners, len(runs)).seconds

    def of_steps(self, rerun_seconds: float) -> StudySeconds:
        """Returns what the steps that simulate no shards are estimated from."""
        experiment = self.experiment
        rolled_out = experiment.rollout.steps if experiment.rollout else 0
        return StudySeconds(
            tables=self._storing_seconds(experiment.instances),
            rerun=rerun_seconds,
            one_run=rerun_seconds / len(experiment.rerun_range),
            compiling=COMPILE_SECONDS * len(experiment.labels),
            panels=_DRAWING_SECONDS * len(experiment.labels),
            rollout=rolled_out * _CALLS_PER_ROLLED_OUT_STEP * _SECONDS_PER_CALL,
        )

    @cached_property
    def instance_bytes(self) -> int:
        """Returns the size of one instance's results in its shards. The tables take as much."""
        experiment = self.experiment
        parts = max(
            len(run_parts(self.source, label.program, experiment.sweep_range))
            for label in experiment.labels.values()
        )
        numbers = 2 * (experiment.runs + parts * (len(experiment.schedule.bin_edges) + 1))
        return 8 * (numbers * len(stored_measures(experiment.measures.names)) + 8)

    def _storing_seconds(self, instances: int) -> float:
        return 2 * instances * self.instance_bytes * _SECONDS_PER_BYTE

    def megabytes(self, instances: int) -> int:
        """Returns the peak memory of a process that holds the results of so many instances."""
        results = 8 * instances * self.instance_bytes
        return _BASE_MEGABYTES + (self._source_bytes + results) // 10**6

    @cached_property
    def _source_bytes(self) -> int:
        experiment = self.experiment
        return self.source.memory_bytes(experiment.labels.values(), experiment.rerun_range.stop)

    @property
    def disk_bytes(self) -> float:
        """Returns the size of the shards, the tables and any stream that the folder keeps."""
        experiment = self.experiment
        winners = sum(2 * len(label.lambda_starts) for label in experiment.labels.values())
        instances = experiment.instances + min(winners, experiment.instances)
        return 2.2 * instances * self.instance_bytes + experiment.record.stream_bytes
