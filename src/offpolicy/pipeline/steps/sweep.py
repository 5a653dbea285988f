"""Simulates a shard's instances on its part of the sweep's runs."""

from offpolicy.common.arrays import Ints
from offpolicy.pipeline.assignment import Assignment

# A source would import this, and LLVM with it, in each forked job. Here that is done once.
from offpolicy.simulation import mdp_scoring, scores  # noqa: F401
from offpolicy.store.parquet import write_table


def write(assignment: Assignment) -> None:
    write_shard(assignment, assignment.shard.rows)


def write_shard(assignment: Assignment, rows: Ints) -> None:
    """Simulates these rows of the shard's label on the shard's runs, and writes the shard."""
    shard = assignment.shard
    label = assignment.experiment.labels[shard.label]
    columns, about = scores.simulate(assignment.source, label, rows, shard.runs)
    write_table(assignment.draft / shard.path, columns, about)
