"""Reduces shards to the tables, a batch at a time, in an order that their history cannot change."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.arrays import Array, Columns, Ints
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import CURVE_BINS
from offpolicy.pipeline.gathering import LabelShards
from offpolicy.pipeline.shards import Shard
from offpolicy.simulation import selection
from offpolicy.simulation.mdp_source import rerun_sources
from offpolicy.store.columns import CRITERIA, of_measure, result_columns, stored_measures
from offpolicy.store.parquet import TableWriter, concatenate, take

_BATCH_ROWS = 500_000


def _nulls(example: object, count: int) -> Array:
    if isinstance(example, bool):
        return np.ma.array(np.zeros(count, bool), mask=True)
    return np.full(count, None if isinstance(example, str) else np.nan)


class _Tables:
    """The three tables of the sweep, or of the rerun."""

    def __init__(
        self,
        experiment: Experiment,
        draft: Path,
        runs: range,
        first: LabelShards,
        empty: bool = False,
    ) -> None:
        self.kept = slice(0 if empty else None)  # Of the rows. A rerun with no runs has none.
        self.experiment = experiment
        self.runs = np.array(runs)
        self.about = describe(experiment, first)
        self.writers = [
            TableWriter(draft / f"{name}.parquet", self.about)
            for name in ("summary", "runs", "curves")
        ]
        own = {p: v[0] for label in experiment.labels.values() for p, v in label.grids[0].items()}
        # An example of each parameter's values, which says the type of its column.
        self.parameters = dict.fromkeys(PARAMETERS, 0.0) | dict(sorted(own.items()))

    def identity(self, label: Label, rows: Ints, batch: Columns) -> Columns:
        named = {name: batch[name] for name in ("instance", "label", "algorithm")}
        absent = {name: _nulls(example, len(rows)) for name, example in self.parameters.items()}
        return named | absent | label.parameters_at(rows)

    def write(self, label: Label, rows: Ints, batch: Columns) -> Columns:
        """Adds the instances to each table, and returns their summary."""

        def long(index: str, values: Ints, sources: dict[str, str]) -> Columns:
            return {
                "instance": np.repeat(batch["instance"], len(values)),
                index: np.tile(values, len(rows)),
                **{
                    of_measure(measure, name): batch[of_measure(measure, source)].ravel()
                    for measure in stored_measures(self.experiment)
                    for name, source in sources.items()
                },
            }

        summary, runs, curves = self.writers
        results = {name: batch[name] for name in result_columns(self.experiment)}
        summary.write(take(summarised := self.identity(label, rows, batch) | results, self.kept))
        runs.write(take(long("run", self.runs, {name: name for name in CRITERIA}), self.kept))
        schedule = self.experiment.schedule
        starts = schedule.time_of(schedule.bin_edges[:-1])
        by_bin = long("step", starts, {"mean": "curve_mean", "stderr": "curve_stderr"})
        curves.write(take(by_bin | {schedule.unit: by_bin["step"]}, self.kept))
        return summarised

    def close(self) -> None:
        for writer in self.writers:
            writer.close()


def describe(experiment: Experiment, shards: LabelShards) -> dict[str, Any]:
    """What each table's metadata says of the experiment."""
    keys = ("runs", "rerun_runs", "steps", "seed", "measures", "select_by")
    return (
        {key: getattr(experiment, key) for key in keys}
        | experiment.schedule.keys
        | {"initial_errors": shards.initial_errors()}
    )


def reduce(
    experiment: Experiment, folder: Path, sweep: list[Shard], rerun: list[Shard], draft: Path
) -> None:
    """Writes the sweep's tables, the rerun's, and `best`."""
    by_label = {
        name: [LabelShards(experiment, folder, shards, name) for shards in (sweep, rerun)]
        for name in experiment.labels
    }
    first, first_again = next(iter(by_label.values()))
    swept = _Tables(experiment, draft, experiment.sweep_range, first)
    again = _Tables(
        experiment, draft / "rerun", experiment.rerun_range, first_again, not experiment.rerun_runs
    )
    size = max(1, _BATCH_ROWS // max(experiment.runs, CURVE_BINS))
    best = TableWriter(draft / "best.parquet", swept.about)
    with closing(swept), closing(again), closing(best):
        for name, (own, own_again) in by_label.items():
            label = experiment.labels[name]
            summary = concatenate([swept.write(label, *batch) for batch in own.batches(size)])
            batch = own_again.winners()
            rerun_summary = again.write(label, label.rows_of(batch["instance"]), batch)
            best.write(_best(experiment, label, summary, rerun_summary))


def _best(experiment: Experiment, label: Label, summary: Columns, rerun: Columns) -> Columns:
    chosen = selection.winners(label, summary, experiment.select_by)
    rows = np.column_stack([chosen[criterion] for criterion in CRITERIA]).ravel()
    swept = take(summary, rows)
    again = take(rerun, np.searchsorted(label.rows_of(rerun["instance"]), rows))
    if not np.array_equal(swept["instance"], again["instance"]):
        raise RuntimeError(f"the rerun of {label.name} is not of its winners")
    results = result_columns(experiment)
    if not experiment.rerun_runs:
        again = {name: np.ma.masked_all_like(again[name]) for name in results}
    return {
        **{name: values for name, values in swept.items() if name not in results},
        "criterion": np.resize(np.array(CRITERIA, object), len(rows)),
        "measure": np.full(len(rows), experiment.select_by, object),
        **{f"sweep_{name}": swept[name] for name in results},
        **{f"rerun_{name}": again[name] for name in results},
        **{
            name: np.full(len(rows), how, object) for name, how in rerun_sources(experiment).items()
        },
    }
