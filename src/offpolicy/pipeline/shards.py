"""Works out which shards an experiment needs, and which of them a folder has already.

A shard has some instances of a label on one part of its runs, which is usually all of them.
After an upgrade, shards that still hold are given their new names.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.common.arrow import to_numpy
from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.costs import Costs
from offpolicy.pipeline.earlier_study import UNREADABLE, EarlierStudy
from offpolicy.pipeline.notices import FORCED, Notice
from offpolicy.pipeline.older_shards import older_shards, why_not_kept
from offpolicy.pipeline.plan import RERUN_SHARDS, SWEEP_SHARDS, Shard
from offpolicy.pipeline.shard_names import prefix_of, prefixes_of, shard_files, shard_path, slug_of
from offpolicy.store.folder import Folder
from offpolicy.store.parquet import open_table

_DIRECTORIES = {"sweep": SWEEP_SHARDS, "rerun": RERUN_SHARDS}
# A shard is what a crash can lose, and what a process holds in memory.
_SHARD_SECONDS = 2.0
_SHARD_BYTES = 16 << 20


class ShardSurvey:
    """Lists a study's shards, each with the file that has its results if there is one.

    Making one only reads the folder, and after an upgrade simulates a sample of what is in it.
    The steps in `redo` find no results.
    """

    def __init__(
        self, experiment: Experiment, folder: Folder, costs: Costs, redo: Collection[str] = ()
    ) -> None:
        self.experiment = experiment
        self.folder = folder
        self.costs = costs
        self.earlier = EarlierStudy(experiment, folder, costs)
        self.sweep: list[Shard] = []
        self.rerun: list[Shard] = []
        self.damaged: list[Path] = []
        self.kept: dict[Path, Path] = {}  # An earlier offpolicy's shards, each with today's name.
        self.notices: list[Notice] = []
        self._files: dict[str, list[Path]] = {}  # By prefix.
        self._by_slug: dict[str, list[Path]] = defaultdict(list)
        for directory in (*(folder.path / name for name in _DIRECTORIES.values()), folder.retired):
            for file in shard_files(directory):
                self._files.setdefault(prefix_of(file), []).append(file)
                self._by_slug[file.name.partition("-")[0]].append(file)

        labels = experiment.labels.values()
        names_from = experiment, costs.source, self.earlier.now
        self._prefixes = {label.name: prefixes_of(*names_from, label) for label in labels}
        self._todays = {
            prefix
            for by_step in self._prefixes.values()
            for by_runs in by_step.values()
            for prefix in by_runs.values()
        }
        for label in labels:
            self._add_label(label, redo)

    def _add_label(self, label: Label, redo: Collection[str]) -> None:
        """Adds a label's shards, and a notice if work that the folder has done is done again."""
        prefixes, kept_before = self._prefixes[label.name], len(self.kept)
        first_sweep, first_rerun = len(self.sweep), len(self.rerun)

        forced = FORCED if self.earlier.ran(label) else None
        why_swept = forced if "sweep" in redo else self._keep_or_say_why(label, "sweep")
        for runs, prefix in prefixes["sweep"].items():
            self._add_sweep_shards(label, runs, prefix, may_reuse="sweep" not in redo)
        swept = self.sweep[first_sweep:]

        is_forced = "sweep" in redo or "rerun" in redo
        why_rerun = (
            forced if is_forced else why_swept or self._keep_or_say_why(label, "rerun", swept)
        )
        for runs, prefix in prefixes["rerun"].items():
            self._add_rerun_shard(label, runs, prefix, may_reuse=not is_forced)

        if len(self.kept) > kept_before:
            reason = "a sample of them comes out the same with this version of offpolicy"
            self.notices.append(Notice("Keeping the stored results of", label.name, reason))
        if why_swept and any(shard.missing for shard in swept):
            self.notices.append(Notice("Redoing the sweep of", label.name, why_swept))
        elif why_rerun and any(shard.missing for shard in self.rerun[first_rerun:]):
            self.notices.append(Notice("Redoing the rerun of", label.name, why_rerun))

    def _keep_or_say_why(self, label: Label, step: str, swept: Sequence[Shard] = ()) -> str | None:
        """Keeps the shards of a label that only an upgrade has made stale.

        Returns why stored shards of the step are of no use, or None if there is no such reason.
        """
        if not self.earlier.ran(label):
            return self.earlier.why_unknown(label, has_shards=bool(self._by_slug[slug_of(label)]))
        if reason := self.earlier.why_void(label, step):
            return reason
        directory = self.folder.path / _DIRECTORIES[step]
        in_place = [file for file in self._by_slug[slug_of(label)] if file.parent == directory]
        if step == "rerun" and in_place:
            in_place = [file for file in in_place if file.stem.endswith(digest(label.ids))]
            if not in_place:
                return "the grid has changed"
        if not self.earlier.has_our_side_changed(label):
            return None
        older = [file for file in in_place if prefix_of(file) not in self._todays]
        if in_place and not older:
            return None
        found = older_shards(
            label, list(self._instances_in(older)), self.experiment.measures.select_by
        )
        prefixes = self._prefixes[label.name][step]
        if reason := why_not_kept(self.earlier, label, found, prefixes.keys(), swept):
            return reason
        for file, runs in found:
            self.kept[file] = file.with_name(file.name.replace(prefix_of(file), prefixes[runs]))
            self._files.setdefault(prefixes[runs], []).append(file)
        return None

    @property
    def shards(self) -> list[Shard]:
        return self.sweep + self.rerun

    def _add_sweep_shards(self, label: Label, runs: range, prefix: str, may_reuse: bool) -> None:
        """Adds a shard for each file with some of the label's instances, and more for the rest."""
        covered = np.zeros(len(label), bool)
        files = self._files.get(prefix, []) if may_reuse else []
        for file, ids in self._instances_in(files).items():
            rows = label.rows_of(ids)
            rows = rows[(rows >= 0) & ~covered[rows]]
            if len(rows):
                covered[rows] = True
                path = shard_path(SWEEP_SHARDS, prefix, label.ids[rows])
                self.sweep.append(Shard(path, label.name, rows, runs, found_in=file))
        if covered.all():
            return
        for block in _blocks(label, self._shard_size(label, runs)):
            rows = block[~covered[block]]
            if len(rows):
                path = shard_path(SWEEP_SHARDS, prefix, label.ids[rows])
                seconds = self.costs.sweep_seconds(label, len(rows), runs)
                self.sweep.append(Shard(path, label.name, rows, runs, seconds))

    def _add_rerun_shard(self, label: Label, runs: range, prefix: str, may_reuse: bool) -> None:
        """Adds the shard of the label's winners, which is named after all of its instances."""
        path = shard_path(RERUN_SHARDS, prefix, label.ids)
        same_grid = Path(path).name.removeprefix(prefix)
        files = [file for file in self._files.get(prefix, []) if file.name.endswith(same_grid)]
        sound = (f for f in files if self.folder.vouches_for(f) or self._instances_in([f]))
        found_in = next(sound, None) if may_reuse else None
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
            if file in self.damaged:
                continue
            # A file that has changed since it was last read is read whole, to find any damage.
            columns = ["instance"] if self.folder.vouches_for(file) else None
            try:
                with open_table(file) as table:
                    instances[file] = to_numpy(table.read(columns, use_threads=False)["instance"])
            except UNREADABLE as error:
                # A later release's shard may have a format that we cannot read, and is not lost.
                if prefix_of(file) in self._todays or not isinstance(error, InputError):
                    self.damaged.append(file)
        return instances


def _blocks(label: Label, size: int) -> list[Ints]:
    """Cuts the label's rows into blocks of at most `size`.

    A cut is made where λ changes if that is near, since instances with one λ share a trace.
    """
    changes, cuts = label.lambda_starts, [0]
    while (limit := cuts[-1] + size) < len(label):
        change = int(changes[np.searchsorted(changes, limit, side="right") - 1])
        cuts.append(change if change > cuts[-1] + size // 2 else limit)
    return np.split(np.arange(len(label)), cuts[1:])
