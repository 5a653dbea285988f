"""Simulates a shard's instances on its part of the sweep's runs."""

from pathlib import Path

from offpolicy.common.arrays import Ints
from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.workbench import Workbench
from offpolicy.simulation import scores
from offpolicy.store.parquet import write_table


def write(bench: Workbench, shard: Shard, file: Path) -> None:
    write_shard(bench, shard.label, shard.rows, shard.runs, file)


def write_shard(bench: Workbench, label: str, rows: Ints, runs: range, file: Path) -> None:
    columns, initial = scores.simulate(bench.experience, bench.experiment.labels[label], rows, runs)
    write_table(file, columns, {"initial_errors": initial})
