"""Reads the table `best` as typed rows. It loads no dataframe library, so a run ends quickly."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from offpolicy.algorithms.parameters import PARAMETERS, SYMBOLS, lambda_name_in
from offpolicy.common.errors import InputError
from offpolicy.common.formatting import Value, counted, format_error, format_value
from offpolicy.experiment.schedule import FINAL_SHARE, Schedule
from offpolicy.measures.catalogue import title_of
from offpolicy.store.columns import CRITERIA, of_measure
from offpolicy.store.labelled import LabelledFolder
from offpolicy.store.parquet import open_table, read_about

Parameters = dict[str, Value]
_DECIMAL = ("lambda_", "zeta", "beta")


@dataclass(frozen=True)
class Instance:
    """Identifies a label's algorithm at one setting of its parameters."""

    id: int
    label: str
    algorithm: str
    parameters: Parameters  # Only the parameters that the algorithm has.

    @property
    def lambda_name(self) -> str | None:
        """Returns the name of the parameter that selection holds fixed: λ, or else ζ."""
        return lambda_name_in(self.parameters)

    @property
    def lambda_(self) -> float | None:
        """Returns the value of λ, or else of ζ, or None if the algorithm has neither."""
        return float(self.parameters[self.lambda_name]) if self.lambda_name else None

    @property
    def tuned(self) -> list[str]:
        """Returns the names of the parameters that selection chooses."""
        return [name for name in self.parameters if name != self.lambda_name]

    def without(self, *names: str | None) -> Parameters:
        """Returns the instance's parameters, leaving out the named ones."""
        return {name: value for name, value in self.parameters.items() if name not in names}

    @property
    def setting(self) -> str:
        """Returns the parameters as a reader sees them."""
        return format_setting(self.parameters) or "no parameters"


def format_setting(parameters: Parameters) -> str:
    """Returns parameters as text, with Greek letters and powers of two.

    >>> format_setting({"alpha": 0.125, "lambda_": 0.125, "double": True})
    'α = 2⁻³, λ = 0.125, double = true'
    """
    return ", ".join(
        f"{SYMBOLS.get(name, name)} = {format_value(value, powers=name not in _DECIMAL)}"
        for name, value in parameters.items()
    )


@dataclass(frozen=True)
class Scores:
    """Holds an instance's results over the runs of the sweep, or of the rerun."""

    mean: dict[str, float]  # By criterion.
    stderr: dict[str, float]
    diverged_runs: int
    unstable: bool  # The mean error is above the error at the start.

    def shown(self, criterion: str = "auc") -> str:
        """Returns the mean and its standard error as text."""
        return format_error(self.mean[criterion], self.stderr[criterion])


@dataclass(frozen=True)
class Winner(Instance):
    """Holds the sweep's best instance for one label, λ and criterion, with its scores."""

    criterion: str
    sweep: Scores
    rerun: Scores

    @property
    def error(self) -> float:
        """Returns the mean error in the rerun, which is the one that is reported."""
        return self.rerun.mean[self.criterion]

    @property
    def sweep_error(self) -> float:
        return self.sweep.mean[self.criterion]

    @property
    def learned(self) -> bool:
        """Says whether the rerun did no worse than keeping the starting weights."""
        return not self.rerun.unstable


class Best(LabelledFolder):
    """Reads a finished study's winners from its table `best`, with the study's sizes.

    Scores are in one measure, which by default is the one that selected the winners.
    """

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
        """Makes a winner from a row of the table."""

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
        """Returns a phrase that says which runs the reported errors come from."""
        if self.has_rerun:
            return f"rerun on {counted(self.rerun_runs, 'unseen run')}"
        return "scored optimistically, with no rerun"

    def winners(self, label: str | None = None, criterion: str = "auc") -> list[Winner]:
        """Returns the winners of one label or of all, in rising λ."""
        return [
            winner
            for winner in self.all_winners
            if winner.criterion == criterion and label in (None, winner.label)
        ]

    def winners_at(self, lambda_: float | None, criterion: str = "auc") -> list[Winner]:
        """Returns the winners at one λ. For None, returns those of the labels that have no λ."""
        return [w for w in self.winners(criterion=criterion) if w.lambda_ == lambda_]

    def best_winner(self, label: str | None = None, criterion: str = "auc") -> Winner:
        """Returns the winner with the lowest error in the sweep, of one label or of all."""
        return min(self.winners(label, criterion), key=lambda winner: winner.sweep_error)

    def best_winners(self, criterion: str = "auc") -> list[Winner]:
        """Returns each label's winner at its best λ."""
        return [self.best_winner(label, criterion) for label in self.labels]

    def worst_winners(self, criterion: str = "auc") -> list[Winner]:
        """Returns each label's winner at its worst λ, among those that all labels share.

        Only shared values count, so that a label gains nothing by trying fewer.
        """
        eligible = {None, *self.shared_lambdas}
        by_label = (
            [w for w in self.winners(label, criterion) if w.lambda_ in eligible]
            for label in self.labels
        )
        return [
            max(winners, key=lambda winner: winner.sweep_error) for winners in by_label if winners
        ]

    def _lambdas_by_label(self) -> list[set[float]]:
        return [
            {w.lambda_ for w in self.winners(label) if w.lambda_ is not None}
            for label in self.labels
        ]

    @property
    def lambdas(self) -> list[float]:
        """Returns the values of λ or ζ that some label has."""
        return sorted(set().union(*self._lambdas_by_label()))

    @property
    def shared_lambdas(self) -> list[float]:
        """Returns the values of λ or ζ that all labels have, ignoring labels with neither."""
        return sorted(set(self.lambdas).intersection(*filter(None, self._lambdas_by_label())))

    @property
    def worst_cases_comparable(self) -> bool:
        """Says whether all labels can be compared by what a bad choice of λ costs them."""
        return len(self.shared_lambdas) > 1 and all(self._lambdas_by_label())
