"""Reads a study's winners and their runs. It loads no dataframe library, so a run ends quickly."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.algorithms.catalogue import known_as
from offpolicy.algorithms.parameters import PARAMETERS, SYMBOLS, lambda_name_in
from offpolicy.algorithms.problems import Problem
from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.arrow import to_numpy
from offpolicy.common.formatting import Value, counted, format_error, format_value
from offpolicy.experiment.schedule import CRITERIA, FINAL_SHARE, Schedule
from offpolicy.measures.catalogue import RETURN_ERROR, title_of
from offpolicy.measures.returns import ReturnFacts
from offpolicy.store.columns import error_name, of_measure
from offpolicy.store.floors import above_floor, runs_above_floors
from offpolicy.store.labelled import LabelledFolder
from offpolicy.store.learning_outcomes import BARELY, DIVERGED, FAILED, LEARNED, UNMOVED, is_unmoved
from offpolicy.store.parquet import open_table, read_about
from offpolicy.store.progress_note import unfinished
from offpolicy.store.statistics import WinnerStatistics, read_rows

Parameters = dict[str, Value]
Ids = Sequence[int] | Ints
_Matrices = tuple[dict[int, int], list[Array]]  # Each instance's row, and a matrix for each column.
_HELD_BYTES = 2 << 20  # A table this small is read only once.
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
    runs: int
    diverged_runs: int
    unstable: bool  # The mean error is above the error at the start.
    initial_error: float
    floor: float  # No weights have a lower error. It is 0 for all measures but the return error.

    def shown(self, criterion: str) -> str:
        """Returns the mean and its standard error as text."""
        return format_error(self.mean[criterion], self.stderr[criterion])

    def outcome(self, criterion: str) -> str:
        """Returns whether the instance learned in these runs, or else how it did not."""
        if self.diverged_runs or math.isinf(self.mean[criterion]):
            return DIVERGED
        if all(is_unmoved(mean, self.initial_error) for mean in self.mean.values()):
            return UNMOVED
        # A user's rule may start itself from worse weights than the task's, and end with better.
        ends_better = not self.unstable and self.mean["final"] < self.initial_error
        return LEARNED if self.mean[criterion] < self.initial_error or ends_better else FAILED


@dataclass(frozen=True)
class Winner(Instance):
    """Holds the sweep's best instance for one label, λ and criterion, with its scores."""

    criterion: str
    sweep: Scores
    rerun: Scores  # The same object as `sweep`, in a study with no rerun.

    @property
    def error(self) -> float:
        """Returns the error that is reported: the rerun's mean, or inf if any run diverged."""
        return math.inf if self.outcome == DIVERGED else self.rerun.mean[self.criterion]

    @property
    def excess(self) -> float:
        """Returns the part of the reported error above the floor, on which labels are compared."""
        return float(above_floor(self.error, self.rerun.floor))

    def shown(self, criterion: str | None = None) -> str:
        """Returns the reported error and its standard error as text."""
        if self.outcome == DIVERGED:
            return format_error(math.inf)
        return self.rerun.shown(criterion or self.criterion)

    @property
    def sweep_error(self) -> float:
        return self.sweep.mean[self.criterion]

    @property
    def learned(self) -> bool:
        return self.outcome == LEARNED

    @property
    def barely_learns(self) -> bool:
        """Says whether it is better than not learning, but never by much."""
        errors = min(self.rerun.mean.values()), self.rerun.initial_error
        lowest, start = above_floor(errors, self.rerun.floor)
        return self.learned and bool(lowest > (1 - BARELY) * start)

    @property
    def outcome(self) -> str:
        """Returns the rerun's outcome. A lucky rerun does not undo a divergence in the sweep."""
        in_sweep, in_rerun = (runs.outcome(self.criterion) for runs in (self.sweep, self.rerun))
        if in_sweep == DIVERGED:
            return DIVERGED
        if in_rerun == UNMOVED and in_sweep != UNMOVED:
            return FAILED  # The weights can move, though the rerun gave them no cause to.
        return in_rerun

    @property
    def diverged_runs(self) -> int:
        """Counts the runs that diverged, in the sweep and the rerun together."""
        in_rerun = 0 if self.rerun is self.sweep else self.rerun.diverged_runs
        return self.sweep.diverged_runs + in_rerun

    @property
    def unstable(self) -> bool:
        return self.rerun.unstable or self.outcome == DIVERGED


