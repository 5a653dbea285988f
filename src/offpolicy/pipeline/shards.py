"""Which shards an experiment needs, and which of them a folder has already.

A shard is named `<label>-<key>-<instances>.parquet`. The key covers all that decides its numbers,
so a shard is either right for an experiment or has a name that the experiment never asks for.
A shard has some instances of a label on one part of its runs, which is usually all of them.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from offpolicy.common.arrays import Ints
from offpolicy.common.digests import digest, logic_digest
from offpolicy.common.errors import InputError
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.costs import Costs, Work
from offpolicy.pipeline.run_parts import run_parts
from offpolicy.store.folder import Folder
from offpolicy.store.parquet import FORMAT_VERSION, open_table, to_numpy

SHARD_NAME = re.compile(r"[a-z0-9_]*-[0-9a-f]{16}-[0-9a-f]{16}\.parquet")
SWEEP, RERUN = "shards", "rerun/shards"
# A shard is what a crash can lose, and what a process holds in memory.
_SHARD_SECONDS = 2.0
_SHARD_BYTES = 16 << 20
_TASK_NAMES = ("name", "states", "actions")


@dataclass(frozen=True)
class Shard:
    path: str  # In the output folder.
    label: str
    rows: Ints  # Among the label's instances. Empty for a rerun, whose job selects them.
    runs: range
    seconds: float = 0  # To compute it; 0 if it need not be.
    source: Path | None = None  # A file that holds its results, and maybe others.

    @property
    def missing(self) -> bool:
        return self.source is None


@dataclass
class Survey:
    sweep: list[Shard] = field(default_factory=list)
    rerun: list[Shard] = field(default_factory=list)
    damaged: list[Path] = field(default_factory=list)

    @property
    def shards(self) -> list[Shard]:
        return self.sweep + self.rerun


def _context(experiment: Experiment, runs: int) -> str:
    """All that decides the first `runs` runs, and how they are measured."""
    task, features = experiment.source, experiment.features
    outcomes, rewards, cuts = experiment.outcomes, experiment.rewards, experiment.cuts
    return digest(
        FORMAT_VERSION,
        # Rules and tasks count by their values, so the code that reads them is not in this.
        logic_digest("offpolicy.pipeline.steps.sweep"),
        experiment.stream.key
        if experiment.stream
        else [getattr(task, f.name) for f in fields(task) if f.name not in _TASK_NAMES],
        (experiment.runs, experiment.schedule, experiment.seed, experiment.measures),
        [measure.digest for measure in experiment.custom_measures.values()],
        features[:runs] if features is not None and features.ndim == 3 else features,
        [None if by_run is None else by_run[:runs] for by_run in (outcomes, rewards)],
        None if cuts is None or not cuts[:runs].any() else cuts[:runs],
    )


def _prefix(label: Label, *context: object) -> str:
    slug = re.sub(r"[^a-z0-9]+", "_", label.name.lower()).strip("_")[:40] or "label"
    return f"{slug}-{digest(context, label.name, label.algorithm, label.program.digest)}"


def prefix_of(file: Path) -> str:
    """A shard's label and key, without its instances."""
    return file.name.rpartition("-")[0]


def _path(directory: str, prefix: str, label: Label, rows: Ints) -> str:
    return f"{directory}/{prefix}-{digest(label.ids[rows])}.parquet"


