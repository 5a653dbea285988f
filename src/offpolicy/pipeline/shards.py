"""Works out which shards an experiment needs, and which of them a folder has already.

A shard is named `<label>-<key>-<instances>.parquet`. The key covers all that decides its numbers,
so a shard is either right for an experiment or has a name that the experiment never asks for.
A shard has some instances of a label on one part of its runs, which is usually all of them.
"""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa

from offpolicy.common.arrays import Ints
from offpolicy.common.arrow import to_numpy
from offpolicy.common.digests import digest, logic_digest
from offpolicy.common.errors import InputError
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.costs import Costs
from offpolicy.pipeline.plan import RERUN_SHARDS, SWEEP_SHARDS, Shard, module_of
from offpolicy.pipeline.run_parts import run_parts
from offpolicy.store.folder import Folder
from offpolicy.store.parquet import FORMAT_VERSION, open_table

_SHARD_NAME = re.compile(r"[a-z0-9_]*-[0-9a-f]{16}-[0-9a-f]{16}\.parquet")
# A shard is what a crash can lose, and what a process holds in memory.
_SHARD_SECONDS = 2.0
_SHARD_BYTES = 16 << 20


def shard_files(directory: Path) -> list[Path]:
    """Returns the shards in a directory, and none of the user's files."""
    return sorted(file for file in directory.glob("*.parquet") if _SHARD_NAME.fullmatch(file.name))


def prefix_of(file: Path) -> str:
    """Returns the part of a shard's name that has its label and key."""
    return file.name.rpartition("-")[0]


class ShardSurvey:
    """Lists a study's shards, each with the file that has its results if there is one.

    Making one only reads the folder. The steps in `redo` find no results.
    """

    def __init__(
        self, experiment: Experiment, folder: Folder, costs: Costs, redo: Collection[str] = ()
    ) -> None:
        self.folder = folder
        self.costs = costs
        self.sweep: list[Shard] = []
        self.rerun: list[Shard] = []
        self.damaged: list[Path] = []
        self._files: dict[str, list[Path]] = {}  # By prefix.
        for directory in (folder.path / SWEEP_SHARDS, folder.path / RERUN_SHARDS, folder.retired):
            for file in shard_files(directory):
                self._files.setdefault(prefix_of(file), []).append(file)

        source, measures = costs.source, experiment.measures
        # Rules and tasks count by their values, so the code that reads them is not in this.
        scoring = digest(
            FORMAT_VERSION,
            logic_digest(module_of("sweep")),
            (experiment.runs, experiment.schedule, experiment.seed, measures.names),
            [measure.digest for measure in measures.custom.values()],
        )
        sweep_key = digest(scoring, source.key(experiment.runs))
        rerun_key = digest(
            scoring,
            source.key(experiment.rerun_range.stop),
            logic_digest(module_of("rerun")),
            (experiment.rerun_runs, measures.select_by),
        )
        reuses_sweep = "sweep" not in redo
        reuses_rerun = reuses_sweep and "rerun" not in redo
        for label in experiment.labels.values():
            for runs in run_parts(source, label.program, experiment.sweep_range):
                self._add_sweep_shards(label, runs, sweep_key, reuses_sweep)
            for runs in run_parts(source, label.program, experiment.rerun_range):
                self._add_rerun_shard(label, runs, rerun_key, reuses_rerun)

    @property
    def shards(self) -> list[Shard]:
        return self.sweep + self.rerun

    def _add_sweep_shards(self, label: Label, runs: range, key: str, may_reuse: bool) -> None:
        """Adds a shard for each file with some of the label's instances, and more for the rest."""
        prefix = _prefix(label, key, runs)
        covered = np.zeros(len(label), bool)
        files = self._files.get(prefix, []) if may_reuse else []
        for file, ids in self._instances_in(files).items():
            rows = label.rows_of(ids)
            rows = rows[(rows >= 0) & ~covered[rows]]
            if len(rows):
                covered[rows] = True
                path = _path(SWEEP_SHARDS, prefix, label.ids[rows])
                self.sweep.append(Shard(path, label.name, rows, runs, found_in=file))
        if covered.all():
            return
        for block in _blocks(label, self._shard_size(label, runs)):
            rows = block[~covered[block]]
            if len(rows):
                path = _path(SWEEP_SHARDS, prefix, label.ids[rows])
                seconds = self.costs.sweep_seconds(label, len(rows), runs)
                self.sweep.append(Shard(path, label.name, rows, runs, seconds))

    def _add_rerun_shard(self, label: Label, runs: range, key: str, may_reuse: bool) -> None:
        """Adds the shard of the label's winners, which is named after all of its instances."""
        # The rerun compares a user's kernel with their code, so it depends on that too.
        user_rule = label.program.user_rule
        prefix = _prefix(label, key, runs, user_rule and user_rule.digest)
        path = _path(RERUN_SHARDS, prefix, label.ids)
        files = [file for file in self._files.get(prefix, []) if file.name == Path(path).name]
        found_in = next(iter(self._instances_in(files)), None) if may_reuse else None
        seconds = 0 if found_in else self.costs.rerun_seconds(label, runs)
        self.rerun.append(Shard(path, label.name, np.arange(0), runs, seconds, found_in))

    def _shard_size(self, label: Label, runs: range) -> int:
        """Returns how many of the label's instances go in one shard."""
        cost = self.costs.of_sweep(label)
        seconds_each = cost.seconds * len(runs) / len(label)
        size = max(_SHARD_SECONDS / seconds_each, cost.together)
        return max(int(min(size, _SHARD_BYTES / self.costs.instance_bytes)), 1)

    def _instances_in(self, files: list[Path]) -> dict[Path, Ints]:
        """Returns the instances in each file that can be read, and notes the others as damaged."""
        instances = {}
        for file in files:
            # A file that has changed since it was last read is read whole, to find any damage.
            columns = ["instance"] if self.folder.vouches_for(file) else None
            try:
                with open_table(file) as table:
                    instances[file] = to_numpy(table.read(columns, use_threads=False)["instance"])
            except (OSError, KeyError, InputError, pa.ArrowException):
                self.damaged.append(file)
        return instances


def _prefix(label: Label, *context: object) -> str:
    slug = re.sub(r"[^a-z0-9]+", "_", label.name.lower()).strip("_")[:40] or "label"
    return f"{slug}-{digest(context, label.name, label.algorithm, label.program.digest)}"


def _path(directory: str, prefix: str, ids: Ints) -> str:
    return f"{directory}/{prefix}-{digest(ids)}.parquet"


def _blocks(label: Label, size: int) -> list[Ints]:
    """Cuts the label's rows into blocks of at most `size`.

    A cut is made where λ changes if that is near, since instances with one λ share a trace.
    """
    changes, cuts = label.lambda_starts, [0]
    while (limit := cuts[-1] + size) < len(label):
        change = int(changes[np.searchsorted(changes, limit, side="right") - 1])
        cuts.append(change if change > cuts[-1] + size // 2 else limit)
    return np.split(np.arange(len(label)), cuts[1:])