class Best(LabelledFolder):
    """Reads a finished study's winners from its table `best`, with the study's sizes.

    Scores are in one measure, which by default is the one that selected the winners. A method that
    is given no criterion takes this object's, which by default is the experiment's.
    """

    def __init__(
        self, folder: Path, measure: str | None = None, criterion: str | None = None
    ) -> None:
        path = folder / "best.parquet"
        if not path.is_file():
            raise unfinished(folder)
        self._held: dict[tuple[str, tuple[str, ...]], _Matrices] = {}
        about = read_about(path)
        self.problem = Problem(**about.get("problem", {}))
        self.measures: tuple[str, ...] = tuple(about["measures"])
        self.measure: str = measure or about["select_by"]
        self.measure_name = title_of(self.measure)
        self.criterion: str = criterion or about.get("criterion", CRITERIA[0])
        self.error_name = error_name(self.measure, self.criterion)
        self.initial_error: float = about["initial_errors"][self.measure]
        # The rerun's runs may have other features or held-out steps, and so another start.
        about_rerun = read_about(folder / "rerun/summary.parquet")
        self.rerun_initial_error: float = about_rerun["initial_errors"][self.measure]
        self.returns, self.rerun_returns = (
            [ReturnFacts(*facts) for facts in each.get("returns", ())]
            for each in (about, about_rerun)
        )
        self.floors, self.rerun_floors = map(self._floors, (self.returns, self.rerun_returns))
        self.floor, self.rerun_floor = float(self.floors.mean()), float(self.rerun_floors.mean())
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
        self.diverged_runs = {winner.label: winner.diverged_runs for winner in self.best_winners()}

    def _floors(self, returns: list[ReturnFacts]) -> Floats:
        """Returns the floor of each run, or a single 0 if the measure has none."""
        return np.array(
            [facts.floor for facts in returns] if self.measure == RETURN_ERROR else [0.0]
        )

    def _winner(self, row: dict[str, Any]) -> Winner:
        """Makes a winner from a row of the table."""

        def scores(runs: str, count: int, *levels: float) -> Scores:
            def cell(name: str) -> Any:
                value = row[f"{runs}_{of_measure(self.measure, name)}"]
                return math.nan if value is None else value

            mean = {criterion: cell(f"{criterion}_mean") for criterion in CRITERIA}
            stderr = {criterion: cell(f"{criterion}_stderr") for criterion in CRITERIA}
            diverged_runs = row[f"{runs}_diverged_runs"]
            return Scores(mean, stderr, count, diverged_runs, cell("unstable"), *levels)

        parameters = {name: row[name] for name in self.parameter_names if row[name] is not None}
        algorithm = known_as(row["algorithm"], self.problem)
        identity = row["instance"], row["label"], algorithm, parameters
        sweep = rerun = scores("sweep", self.runs, self.initial_error, self.floor)
        if self.has_rerun:
            rerun = scores("rerun", self.rerun_runs, self.rerun_initial_error, self.rerun_floor)
        return Winner(*identity, row["criterion"], sweep, rerun)

    @property
    def scored_on(self) -> str:
        """Returns a phrase that says which runs the reported errors come from."""
        if self.has_rerun:
            return f"rerun on {counted(self.rerun_runs, 'unseen run')}"
        return "scored optimistically, with no rerun"

    def winners(self, label: str | None = None, criterion: str | None = None) -> list[Winner]:
        """Returns the winners of one label or of all, in rising λ."""
        return [
            winner
            for winner in self.all_winners
            if winner.criterion == (criterion or self.criterion) and label in (None, winner.label)
        ]

    def winners_at(self, lambda_: float | None, criterion: str | None = None) -> list[Winner]:
        """Returns the winners at one λ. For None, returns those of the labels that have no λ."""
        return [w for w in self.winners(criterion=criterion) if w.lambda_ == lambda_]

    def best_winner(self, label: str | None = None, criterion: str | None = None) -> Winner:
        """Returns the winner with the lowest error in the sweep, of one label or of all."""
        return min(self.winners(label, criterion), key=lambda winner: winner.sweep_error)

    def best_winners(self, criterion: str | None = None) -> list[Winner]:
        """Returns each label's winner at its best λ."""
        return [self.best_winner(label, criterion) for label in self.labels]

    def worst_winners(self, criterion: str | None = None) -> list[Winner]:
        """Returns each label's winner at its worst λ, among those that all labels share.

        Only shared values count, so that a label gains nothing by trying fewer. The rerun says
        which is worst, so that no reported error at a shared λ is above this one.
        """
        eligible = {None, *self.shared_lambdas}
        by_label = (
            [w for w in self.winners(label, criterion) if w.lambda_ in eligible]
            for label in self.labels
        )
        return [max(winners, key=lambda winner: winner.error) for winners in by_label if winners]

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

    def batches(self, table: str, *names: str, ids: Ids | None = None) -> Iterator[list[Array]]:
        """Reads a table of runs or curves one row group at a time, for some instances or all.

        Yields the instances' ids, and then each named column as a matrix with a row for each id.
        """
        columns = [of_measure(self.measure, name) for name in names]
        with open_table(self.folder / f"{table}.parquet") as file:
            for group in range(file.num_row_groups):
                row_ids = to_numpy(file.read_row_group(group, ["instance"], use_threads=False)[0])
                width = np.count_nonzero(row_ids == row_ids[0])
                wanted = np.isin(row_ids[::width], row_ids[::width] if ids is None else ids)
                if wanted.any():
                    part = file.read_row_group(group, columns, use_threads=False)
                    matrices = (to_numpy(part[name]).reshape(-1, width) for name in columns)
                    yield [row_ids[::width][wanted], *(matrix[wanted] for matrix in matrices)]

    def _matrices(self, table: str, ids: Ids, *names: str) -> list[Array]:
        """Returns named columns of a table of runs or curves, with a row for each id in turn."""
        if (self.folder / f"{table}.parquet").stat().st_size > _HELD_BYTES:
            row_of, matrices = self._read(table, names, ids)
        else:
            if (table, names) not in self._held:
                self._held[table, names] = self._read(table, names)
            row_of, matrices = self._held[table, names]
        order = [row_of[id_] for id_ in ids]
        return [matrix[order] for matrix in matrices]

    def _read(self, table: str, names: tuple[str, ...], ids: Ids | None = None) -> _Matrices:
        parts = zip(*self.batches(table, *names, ids=ids), strict=True)
        stored_ids, *matrices = map(np.concatenate, parts)
        return {id_: row for row, id_ in enumerate(stored_ids.tolist())}, matrices

    def run_scores(self, ids: Ids, criterion: str | None = None, rerun: bool = False) -> Floats:
        """Returns the score of each run in the sweep or the rerun, as instance × run."""
        table = "rerun/runs" if rerun and self.has_rerun else "runs"
        return self._matrices(table, ids, criterion or self.criterion)[0]

    def scores_by_criterion(self, ids: Ids, rerun: bool = False) -> Floats:
        """Returns the score of each run, as instance × criterion × run."""
        return np.stack([self.run_scores(ids, criterion, rerun) for criterion in CRITERIA], axis=1)

    def reported_scores(self, winners: Sequence[Winner]) -> Floats:
        """Returns the scores, as winner × run, whose means are the winners' reported errors."""
        scores = self.run_scores([w.id for w in winners], winners[0].criterion, rerun=True)
        for row, winner in zip(scores, winners, strict=True):
            if winner.outcome == DIVERGED and np.isfinite(row).all():
                row[:] = np.inf  # It diverged in the sweep alone.
        return scores

    def as_compared(self, scores: Floats) -> Floats:
        """Returns scores of the rerun's runs as labels are compared on them: above the floor."""
        return runs_above_floors(scores, self.rerun_floors)

    @property
    def not_learning(self) -> float:
        """Returns the error of the starting weights, above the floor."""
        return float(above_floor(self.initial_error, self.floor))

    @cached_property
    def _statistics(self) -> dict[tuple[int, str], WinnerStatistics]:
        rows = read_rows(self.folder, WinnerStatistics)
        return {(row.instance, row.criterion): row for row in rows}

    def statistics(self, winner: Winner) -> WinnerStatistics:
        return self._statistics[winner.id, winner.criterion]

    def is_heavy_tailed(self, winner: Winner) -> bool:
        """Says whether the analysis, if the folder has it, distrusts the winner's interval."""
        return bool(self._statistics) and self.statistics(winner).heavy_tailed