def survey(
    experiment: Experiment, folder: Folder, costs: Costs, redo: Collection[str] = ()
) -> Survey:
    """Reads the folder, and changes nothing in it. The steps in `redo` find no shards."""
    found: dict[str, list[Path]] = {}
    for directory in (folder.path / SWEEP, folder.path / RERUN, folder.retired):
        for file in shard_files(directory):
            found.setdefault(prefix_of(file), []).append(file)
    sweep_context = _context(experiment, experiment.runs)
    rerun_context = (
        _context(experiment, experiment.rerun_range.stop),
        experiment.rerun_runs,
        logic_digest("offpolicy.pipeline.steps.rerun"),
        experiment.select_by,
    )
    result = Survey()

    def contents(files: list[Path]) -> dict[Path, Ints]:
        ids = {file: _instances(file, verify=not folder.vouches_for(file)) for file in files}
        result.damaged += [file for file, held in ids.items() if held is None]
        return {file: held for file, held in ids.items() if held is not None}

    for label in experiment.labels.values():
        estimate = _Estimate(label, costs)
        for runs in run_parts(experiment, label, experiment.sweep_range):
            prefix = _prefix(label, sweep_context, runs)
            held = {} if "sweep" in redo else contents(found.get(prefix, []))
            result.sweep += _sweep_shards(label, runs, prefix, held, estimate)

        for runs in run_parts(experiment, label, experiment.rerun_range):
            # The rerun compares a user's kernel with their code, so it depends on that too.
            code = [label.program.user_rule.digest] if label.program.user_rule else []
            prefix, rows = _prefix(label, *rerun_context, runs, *code), np.arange(len(label))
            path = _path(RERUN, prefix, label, rows)
            same = [file for file in found.get(prefix, []) if file.name == Path(path).name]
            source = None if {"sweep", "rerun"} & set(redo) else next(iter(contents(same)), None)
            seconds = 0 if source else estimate.rerun_seconds * len(runs)
            result.rerun.append(Shard(path, label.name, rows[:0], runs, seconds, source))
    return result


def shard_files(directory: Path) -> list[Path]:
    """The shards in a directory, and none of the user's files."""
    return sorted(file for file in directory.glob("*.parquet") if SHARD_NAME.fullmatch(file.name))


def _instances(file: Path, verify: bool) -> Ints | None:
    """The ids in a shard, or None if it is damaged. To verify is to read it all."""
    try:
        with open_table(file) as table:
            return to_numpy(
                table.read(None if verify else ["instance"], use_threads=False)["instance"]
            )
    except (OSError, KeyError, InputError, pa.ArrowException):
        return None


class _Estimate:
    """Of one label, made only if it has work left. Its seconds are for one run."""

    def __init__(self, label: Label, costs: Costs) -> None:
        self.label, self.costs = label, costs

    @cached_property
    def _work(self) -> Work:
        return self.costs.packing(self.label, self.label.parameters)

    def _seconds(self, work: Work) -> float:
        return self.costs.simulation_seconds(work) / self.costs.experiment.runs

    def shard_seconds(self, instances: int, runs: range) -> float:
        storing = self.costs.storage_seconds(instances) / self.costs.experiment.runs
        return len(runs) * (self._seconds(self._work) * instances / len(self.label) + storing)

    def shard_size(self, runs: range) -> int:
        each = self._seconds(self._work) * len(runs) / len(self.label)
        # Fewer instances than the engine runs together would waste its lanes.
        size = max(_SHARD_SECONDS / each, *map(len, self._work.tiles))
        return max(int(min(size, _SHARD_BYTES / self.costs.instance_bytes)), 1)

    @cached_property
    def rerun_seconds(self) -> float:
        """About two winners for each λ."""
        label, first = self.label, self.label.lambda_starts
        rows = np.union1d(first, np.append(first[1:], len(label)) - 1)
        seconds = self._seconds(self.costs.packing(label, label.parameters_at(rows)))
        return seconds if self.costs.experiment.rerun_runs else 0


def _sweep_shards(
    label: Label, runs: range, prefix: str, held: dict[Path, Ints], estimate: _Estimate
) -> list[Shard]:
    shards, covered = [], np.zeros(len(label), bool)

    def add(rows: Ints, seconds: float, source: Path | None) -> None:
        path = _path(SWEEP, prefix, label, rows)
        shards.append(Shard(path, label.name, rows, runs, seconds, source))

    for file, ids in held.items():
        rows = label.rows_of(ids)
        rows = rows[(rows >= 0) & ~covered[rows]]
        if len(rows):
            covered[rows] = True
            add(rows, 0, file)
    for block in () if covered.all() else _blocks(label, estimate.shard_size(runs)):
        if len(rows := block[~covered[block]]):
            add(rows, estimate.shard_seconds(len(rows), runs), None)
    return shards


def _blocks(label: Label, size: int) -> list[Ints]:
    """Runs of at most `size` rows, cut where λ changes if that is near: lanes share a trace."""
    changes, cuts = label.lambda_starts, [0]
    while (limit := cuts[-1] + size) < len(label):
        change = int(changes[np.searchsorted(changes, limit, side="right") - 1])
        cuts.append(change if change > cuts[-1] + size // 2 else limit)
    return np.split(np.arange(len(label)), cuts[1:])
