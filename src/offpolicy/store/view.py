"""Reads a finished study's tables, for the analysis, the figures and the report."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from offpolicy.common.arrays import Array, Floats
from offpolicy.store.best import Best, Ids, Instance, Parameters, Winner
from offpolicy.store.columns import STATISTICS, of_measure
from offpolicy.store.frames import read_frame
from offpolicy.store.labelled import read_record
from offpolicy.store.outline import LabelOutline, Outline, TaskSize
from offpolicy.store.statistics import Tier


@dataclass(frozen=True)
class Curves:
    """Holds the learning curves of some instances."""

    step: Floats  # The centre of each bin, in steps or episodes.
    mean: Floats  # Instance × bin.
    stderr: Floats


class View(Best):
    """Reads all of a finished study's tables with pandas, where `Best` reads only the winners.

    Scores and parameters are in separate frames, so a parameter may have any name.
    """

    def __init__(
        self, folder: Path, measure: str | None = None, criterion: str | None = None
    ) -> None:
        super().__init__(folder, measure, criterion)
        self._tables: dict[str, pd.DataFrame] = {}

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.parquet").is_file()

    def table(self, name: str) -> pd.DataFrame:
        """Returns a table as it is stored, and reads it only once."""
        if name not in self._tables:
            self._tables[name] = read_frame(self.folder / f"{name}.parquet")
        return self._tables[name]

    @cached_property
    def record(self) -> dict[str, Any]:
        return read_record(self.folder)

    @cached_property
    def outline(self) -> Outline:
        """Returns the study's outline, worked out from the tables."""
        labels = {}
        for label in self.labels:
            labels[label] = LabelOutline.of(self.algorithms[label], self._by_label[label][1])
        size = None
        if self.has("task"):
            task = read_frame(self.folder / "task.parquet", ["target", "state"])
            targets = task["target"].nunique()
            size = TaskSize(task["state"].nunique(), len(task) // targets, targets)
        return Outline(
            labels,
            self.measures,
            size,
            solved=self.has("exact"),
            analysed=self.has(Tier.table),
            has_rerun=self.has_rerun,
            has_predictions=self.has("predictions"),
        )

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Returns the parameters of the whole sweep, indexed by instance."""
        return self.table("summary").set_index("instance")[self.parameter_names]

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Returns the sweep's scores by instance, with the measure's columns under √VE's names.

        The columns `error` and `stderr` are the criterion's. The column `lambda_` holds ζ for an
        algorithm that has ζ in place of λ.
        """
        summary = self.table("summary").set_index("instance")
        plain = {of_measure(self.measure, name): name for name in (*STATISTICS, "unstable")}
        scores = summary[["label", "alpha", "diverged_runs", *plain]].rename(columns=plain)
        return scores.assign(
            error=scores[f"{self.criterion}_mean"],
            stderr=scores[f"{self.criterion}_stderr"],
            lambda_=summary["lambda_"].fillna(summary["zeta"]),
        )

    @cached_property
    def _by_label(self) -> dict[str, tuple[pd.DataFrame, dict[str, Array]]]:
        """Returns each label's rows of `scores`, and its parameters as arrays."""
        # Rows are taken many times, which is slow with Arrow's strings or with scattered columns.
        scores = self.scores.astype({"label": object}).copy()
        by_label, rows_of = {}, scores.groupby("label", sort=False).indices
        for label in self.labels:
            rows, names = rows_of[label], self.winners(label)[0].parameters
            parameters = {name: self.parameters[name].iloc[rows].to_numpy() for name in names}
            by_label[label] = scores.take(rows), parameters
        return by_label

    def scores_of(self, label: str, fixed: Parameters | None = None) -> pd.DataFrame:
        """Returns a label's rows of `scores`, or only those with the `fixed` parameters."""
        scores, parameters = self._by_label[label]
        wanted = np.ones(len(scores), bool)
        for name, value in (fixed or {}).items():
            wanted &= parameters[name] == value
        return scores.take(np.flatnonzero(wanted))

    def rivals(self, winner: Winner) -> pd.DataFrame:
        """Returns the scores of the instances that a winner was chosen from, itself included."""
        return self.scores_of(winner.label, winner.without(*winner.tuned))

    def sensitivity(self, instance: Instance) -> pd.DataFrame:
        """Returns the scores of an instance and of those that differ from it in α alone."""
        return self.scores_of(instance.label, instance.without("alpha"))

    def instance(self, id_: int) -> Instance:
        """Returns the instance of the sweep that has this id."""
        label = self.scores.at[id_, "label"]
        parameters = self.parameters.loc[[id_]].dropna(axis="columns").to_dict("list")
        values = {name: value for name, (value,) in parameters.items()}
        return Instance(id_, label, self.algorithms[label], values)

    def curves(self, ids: Ids, rerun: bool = False) -> Curves:
        """Returns the instances' mean learning curves in the sweep or the rerun."""
        table = "rerun/curves" if rerun and self.has_rerun else "curves"
        mean, stderr = self._matrices(table, ids, "mean", "stderr")
        edges, time_of = self.schedule.bin_edges, self.schedule.time_of
        return Curves((time_of(edges[:-1]) + time_of(edges[1:] - 1)) / 2, mean, stderr)
