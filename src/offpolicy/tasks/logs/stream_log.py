"""Reads a logged stream in batches: once to check it, and again to copy it into a result folder."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, InputWarning, warn
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.evaluation_file import read_evaluations
from offpolicy.tasks.logs.log_columns import UsedBy, read_column
from offpolicy.tasks.logs.stream_columns import FeatureColumns, named_batches
from offpolicy.tasks.logs.stream_episodes import Corrections, corrections_of
from offpolicy.tasks.logs.stream_stops import StopFinder
from offpolicy.tasks.run_column import RunName, RunNames, rows_by_code
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.steps import (
    MAX_STREAM_FEATURES,
    create_steps,
    ends_episode,
    feature_fields,
    fill_value,
    is_steps_file,
    max_pi_b_range,
    same_features,
    step_type,
    widened,
    writing_steps,
)
from offpolicy.tasks.streams.stream import HEAD_STEPS, Evaluation


@dataclass(frozen=True, eq=False)
class _Batch:
    """Holds some steps as rules will see them, with their rows in `sheet`."""

    sheet: Sheet
    rows: Ints
    steps: Array


class LogFile:
    """Checks every row of a logged stream, and keeps only what is needed to plan its runs."""

    def __init__(self, entry: Entry) -> None:
        keys = entry.keys(("stream", "evaluation", "features", "name"), ("stream",))
        keys = {key: member for key, member in keys.items() if member.value is not None}
        self.path = keys["stream"].file().absolute()
        self.name = keys["name"].text() if "name" in keys else self.path.stem
        given = keys.get("features")
        self._coding = read_coding(given, None) if given and given.is_mapping else None
        self._size = (
            given.integer(1, MAX_STREAM_FEATURES) if given and not given.is_mapping else None
        )

        self._corrections = Corrections()
        stops = StopFinder()
        # A result folder's copy has been corrected already, and must repeat its study as it is.
        survey = self._survey(None if is_steps_file(self.path) else stops)
        self._corrections = corrections_of(stops)
        if self._corrections:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                survey = self._survey()
        survey.warn_of_gaps()

        self.runs: dict[RunName, int] = survey.names.in_order() or {0: 0}  # Each run's code.
        self.lengths = np.array([survey.lengths[code] for code in self.runs.values()])
        self.episode_starts = np.concatenate(survey.episode_starts)  # If the log is one run.
        self.active = survey.features.active
        self.head = _as_type(survey.head, step_type(survey.features.size, self.active), self.active)
        self.max_pi_b = min(survey.max_pi_b), max(survey.max_pi_b)
        self._digests = survey.digests
        self.contents = digest(survey.digests, list(self.runs.values()))
        self.evaluations: list[Evaluation] = []
        if "evaluation" in keys:
            file = keys["evaluation"].file()
            self.evaluations = read_evaluations(file, survey.features, self.path, list(self.runs))
        self.size = survey.features.size

    def __repr__(self) -> str:
        return f"LogFile({self.name!r}, {self.contents}, {digest(self.size, self.evaluations)})"

    def _batches(
        self, features: FeatureColumns, names: RunNames, stops: StopFinder | None = None
    ) -> Iterator[_Batch]:
        """Yields the file's steps, checked and corrected. `stops` sees them uncorrected."""
        for sheet in named_batches(self.path, UsedBy.STREAM, ("reward", "gamma", "pi", "b")):
            steps = _steps_as_written(sheet, features, names)
            if stops:
                stops.add(sheet, steps)
            rows = np.arange(len(steps))
            if self._corrections:
                is_kept = self._corrections.apply(steps, sheet.rows_before + rows)
                rows, steps = rows[is_kept], steps[is_kept]
            x_next = steps[feature_fields(steps.dtype)[1]]
            x_next[steps["gamma"] == 0] = fill_value(x_next)  # Logs often have the reset there.
            if len(steps):
                yield _Batch(sheet, rows, steps)

    def _survey(self, stops: StopFinder | None = None) -> "_Survey":
        survey = _Survey(FeatureColumns(self._coding, self._size))
        for batch in self._batches(survey.features, survey.names, stops):
            survey.add(batch)
        if not survey.digests:
            raise InputError(f"{self.path}: has no step with a next state. Record more.")
        return survey

    def copy_steps(self, file: Path) -> None:
        """Writes the steps to a `.npy` file, one run after another, numbered from 0."""
        dtype = step_type(self.size, self.active)
        numbers = {code: number for number, code in enumerate(self.runs.values())}
        positions = np.cumsum(self.lengths) - self.lengths
        create_steps(file, dtype, int(self.lengths.sum()))
        changed = InputError(
            f"{self.path}: changed while it was read. Run again once it is complete."
        )
        digests = iter(self._digests)
        with (
            warnings.catch_warnings(action="ignore", category=InputWarning),
            writing_steps(file) as writer,
        ):
            for batch in self._batches(FeatureColumns(self._coding, self._size), RunNames()):
                if next(digests, None) != digest(batch.steps):
                    raise changed
                steps = _as_type(batch.steps, dtype, self.active)
                for code, rows in rows_by_code(steps["run"]).items():
                    run, of_run = numbers[code], steps[rows]
                    of_run["run"] = run
                    writer.write(int(positions[run]), of_run)
                    positions[run] += len(rows)
        if next(digests, None):
            raise changed


