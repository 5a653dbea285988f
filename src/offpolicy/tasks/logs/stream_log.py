"""Reads a logged stream in batches: once to check it, and again to copy it into a result folder."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats, Ints
from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, InputWarning, quoted, warn
from offpolicy.inputs.cells import cell_flag
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.formats import read_batches
from offpolicy.inputs.sheets import NumberColumn, Sheet
from offpolicy.tasks.logs import stream_columns as columns
from offpolicy.tasks.logs.stream_columns import FeatureColumns, Meanings, refuse, shares
from offpolicy.tasks.run_column import RunName, RunNames, rows_by_code
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.steps import (
    MAX_SIZE,
    create_steps,
    ends_episode,
    feature_fields,
    likelier_range,
    no_features,
    step_type,
    widened,
    writing_steps,
)
from offpolicy.tasks.streams.stream import HEAD_STEPS, Evaluation

MAX_EVALUATION_BYTES = 200 << 20
_STEP_FEATURES: tuple[Meanings, Meanings] = (
    {"x": (), "x_next": ("next_x",)},
    {"active": (), "active_next": ("next_active",)},
)
_STEP: Meanings = {
    "reward": ("r",),
    "gamma": ("gamma_next", "discount"),
    "pi": (),
    "b": (),
    "run": (),
    "terminated": ("terminal",),
    "truncated": ("timeout",),
    "done": (),
}
_STATE_FEATURES: tuple[Meanings, Meanings] = {"x": ()}, {"active": ()}
_STATE: Meanings = {"value": (), "weight": (), "stderr": (), "run": ()}


def _batches(
    path: Path, features: tuple[Meanings, Meanings], others: Meanings, required: tuple[str, ...]
) -> Iterator[Sheet]:
    known = columns.known_names(features[0] | features[1] | others)
    for sheet in read_batches(path, known):
        with warnings.catch_warnings():
            if sheet.rows_before:  # The first batch has said it all.
                warnings.simplefilter("ignore", InputWarning)
            sheet = columns.under_their_names(sheet, features, others, required)
        if sheet.shape and "run" not in sheet:
            sheet.columns["run"] = NumberColumn(np.arange(len(sheet)) // sheet.shape[-1])
        yield sheet


def _codes(sheet: Sheet, names: RunNames) -> Ints:
    return names.codes(sheet) if "run" in sheet else np.zeros(len(sheet), np.int64)


def _ends(sheet: Sheet) -> tuple[Floats, Bools]:
    """Each step's γ′, and whether a time limit cut its episode."""
    terminated, truncated, done = (
        sheet.read(name, cell_flag) if name in sheet else np.zeros(len(sheet), bool)
        for name in ("terminated", "truncated", "done")
    )
    gamma = np.where(terminated, 0.0, shares(sheet, "gamma"))
    refuse(
        sheet,
        done & (gamma > 0) & ~truncated,
        "is 'done' with a gamma above 0, which may be an end or a time limit. Call the column "
        "'terminated' or 'truncated', or log both.",
    )
    return gamma, truncated


