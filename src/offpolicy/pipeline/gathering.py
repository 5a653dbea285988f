"""Reads one label's shards as if they were one: instances in order, and all runs pooled."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Columns, Ints
from offpolicy.pipeline.plan import Shard
from offpolicy.simulation.moments import pooled_mean
from offpolicy.simulation.scores import over_all_runs
from offpolicy.store.parquet import concatenate, read_about, read_columns, take


class LabelShards:
    """Reads the shards that one label has among those of the sweep, or of the rerun."""

    def __init__(self, folder: Path, shards: list[Shard], label: str) -> None:
        self.folder = folder
        self.by_runs: dict[range, list[Shard]] = {}
        for shard in shards:
            if shard.label == label:
                self.by_runs.setdefault(shard.runs, []).append(shard)
        self.counts = [len(runs) for runs in self.by_runs]

    def _about(self) -> list[dict[str, Any]]:
        """Returns what the shards of each part of the runs say of all their instances."""
        return [read_about(self.folder / shards[0].path) for shards in self.by_runs.values()]

    def returns(self) -> list[Any]:
        """Returns each run's `ReturnFacts`, if the return error is measured."""
        return [facts for part in self._about() for facts in part.get("returns", ())]

    def initial_errors(self) -> dict[str, float]:
        """Returns each measure's mean error before any learning."""
        parts = [part["initial_errors"] for part in self._about()]
        means = pooled_mean(self.counts, [np.array([*part.values()]) for part in parts])
        return dict(zip(parts[0], means.tolist(), strict=True))

    def means(self, names: list[str]) -> Columns:
        """Returns these columns of means and `diverged_runs`, and reads no others."""
        parts = [self._in_order(s, [*names, "diverged_runs"]) for s in self.by_runs.values()]
        means = {name: pooled_mean(self.counts, [part[name] for part in parts]) for name in names}
        return means | {"diverged_runs": np.sum([part["diverged_runs"] for part in parts], axis=0)}

    def _in_order(self, shards: list[Shard], names: list[str]) -> Columns:
        joined = concatenate([read_columns(self.folder / shard.path, names) for shard in shards])
        return take(joined, np.argsort(np.concatenate([shard.rows for shard in shards])))

    def batches(self, size: int) -> Iterator[tuple[Ints, Columns]]:
        """Yields the sweep's rows in order, `size` at a time, with their columns."""
        by_part = [_batches(self.folder, shards, size) for shards in self.by_runs.values()]
        initial = self.initial_errors()
        for parts in zip(*by_part, strict=True):
            columns = [batch for _, batch in parts]
            yield parts[0][0], over_all_runs(self.counts, columns, initial)

    def winners(self) -> Columns:
        """Returns all the columns of a rerun, which has one shard for each part of its runs."""
        parts = [read_columns(self.folder / shard.path) for (shard,) in self.by_runs.values()]
        return over_all_runs(self.counts, parts, self.initial_errors())


def _batches(folder: Path, shards: list[Shard], size: int) -> Iterator[tuple[Ints, Columns]]:
    """Yields batches of one part of the runs. Only the shards that reach into a batch are held."""
    loaded: dict[str, Columns] = {}
    count = sum(len(shard.rows) for shard in shards)
    for start in range(0, count, size):
        stop = min(start + size, count)
        rows, parts = [], []
        for shard in shards:
            inside = slice(*np.searchsorted(shard.rows, (start, stop)))
            if inside.start < inside.stop:
                if shard.path not in loaded:
                    loaded[shard.path] = read_columns(folder / shard.path)
                rows.append(shard.rows[inside])
                parts.append(take(loaded[shard.path], inside))
                if inside.stop == len(shard.rows):
                    del loaded[shard.path]
        batch, order = concatenate(parts), np.concatenate(rows)
        in_order = np.all(np.diff(order) > 0)
        yield np.arange(start, stop), batch if in_order else take(batch, np.argsort(order))
