"""Holds what the `write` of every step is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from offpolicy.experiment.experiment import Experiment
from offpolicy.pipeline.plan import Plan, Shard, StudyPlan, WorkItem
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.source import Source
from offpolicy.store.reuse import Reuse


@dataclass(frozen=True)
class Assignment:
    """Tells a step what to do in one folder.

    The step writes its files in `draft`, under the names that they will have in `folder`.
    """

    plan: Plan
    item: WorkItem
    folder: Path
    draft: Path
    cores: int
    open_source: Callable[[Experiment, Path], Source] = source_of
    reuse: Reuse = field(default_factory=Reuse)

    @property
    def study(self) -> StudyPlan:
        return self.plan.studies[self.item.folder]

    @property
    def experiment(self) -> Experiment:
        return self.study.experiment

    @property
    def source(self) -> Source:
        return self.open_source(self.experiment, self.folder)

    @property
    def shard(self) -> Shard:
        """Returns the shard to write, for a step that works on shards."""
        assert self.item.shard is not None
        return self.item.shard