class LogFile:
    """Making one checks every row, and keeps what deciding on runs takes."""

    def __init__(self, entry: Entry) -> None:
        keys = entry.keys(("stream", "evaluation", "features", "name"), ("stream",))
        self.keys = keys = {key: member for key, member in keys.items() if member.value is not None}
        self.path = keys["stream"].file().absolute()
        self.name = keys["name"].text() if "name" in keys else self.path.stem
        given = keys.get("features")
        self._coding = read_coding(given, None) if given and given.is_mapping else None
        self._size = given.integer(1, MAX_SIZE) if given and not given.is_mapping else None
        features = FeatureColumns(self._coding, self._size)
        self._survey(features)
        self.evaluations = self._evaluations(features) if "evaluation" in keys else []
        self.size = features.size

    def __repr__(self) -> str:
        return f"LogFile({self.name!r}, {self.contents}, {digest(self.size, self.evaluations)})"

    def __getstate__(self) -> dict[str, Any]:
        """Jobs have the copy in the result folder."""
        return {"name": self.name, "contents": self.contents, "size": self.size, "evaluations": []}

    def _steps(self, features: FeatureColumns, names: RunNames) -> Iterator[tuple[Sheet, Array]]:
        for sheet in _batches(self.path, _STEP_FEATURES, _STEP, ("reward", "gamma", "pi", "b")):
            (gamma, truncated), b = _ends(sheet), shares(sheet, "b")
            refuse(sheet, b < 1e-300, "b is 0, yet the action was taken. Log its true probability.")
            x, x_next = features.read(sheet), features.read(sheet, "_next", gamma == 0)
            x_next[gamma == 0] = no_features(x_next)  # Logs often have the reset state there.
            steps = np.zeros(len(sheet), step_type(features.size, features.active))
            for name, rows in zip(feature_fields(steps.dtype), (x, x_next), strict=True):
                steps[name] = widened(rows, features.active)
            steps["reward"], steps["gamma"] = sheet.numbers("reward"), gamma
            steps["pi"], steps["b"], steps["run"] = shares(sheet, "pi"), b, _codes(sheet, names)
            steps["truncated"] = truncated
            yield sheet, steps

    def _survey(self, features: FeatureColumns) -> None:
        names, breaks = RunNames(), _Breaks()
        counts: dict[int, int] = defaultdict(int)
        ranges: list[float] = []
        digests, ends = [], []
        for sheet, steps in self._steps(features, names):
            if not sheet.rows_before:
                head = steps[steps["run"] == steps["run"][0]][:HEAD_STEPS].copy()
            digests.append(digest(steps))
            ranges += likelier_range(steps)
            ends.append(sheet.rows_before + np.flatnonzero(ends_episode(steps)))
            for code, rows in rows_by_code(steps["run"]).items():
                counts[code] += len(rows)
                breaks.add(sheet, rows, steps)
        breaks.warn()
        self.runs: dict[RunName, int] = names.in_order() or {0: 0}
        self.lengths = np.array([counts[code] for code in self.runs.values()])
        self.episode_starts = np.concatenate([[-1], *ends]) + 1  # Of a log that is one run.
        self.active = features.active
        self.head = _as_type(head, steps.dtype, self.active)
        self.likelier = min(ranges), max(ranges)
        self._digests = digests
        self.contents = digest(digests, list(self.runs.values()))

    def _evaluations(self, features: FeatureColumns) -> list[Evaluation]:
        path, names = self.keys["evaluation"].file(), RunNames()
        parts, held = [], 0
        for sheet in _batches(path, _STATE_FEATURES, _STATE, ("value",)):
            weights = sheet.numbers("weight") if "weight" in sheet else np.ones(len(sheet))
            refuse(sheet, weights < 0, "the weight is negative. Give 0 or more.")
            stderrs = sheet.numbers("stderr") if "stderr" in sheet else np.zeros(len(sheet))
            numbers = sheet.numbers("value"), weights, stderrs, _codes(sheet, names)
            parts.append((features.read(sheet), *numbers))
            if (held := held + sum(part.nbytes for part in parts[-1])) > MAX_EVALUATION_BYTES:
                raise InputError(
                    f"{path}: is past the limit of {MAX_EVALUATION_BYTES >> 20} MB. Shorten it."
                )
        x = np.concatenate([widened(part[0], features.active) for part in parts])
        values, weights, stderrs, codes = map(np.concatenate, list(zip(*parts, strict=True))[1:])
        by_code, wanted = rows_by_code(codes), [0]
        if len(names.seen) > 1 or (names.seen and len(self.runs) > 1):
            for name in self.runs.keys() ^ names.seen.keys():
                lacks = path if name in self.runs else self.path
                raise InputError(
                    f"{lacks}: has no run {quoted(name)}. Give both files the same runs."
                )
            wanted = [names.seen[name] for name in self.runs]
        if not all(weights[rows].any() for rows in by_code.values()):
            raise InputError(f"{path}: all the weights of a run are 0. Give some state a weight.")
        return [
            Evaluation(x[rows], values[rows], weights[rows], stderrs[rows])
            for rows in map(by_code.__getitem__, wanted)
        ]

    def copy_steps(self, file: Path) -> None:
        """One run after another, each under its number."""
        dtype = step_type(self.size, self.active)
        number = {code: k for k, code in enumerate(self.runs.values())}
        position = np.cumsum(self.lengths) - self.lengths
        create_steps(file, dtype, int(self.lengths.sum()))
        with warnings.catch_warnings(), writing_steps(file) as writer:
            warnings.simplefilter("ignore", InputWarning)  # Checking has said it all.
            left = self._digests[::-1]
            for _, steps in self._steps(FeatureColumns(self._coding, self._size), RunNames()):
                if not left or left.pop() != digest(steps):
                    raise self._changed()
                steps = _as_type(steps, dtype, self.active)
                for code, rows in rows_by_code(steps["run"]).items():
                    own = steps[rows]
                    own["run"] = run = number[code]
                    writer.write(int(position[run]), own)
                    position[run] += len(rows)
        if left:
            raise self._changed()

    def _changed(self) -> InputError:
        return InputError(f"{self.path}: changed while it was read. Run again once it is complete.")


def _as_type(steps: Array, dtype: np.dtype[Any], active: int) -> Array:
    if steps.dtype == dtype:
        return steps
    wider = np.zeros(len(steps), dtype)
    for name in dtype.names or ():
        wider[name] = widened(steps[name], active) if steps[name].ndim == 2 else steps[name]
    return wider


class _Breaks:
    """Counts the steps inside an episode whose next features are not the next step's."""

    def __init__(self) -> None:
        self.count, self.first = 0, ""

    def add(self, sheet: Sheet, rows: Ints, steps: Array) -> None:
        x, x_next = (steps[name][rows] for name in feature_fields(steps.dtype))
        # Floats may have been rounded twice.
        same = x_next[:-1] == x[1:] if x.dtype.kind == "i" else np.isclose(x_next[:-1], x[1:])
        broken = rows[:-1][~same.all(axis=1) & ~ends_episode(steps)[rows[:-1]]]
        if len(broken):
            self.count, self.first = self.count + len(broken), self.first or sheet.place(broken[0])

    def warn(self) -> None:
        if self.count:
            warn(
                f"{self.first}: its next features are not the following row's, though gamma is "
                f"above 0 ({self.count:,} such rows). Traces carry on across these. If episodes "
                "were cut off there, mark the rows in a column 'truncated'."
            )
