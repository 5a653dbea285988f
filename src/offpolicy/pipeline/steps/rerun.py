"""Selects a label's winners, and simulates them on runs that the sweep never saw."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.experiment.experiment import Experiment
from offpolicy.pipeline.gathering import LabelShards
from offpolicy.pipeline.shards import Shard
from offpolicy.pipeline.steps.sweep import write_shard
from offpolicy.pipeline.workbench import Workbench
from offpolicy.simulation import selection
from offpolicy.simulation.mdp_source import Experience
from offpolicy.simulation.rule_check import check_to_the_end
from offpolicy.store.parquet import concatenate, read_about, read_columns, take, write_table


def write(bench: Workbench, shard: Shard, file: Path) -> None:
    experiment, measure = bench.experiment, bench.experiment.select_by
    swept = LabelShards(experiment, bench.folder, bench.study.sweep, shard.label)
    results = swept.means(selection.needed_means(measure))
    chosen = selection.winners(experiment.labels[shard.label], results, measure)
    rows = np.unique(list(chosen.values()))
    means = results[selection.needed_means(measure)[0]]
    # Side by side, since the check of a very long run takes about as long as the run itself.
    with ThreadPoolExecutor(1) as thread:
        check = thread.submit(_check_kernel, experiment, shard, rows, means)
        if experiment.rerun_runs:
            write_shard(bench, shard.label, rows, shard.runs, file)
        else:
            _copy_from_the_sweep(bench.folder, swept.by_runs[shard.runs], rows, file)
        check.result()


def _check_kernel(experiment: Experiment, shard: Shard, winners: Ints, means: Floats) -> None:
    """Raises a Mismatch if a user's rule is compiled, and differs from NumPy late in a run."""
    label = experiment.labels[shard.label]
    program = label.program
    is_first_part = shard.runs.start == experiment.rerun_range.start
    if (
        not is_first_part
        or program.user_rule is None
        or program.user_rule.immobile
        or program.obstacle
    ):
        return
    best, *others = winners[np.argsort(means[winners], kind="stable")].tolist()
    # A kernel that is wrong about an instance may have made it the worst.
    worst = len(means) - 1 - int(np.argmax(means[::-1]))
    rows = list(dict.fromkeys([best, worst, *others]))
    check_to_the_end(Experience(experiment), label, rows, shard.runs.start)


def _copy_from_the_sweep(folder: Path, swept: list[Shard], rows: Ints, file: Path) -> None:
    """With no runs to spare, the shard only says who won."""
    parts = [
        take(read_columns(folder / shard.path), shard.rows == row)
        for row in rows
        for shard in swept
        if row in shard.rows
    ]
    write_table(file, concatenate(parts), read_about(folder / swept[0].path))
