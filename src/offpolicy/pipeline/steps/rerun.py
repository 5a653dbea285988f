"""Selects a label's winners, and simulates them on runs that the sweep never saw."""

from pathlib import Path

import numpy as np

from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.steps.sweep import write_shard
from offpolicy.pipeline.tables import label_results
from offpolicy.pipeline.workbench import Workbench
from offpolicy.simulation import selection


def write(bench: Workbench, shard: Shard, file: Path) -> None:
    experiment, measure = bench.experiment, bench.experiment.select_by
    swept = [other for other in bench.study.sweep if other.label == shard.label]
    results = label_results(bench.folder, swept, selection.needed_columns(measure))
    chosen = selection.winners(experiment.labels[shard.label], results, measure)
    write_shard(bench, shard.label, np.unique(list(chosen.values())), experiment.rerun_range, file)
