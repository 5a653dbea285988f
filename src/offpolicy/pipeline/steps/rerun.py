"""Selects a label's winners, and simulates them on runs that the sweep never saw."""

from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.steps.sweep import write_shard
from offpolicy.pipeline.tables import label_results
from offpolicy.pipeline.workbench import Workbench
from offpolicy.simulation import selection
from offpolicy.store.parquet import concatenate, read_about, read_columns, take, write_table


def write(bench: Workbench, shard: Shard, file: Path) -> None:
    experiment, measure = bench.experiment, bench.experiment.select_by
    swept = [other for other in bench.study.sweep if other.label == shard.label]
    results = label_results(bench.folder, swept, selection.needed_columns(measure))
    chosen = selection.winners(experiment.labels[shard.label], results, measure)
    rows = np.unique(list(chosen.values()))
    if experiment.rerun_runs:
        write_shard(bench, shard.label, rows, experiment.rerun_range, file)
    else:
        _copy_from_the_sweep(bench.folder, swept, rows, file)


def _copy_from_the_sweep(folder: Path, swept: list[Shard], rows: Ints, file: Path) -> None:
    """With no runs to spare, the shard only says who won."""
    parts = [
        take(read_columns(folder / shard.path), shard.rows == row)
        for row in rows
        for shard in swept
        if row in shard.rows
    ]
    write_table(file, concatenate(parts), read_about(folder / swept[0].path))