def _steps_as_written(sheet: Sheet, features: FeatureColumns, names: RunNames) -> Array:
    """Checks a batch's cells, and returns its rows as steps."""
    gamma = np.where(read_column(sheet, "terminated"), 0.0, read_column(sheet, "gamma"))
    b = read_column(sheet, "b")
    sheet.refuse(b < 1e-300, "b is 0, yet the action was taken. Log its true probability.")
    x = features.read(sheet)
    x_next = features.read(sheet, "_next", may_be_empty=gamma == 0)
    steps = np.zeros(len(sheet), step_type(features.size, features.active))
    for name, values in zip(feature_fields(steps.dtype), (x, x_next), strict=True):
        steps[name] = widened(values, features.active)
    for name in ("reward", "pi", "truncated"):
        steps[name] = read_column(sheet, name)
    steps["gamma"] = gamma
    steps["b"] = b
    steps["run"] = names.codes(sheet)
    return steps


def _as_type(steps: Array, dtype: np.dtype[Any], active: int) -> Array:
    """Returns the steps with room for `active` features in each list."""
    if steps.dtype == dtype:
        return steps
    wider = np.zeros(len(steps), dtype)
    for name in dtype.names or ():
        wider[name] = widened(steps[name], active) if steps[name].ndim == 2 else steps[name]
    return wider


class _Survey:
    """Sums up a stream, batch by batch."""

    def __init__(self, features: FeatureColumns) -> None:
        self.features = features
        self.names = RunNames()
        self.lengths: Counter[int] = Counter()  # By each run's code.
        self.episode_starts = [np.zeros(1, np.int64)]
        self.max_pi_b: list[float] = []  # The lowest and highest max(π, b) of each batch.
        self.digests: list[str] = []
        # A gap is a step inside an episode whose next features are not the next step's.
        self.gaps = 0
        self.first_gap = ""

    def add(self, batch: _Batch) -> None:
        steps = batch.steps
        if not self.digests:
            self.head = steps[steps["run"] == steps["run"][0]][:HEAD_STEPS].copy()
        self.digests.append(digest(steps))
        self.max_pi_b += max_pi_b_range(steps)
        stops = ends_episode(steps)
        self.episode_starts.append(self.lengths.total() + np.flatnonzero(stops) + 1)
        x, x_next = (steps[name] for name in feature_fields(steps.dtype))
        for code, rows in rows_by_code(steps["run"]).items():
            self.lengths[code] += len(rows)
            gaps = rows[:-1][~same_features(x_next[rows[:-1]], x[rows[1:]]) & ~stops[rows[:-1]]]
            if len(gaps) and not self.gaps:
                self.first_gap = batch.sheet.place(batch.rows[gaps[0]])
            self.gaps += len(gaps)

    def warn_of_gaps(self) -> None:
        if self.gaps:
            warn(
                f"{self.first_gap}: its next features are not the following row's, though gamma is "
                f"above 0 ({self.gaps:,} such rows). Traces carry on across these. If episodes "
                "were cut off there, mark the rows in a column 'truncated'."
            )
