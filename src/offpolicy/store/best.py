"""The table `best` as typed rows. Reading it takes no dataframe library, so a run ends quickly."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offpolicy.algorithms.parameters import PARAMETERS, SYMBOLS
from offpolicy.common.errors import InputError
from offpolicy.common.formatting import Value, counted, format_error, format_value
from offpolicy.experiment.schedule import FINAL_SHARE, Schedule
from offpolicy.measures.catalogue import title_of
from offpolicy.store.columns import CRITERIA, of_measure
from offpolicy.store.labelled import LabelledFolder
from offpolicy.store.outline import LAMBDA_NAMES
from offpolicy.store.parquet import open_table, read_about

Parameters = dict[str, Value]
_DECIMAL = ("lambda_", "zeta", "beta")


@dataclass(frozen=True)
class Instance:
    id: int
    label: str
    algorithm: str
    parameters: Parameters  # Only those that its algorithm has.

    @property
    def lambda_name(self) -> str | None:
        """The parameter that selection holds fixed: λ, or else ζ."""
        return next((name for name in LAMBDA_NAMES if name in self.parameters), None)

    @property
    def lambda_(self) -> float | None:
        return float(self.parameters[self.lambda_name]) if self.lambda_name else None

    @property
    def tuned(self) -> list[str]:
        """The parameters that selection chooses."""
        return [name for name in self.parameters if name != self.lambda_name]

    def without(self, *names: str | None) -> Parameters:
        return {name: value for name, value in self.parameters.items() if name not in names}

    @property
    def setting(self) -> str:
        return format_setting(self.parameters) or "no parameters"


def format_setting(parameters: Parameters) -> str:
    """
    >>> format_setting({"alpha": 0.125, "lambda_": 0.125, "double": True})
    'α = 2⁻³, λ = 0.125, double = true'
    """
    return ", ".join(
        f"{SYMBOLS.get(name, name)} = {format_value(value, powers=name not in _DECIMAL)}"
        for name, value in parameters.items()
    )


@dataclass(frozen=True)
class Scores:
    """An instance's results over the runs of the sweep, or of the rerun."""

    mean: dict[str, float]  # By criterion.
    stderr: dict[str, float]
    diverged_runs: int
    unstable: bool

    def shown(self, criterion: str = "auc") -> str:
        return format_error(self.mean[criterion], self.stderr[criterion])


@dataclass(frozen=True)
class Winner(Instance):
    """The sweep's best instance for one label, λ and criterion."""

    criterion: str
    sweep: Scores
    rerun: Scores

    @property
    def error(self) -> float:
        """Whatever is reported comes from the rerun."""
        return self.rerun.mean[self.criterion]

    @property
    def sweep_error(self) -> float:
        return self.sweep.mean[self.criterion]

    @property
    def learned(self) -> bool:
        return not self.rerun.unstable


class Best(LabelledFolder):
    """A result folder's winners, with their scores by a measure: by default, the selecting one."""

    def __init__(self, folder: Path, measure: str | None = None) -> None:
        path = folder / "best.parquet"
        if not path.is_file():
            raise InputError(
                f"{folder}: holds no finished results. Make them with `offpolicy run`."
            )
        about = read_about(path)
        self.measures: tuple[str, ...] = tuple(about["measures"])
        self.measure: str = measure or about["select_by"]
        self.measure_name = title_of(self.measure)
        self.initial_error: float = about["initial_errors"][self.measure]
        self.schedule = Schedule(
            about["steps"],
            about.get("episodes"),
            about.get("evaluate_every", 1),
            about.get("final_share", FINAL_SHARE),
        )
        self.runs: int = about["runs"]
        # With no runs to spare there is no rerun, and the sweep's scores stand in for it.
        self.has_rerun: bool = about.get("rerun_runs") != 0
        self.rerun_runs: int = about.get("rerun_runs") or self.runs
        with open_table(path) as file:
            rows = file.read(use_threads=False).to_pylist()
        names = list(rows[0])
        self.parameter_names = names[names.index(PARAMETERS[0]) : names.index("criterion")]
        self.rerun_features: str = rows[0]["rerun_features"]
        self.all_winners = [self._winner(row) for row in rows]
        super().__init__(folder, {winner.label: winner.algorithm for winner in self.all_winners})

    def _winner(self, row: dict[str, Any]) -> Winner:
        def scores(runs: str) -> Scores:
            def cell(name: str) -> Any:
                value = row[f"{runs}_{of_measure(self.measure, name)}"]
                return math.nan if value is None else value

            mean = {criterion: cell(f"{criterion}_mean") for criterion in CRITERIA}
            stderr = {criterion: cell(f"{criterion}_stderr") for criterion in CRITERIA}
            return Scores(mean, stderr, row[f"{runs}_diverged_runs"], cell("unstable"))

        parameters = {name: row[name] for name in self.parameter_names if row[name] is not None}
        identity = row["instance"], row["label"], row["algorithm"], parameters
        reported = scores("rerun" if self.has_rerun else "sweep")
        return Winner(*identity, row["criterion"], scores("sweep"), reported)

    @property
    def scored_on(self) -> str:
        if self.has_rerun:
            return f"rerun on {counted(self.rerun_runs, 'unseen run')}"
        return "scored optimistically, with no rerun"

    def winners(self, label: str | None = None, criterion: str = "auc") -> list[Winner]:
        """Of one label or of all, in rising λ."""
        return [
            winner
            for winner in self.all_winners
            if winner.criterion == criterion and label in (None, winner.label)
        ]

    def winners_at(self, lambda_: float | None, criterion: str = "auc") -> list[Winner]:
        return [w for w in self.winners(criterion=criterion) if w.lambda_ == lambda_]

    def best_winner(self, label: str | None = None, criterion: str = "auc") -> Winner:
        """At the best λ, of one label or of all. The sweep decides which that is."""
        return min(self.winners(label, criterion), key=lambda winner: winner.sweep_error)

    def best_winners(self, criterion: str = "auc") -> list[Winner]:
        return [self.best_winner(label, criterion) for label in self.labels]

    def worst_winners(self, criterion: str = "auc") -> list[Winner]:
        """Each label at its worst shared λ, so that trying fewer values gains nothing."""
        eligible = {None, *self.shared_lambdas}
        by_label = (
            [w for w in self.winners(label, criterion) if w.lambda_ in eligible]
            for label in self.labels
        )
        return [max(own, key=lambda winner: winner.sweep_error) for own in by_label if own]

    def _lambdas_by_label(self) -> list[set[float]]:
        return [
            {w.lambda_ for w in self.winners(label) if w.lambda_ is not None}
            for label in self.labels
        ]

    @property
    def lambdas(self) -> list[float]:
        """The values of λ or ζ that some label has."""
        return sorted(set().union(*self._lambdas_by_label()))

    @property
    def shared_lambdas(self) -> list[float]:
        """The values of λ or ζ that all labels have, leaving out the labels that have none."""
        return sorted(set(self.lambdas).intersection(*filter(None, self._lambdas_by_label())))

    @property
    def worst_cases_comparable(self) -> bool:
        """Can all labels be compared by what a bad choice of λ costs them?"""
        return len(self.shared_lambdas) > 1 and all(self._lambdas_by_label())
