"""Reduces shards to the tables, a batch at a time, in an order that their history cannot change."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.arrays import Array, Columns, Ints
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import CRITERIA, CURVE_BINS
from offpolicy.pipeline.gathering import LabelShards
from offpolicy.pipeline.plan import Shard
from offpolicy.simulation import selection
from offpolicy.store.columns import of_measure, result_columns, stored_measures
from offpolicy.store.parquet import TableWriter, concatenate, take

_BATCH_ROWS = 500_000


def reduce(
    experiment: Experiment, folder: Path, sweep: list[Shard], rerun: list[Shard], draft: Path
) -> None:
    """Writes the sweep's tables, the rerun's, and `best`."""
    first = next(iter(experiment.labels))
    about_sweep = _about(experiment, LabelShards(folder, sweep, first))
    about_rerun = _about(experiment, LabelShards(folder, rerun, first))
    swept = _Tables(experiment, draft, experiment.sweep_range, about_sweep)
    again = _Tables(experiment, draft / "rerun", experiment.rerun_range, about_rerun)
    again.keeps_rows = experiment.rerun_runs > 0
    best = TableWriter(draft / "best.parquet", about_sweep)
    size = max(1, _BATCH_ROWS // max(experiment.runs, CURVE_BINS))
    with closing(swept), closing(again), closing(best):
        for name, label in experiment.labels.items():
            batches = LabelShards(folder, sweep, name).batches(size)
            summary = concatenate([swept.write(label, rows, batch) for rows, batch in batches])
            winners = LabelShards(folder, rerun, name).winners()
            rerun_summary = again.write(label, label.rows_of(winners["instance"]), winners)
            best.write(_best(experiment, label, summary, rerun_summary))


def _about(experiment: Experiment, shards: LabelShards) -> dict[str, Any]:
    """Returns what each table's metadata says of the experiment."""
    return {
        "runs": experiment.runs,
        "rerun_runs": experiment.rerun_runs,
        "steps": experiment.schedule.steps,
        "seed": experiment.seed,
        "measures": experiment.measures.names,
        "select_by": experiment.measures.select_by,
        "criterion": experiment.criterion,
        **experiment.schedule.keys,
        "problem": experiment.problem._asdict(),
        "initial_errors": shards.initial_errors(),
        "returns": shards.returns(),
    }


class _Tables:
    """Writes `summary`, `runs` and `curves`, for the sweep or for the rerun."""

    def __init__(
        self, experiment: Experiment, draft: Path, runs: range, about: dict[str, Any]
    ) -> None:
        self.measures = experiment.measures.names
        self.schedule = experiment.schedule
        self.runs = np.array(runs)
        self.keeps_rows = True  # A rerun with no runs has tables with no rows.
        names = "summary", "runs", "curves"
        self.writers = [TableWriter(draft / f"{name}.parquet", about) for name in names]
        # An example of each parameter's values says the type of its column.
        grids = (label.grids[0] for label in experiment.labels.values())
        examples = {name: values[0] for grid in grids for name, values in grid.items()}
        self.examples = dict.fromkeys(PARAMETERS, 0.0) | dict(sorted(examples.items()))

    def write(self, label: Label, rows: Ints, batch: Columns) -> Columns:
        """Adds some of a label's instances to each table, and returns their summary."""
        summary = {name: batch[name] for name in ("instance", "label", "algorithm")}
        summary |= {name: _nulls(example, len(rows)) for name, example in self.examples.items()}
        summary |= label.parameters_at(rows)
        summary |= {name: batch[name] for name in result_columns(self.measures)}
        runs = self._long(batch, "run", self.runs, {name: name for name in CRITERIA})
        starts = self.schedule.time_of(self.schedule.bin_edges[:-1])
        curves = self._long(batch, "step", starts, {"mean": "curve_mean", "stderr": "curve_stderr"})
        curves[self.schedule.unit] = curves["step"]
        for writer, table in zip(self.writers, (summary, runs, curves), strict=True):
            writer.write(table if self.keeps_rows else take(table, slice(0)))
        return summary

    def _long(self, batch: Columns, index: str, values: Ints, taken: dict[str, str]) -> Columns:
        """Returns a row for each instance and value of `index`.

        `taken` maps each new column to the shard's column that has a list for each instance.
        """
        table = {
            "instance": np.repeat(batch["instance"], len(values)),
            index: np.tile(values, len(batch["instance"])),
        }
        for measure in stored_measures(self.measures):
            for name, in_shard in taken.items():
                table[of_measure(measure, name)] = batch[of_measure(measure, in_shard)].ravel()
        return table

    def close(self) -> None:
        for writer in self.writers:
            writer.close()


def _nulls(example: object, count: int) -> Array:
    """Returns a column of nulls that has the example's type."""
    if isinstance(example, bool):
        return np.ma.array(np.zeros(count, bool), mask=True)
    return np.full(count, None if isinstance(example, str) else np.nan)


def _best(experiment: Experiment, label: Label, summary: Columns, rerun: Columns) -> Columns:
    """Returns a label's rows of `best`: each winner's results in the sweep and in the rerun."""
    select_by = experiment.measures.select_by
    chosen = selection.winners(label, summary, select_by)
    rows = np.column_stack([chosen[criterion] for criterion in CRITERIA]).ravel()
    swept = take(summary, rows)
    again = take(rerun, np.searchsorted(label.rows_of(rerun["instance"]), rows))
    if not np.array_equal(swept["instance"], again["instance"]):
        raise RuntimeError(f"the rerun of {label.name} is not of its winners")
    results = result_columns(experiment.measures.names)
    if not experiment.rerun_runs:
        again = {name: np.ma.masked_all_like(again[name]) for name in results}
    origins = experiment.record.rerun_origins
    return {
        **{name: values for name, values in swept.items() if name not in results},
        "criterion": np.resize(np.array(CRITERIA, object), len(rows)),
        "measure": np.full(len(rows), select_by, object),
        **{f"sweep_{name}": swept[name] for name in results},
        **{f"rerun_{name}": again[name] for name in results},
        **{name: np.full(len(rows), origin, object) for name, origin in origins.items()},
    }
