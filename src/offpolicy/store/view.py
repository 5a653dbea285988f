"""A result folder as analysis, figures and the report read it: by the measure that selected."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from offpolicy.algorithms.catalogue import label_title
from offpolicy.algorithms.parameters import PARAMETERS, SYMBOLS
from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.common.formatting import format_value
from offpolicy.store.columns import of_measure
from offpolicy.store.outline import LabelOutline, Outline, TaskSize
from offpolicy.store.parquet import (
    concatenate,
    open_table,
    read_about,
    read_columns,
    take,
    to_columns,
)
from offpolicy.tasks.measures import MEASURES

Row = dict[str, Any]


def rows_of(columns: Columns) -> list[Row]:
    lists = {name: values.tolist() for name, values in columns.items()}
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def matching(columns: Columns, **values: Any) -> Columns:
    """The rows with these values. NaN, a parameter that is absent, matches NaN."""
    rows = np.arange(len(next(iter(columns.values()))))
    for name, value in values.items():
        column = columns[name][rows]
        rows = rows[column == value if value == value else np.isnan(column)]
    return take(columns, rows)


class View:
    """Its tables have the measure's columns under √VE's names, and λ or ζ as `bootstrap`."""

    def __init__(self, folder: Path, measure: str | None = None) -> None:
        if not (folder / "best.parquet").is_file():
            raise InputError(
                f"{folder}: holds no finished results. Make them with `offpolicy run`."
            )
        self.folder = folder
        self.about = read_about(folder / "best.parquet")
        self.measure: str = measure or self.about["select_by"]
        self.measure_name = MEASURES[self.measure]
        self.initial_error: float = self.about["initial_errors"][self.measure]
        # The top of a figure's scale: anything higher is worse than not learning.
        self.ceiling = 1.165 * self.initial_error or 1
        self.steps: int = self.about["steps"]
        self.runs: int = self.about["runs"]
        self.rerun_runs: int = self.about.get("rerun_runs", self.runs)
        self._tables: dict[str, Columns] = {}

    @cached_property
    def record(self) -> dict[str, Any]:
        text = (self.folder / "resolved.yaml").read_text(encoding="utf-8")
        return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))

    @cached_property
    def outline(self) -> Outline:
        labels = {}
        for label, algorithm in self.algorithms.items():
            own, rows = self.parameters(self.winners(label=label)[0]), self.summary(label)
            labels[label] = LabelOutline.of(algorithm, {name: rows[name] for name in own})
        size = None
        if self.has("task"):
            task = self.table("task")
            targets = len(set(task["target"]))
            size = TaskSize(len(set(task["state"])), len(task["state"]) // targets, targets)
        measures = tuple(self.about["measures"])
        return Outline(labels, measures, size, self.has("exact"), self.has("statistics/tiers"))

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.parquet").is_file()

    def stored(self, name: str) -> Columns:
        return read_columns(self.folder / f"{name}.parquet")

    def table(self, name: str) -> Columns:
        if name not in self._tables:
            self._tables[name] = self._by_measure(self.stored(name))
        return self._tables[name]

    def _by_measure(self, columns: Columns) -> Columns:
        if prefix := of_measure(self.measure, ""):
            columns |= {k.replace(prefix, "", 1): v for k, v in columns.items() if prefix in k}
        if "lambda_" in columns:
            lambda_ = columns["lambda_"]
            columns["bootstrap"] = np.where(np.isnan(lambda_), columns["zeta"], lambda_)
        return columns

    def of_instances(self, name: str, ids: Any) -> Columns:
        """`runs` or `curves` of some instances, as instance × run or instance × bin."""
        parts = []
        with open_table(self.folder / f"{name}.parquet") as file:
            for group in range(file.num_row_groups):
                held = to_columns(file.read_row_group(group, ["instance"], use_threads=False))
                if (wanted := np.isin(held["instance"], ids)).any():
                    parts.append(
                        take(to_columns(file.read_row_group(group, use_threads=False)), wanted)
                    )
        long = self._by_measure(concatenate(parts))
        width = int(np.sum(long["instance"] == long["instance"][0]))
        position = {id_: row for row, id_ in enumerate(long["instance"][::width].tolist())}
        order = [position[id_] for id_ in np.asarray(ids).tolist()]
        return {column: values.reshape(-1, width)[order] for column, values in long.items()}

    def bin_centres(self, first_steps: Ints) -> Floats:
        return (first_steps + np.append(first_steps[1:], self.steps) - 1) / 2

    @cached_property
    def algorithms(self) -> dict[str, str]:
        """Each label's algorithm, in display order."""
        best = self.table("best")
        return dict(zip(best["label"], best["algorithm"], strict=True))

    @property
    def labels(self) -> list[str]:
        return list(self.algorithms)

    def title(self, label: str) -> str:
        return label_title(label, self.algorithms[label])

    @cached_property
    def _summaries(self) -> dict[str, Columns]:
        summary = self.table("summary")
        starts = np.flatnonzero(summary["label"][1:] != summary["label"][:-1]) + 1
        bounds = zip([0, *starts], [*starts, None], strict=True)
        return {summary["label"][a]: take(summary, slice(a, b)) for a, b in bounds}

    def summary(self, label: str, **values: Any) -> Columns:
        return matching(self._summaries[label], **values)

    @cached_property
    def parameter_columns(self) -> list[str]:
        names = list(self.table("best"))
        return names[names.index(PARAMETERS[0]) : names.index("criterion")]

    def parameters(self, row: Row) -> dict[str, float]:
        return {name: row[name] for name in self.parameter_columns if not np.isnan(row[name])}

    def others(self, row: Row) -> dict[str, float]:
        """A row's parameters, but for α and the one that selection holds fixed."""
        held = "zeta" if np.isnan(row["lambda_"]) else "lambda_"
        return {k: v for k, v in self.parameters(row).items() if k not in ("alpha", held)}

    def setting(self, row: Row, omit: tuple[str, ...] = ()) -> str:
        return ", ".join(
            f"{SYMBOLS.get(name, name)} = {value:g}"
            if name in ("lambda_", "zeta", "beta")
            else f"{SYMBOLS.get(name, name)} = {format_value(value)}"
            for name, value in self.parameters(row).items()
            if name not in omit
        )

    def winners(self, criterion: str = "auc", **values: Any) -> list[Row]:
        return rows_of(matching(self.table("best"), criterion=criterion, **values))

    def best_winner(self, label: str, criterion: str = "auc", worst: bool = False) -> Row:
        """A label's winner at its best λ, or its worst. The sweep decides which λ that is."""
        pick: Any = max if worst else min
        rows = self.winners(criterion, label=label)
        return pick(rows, key=lambda row: row[f"sweep_{criterion}_mean"])

    def best_of_sweep(self) -> Row:
        """The winner with the lowest mean of all, before the rerun."""
        return min(self.winners(), key=lambda row: row["sweep_auc_mean"])

    @cached_property
    def bootstraps(self) -> list[float]:
        """The values of λ or ζ that some label has."""
        values: Array = self.table("best")["bootstrap"]
        return np.unique(values[~np.isnan(values)]).tolist()

    def sensitivity(self, winner: Row) -> Columns:
        """The instances that differ from a winner in α alone."""
        fixed = {name: value for name, value in self.parameters(winner).items() if name != "alpha"}
        return self.summary(winner["label"], **fixed)

    def ranking(self) -> list[Row]:
        """The labels by tier, and then by error."""
        tiers = matching(self.table("statistics/tiers"), criterion="auc", at="overall")
        return sorted(rows_of(tiers), key=lambda row: (row["tier"], row["mean"]))

    @cached_property
    def _statistics(self) -> dict[tuple[int, str], Row]:
        rows = rows_of(self.table("statistics/winners"))
        return {(row["instance"], row["criterion"]): row for row in rows}

    def statistics(self, winner: Row) -> Row:
        return self._statistics[winner["instance"], winner["criterion"]]
