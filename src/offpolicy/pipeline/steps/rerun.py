"""Selects a label's winners, and simulates them on runs that the sweep never saw."""

from functools import partial
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.common.stoppable import StoppableThread
from offpolicy.pipeline.assignment import Assignment
from offpolicy.pipeline.gathering import LabelShards
from offpolicy.pipeline.plan import Shard
from offpolicy.pipeline.steps.sweep import write_shard
from offpolicy.simulation import selection
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.rule_check import check_to_the_end
from offpolicy.store.parquet import concatenate, read_about, read_columns, take, write_table


def write(assignment: Assignment) -> None:
    """Writes the winners' shard, and meanwhile compares a user's kernel with NumPy."""
    experiment, shard, folder = assignment.experiment, assignment.shard, assignment.folder
    measure = experiment.measures.select_by
    swept = LabelShards(folder, assignment.study.sweep, shard.label)
    means = swept.means(selection.needed_means(measure))
    rows = selection.winning_rows(experiment.labels[shard.label], means, measure)
    auc_means = means[selection.needed_means(measure)[0]]
    # Side by side, since the check of a very long run takes about as long as the run itself.
    check = StoppableThread(partial(_check_kernel, assignment, rows, auc_means)).start()
    try:
        if experiment.rerun_runs:
            write_shard(assignment, rows)
        else:
            _copy_from_the_sweep(
                folder, swept.by_runs[shard.runs], rows, assignment.draft / shard.path
            )
    finally:
        check.thread.join()
    check.result()


def _check_kernel(assignment: Assignment, winners: Ints, means: Floats) -> None:
    """Raises a Mismatch if a user's rule is compiled, and differs from NumPy late in a run."""
    experiment, shard = assignment.experiment, assignment.shard
    label = experiment.labels[shard.label]
    user_rule = label.program.user_rule
    is_first_part = shard.runs.start == experiment.rerun_range.start
    if not is_first_part or user_rule is None or user_rule.why_unsendable or label.program.obstacle:
        return
    best, *others = winners[np.argsort(means[winners], kind="stable")].tolist()
    # A kernel that is wrong about an instance may have made it the worst.
    worst = len(means) - 1 - int(np.argmax(means[::-1]))
    rows = list(dict.fromkeys([best, worst, *others]))
    source = source_of(experiment, assignment.folder)  # The other thread has the shared one.
    check_to_the_end(source, label, rows, shard.runs.start)


def _copy_from_the_sweep(folder: Path, swept: list[Shard], rows: Ints, file: Path) -> None:
    """Writes the winners' results in the sweep as the rerun's, for a log with no runs to spare."""
    parts = [
        take(read_columns(folder / shard.path), shard.rows == row)
        for row in rows
        for shard in swept
        if row in shard.rows
    ]
    write_table(file, concatenate(parts), read_about(folder / swept[0].path))
