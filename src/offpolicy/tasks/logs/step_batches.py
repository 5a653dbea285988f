"""Turns the batches of a stream's table into steps, as its rows and the task's keys give them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from offpolicy.common.arrays import Array, Columns, Floats, Ints
from offpolicy.common.errors import InputError, quoted, warn
from offpolicy.common.text import plain_name
from offpolicy.inputs.sheets import Column, ListColumn, NumberColumn, Sheet, warn_ignored
from offpolicy.tasks.logs.array_runs import runs_in_arrays
from offpolicy.tasks.logs.log_columns import UsedBy, known_columns, read_column
from offpolicy.tasks.logs.log_rows import FLAGS, MarkReader
from offpolicy.tasks.logs.probabilities import has_only_ratios, probabilities
from offpolicy.tasks.logs.sensors import Sensors, with_sensors
from offpolicy.tasks.logs.stream_columns import FeatureColumns, batches_of, with_features_named
from offpolicy.tasks.logs.stream_keys import LogKeys
from offpolicy.tasks.logs.time_column import TimeReader
from offpolicy.tasks.run_column import RunNames
from offpolicy.tasks.streams.steps import feature_fields, step_type, widened

_OF_FEATURES = re.compile(r"(next_)?(x|active)(_next)?_?\d*")


@dataclass(frozen=True, eq=False)
class StepBatch:
    """Holds some steps, with what else their rows say. Each array has a row for each step."""

    sheet: Sheet  # The batch that was read last, which names rows in messages.
    rows: Ints  # Each step's row in the file.
    steps: Array  # Their field `reward` is the first of `rewards`.
    rewards: Floats  # A column for each signal to predict.
    marks: Columns  # The flags, `episode`, `episode_starts`, `time` and `has_no_next`.

    def take(self, chosen: Array) -> Self:
        """Returns a copy of some of the steps."""
        marks = {name: values[chosen] for name, values in self.marks.items()}
        return type(self)(
            self.sheet, self.rows[chosen], self.steps[chosen], self.rewards[chosen], marks
        )

    def after(self, earlier: Self) -> Self:
        """Returns the steps with some earlier ones in front."""
        return type(self)(
            self.sheet,
            np.concatenate([earlier.rows, self.rows]),
            np.concatenate([as_type(earlier.steps, self.steps.dtype), self.steps]),
            np.concatenate([earlier.rewards, self.rewards]),
            {name: np.concatenate([earlier.marks[name], x]) for name, x in self.marks.items()},
        )

    def place(self, step: Any) -> str:
        return self.sheet.place(self.rows[step] - self.sheet.rows_before)


def as_type(steps: Array, dtype: np.dtype[Any]) -> Array:
    """Returns the steps in a type that has longer lists of features, or more fields."""
    if steps.dtype == dtype:
        return steps
    wider = np.zeros(len(steps), dtype)
    for name in steps.dtype.names or ():
        is_list = steps[name].ndim == 2
        wider[name] = widened(steps[name], wider[name].shape[1]) if is_list else steps[name]
    return wider


def _warn_of_blank_lines(sheet: Sheet) -> None:
    """Warns of lines that were skipped between rows, since readings may be missing there."""
    if sheet.lines is None or len(sheet) < 2:
        return
    spacing = np.diff(sheet.lines)
    if (skips := spacing > spacing.min()).any():  # Some programs leave every second line blank.
        warn(
            f"{sheet.place(skips.argmax())}: lines with no data follow this row, yet the next row "
            "is taken as its next state. If readings are missing there, set `truncated`."
        )


class StepReader:
    """Reads a stream's table once. Its other attributes are known after the first batch."""

    def __init__(self, keys: LogKeys, is_our_copy: bool, reads_time: bool = False) -> None:
        self.keys = keys
        self.is_our_copy = is_our_copy  # A result folder's copy has x already, whatever `state` is.
        self.reads_time = reads_time
        self.features = FeatureColumns(keys.size, are_states=keys.coding is not None)
        self.names = RunNames()
        self.marks = MarkReader()
        self.clock = TimeReader()
        self.lacks_next_states = False
        self.lacks_next_cumulants = False
        self.has_only_ratios = False

    @property
    def needs_next_rows(self) -> bool:
        return self.lacks_next_states or self.lacks_next_cumulants

    def batches(self) -> Iterator[StepBatch]:
        """Yields a step for each row, still without what has to come from the next row."""
        keys = self.keys
        known = with_sensors(known_columns(UsedBy.STREAM), [*keys.state, *keys.rewards])
        for sheet, rewards, times in batches_of(keys.source, known, self._under_main_names):
            if self.needs_next_rows and times is None:
                _warn_of_blank_lines(sheet)
            yield self._steps(sheet, rewards, times)

    def _under_main_names(self, sheet: Sheet) -> tuple[Sheet, Floats, Floats | None]:
        """Returns a batch with each column under its main name, its rewards, and any times."""
        keys, sensors = self.keys, Sensors(sheet)
        made = {} if self.is_our_copy else self._states(sensors)
        rewards = self._named_rewards(sensors)
        sheet, known = with_features_named(self._the_rest(sensors, made), UsedBy.STREAM)
        aliases = dict(known.aliases)
        if keys.rewards:
            del aliases["reward"]
        if self.is_our_copy:  # It may have the rewards of other tasks.
            sheet = replace(sheet, columns={n: sheet.columns[n] for n in aliases if n in sheet})

        features = "active" if "active" in sheet else "x"
        self.lacks_next_states = not any(
            name in sheet for name in (f"{features}_next", *aliases[f"{features}_next"])
        )
        if not self.needs_next_rows:
            del aliases["episode_starts"]
        self._check_columns(sheet, sensors.sheet, aliases, features)
        times = None
        if self.needs_next_rows and self.reads_time:
            sheet, times = self.clock.take_from(sheet)
        says_b = "b" in sheet
        named = dict.fromkeys([*keys.state, *keys.rewards])
        unnamed = [name for name in aliases if not (made and _OF_FEATURES.fullmatch(name))]
        sheet = sheet.using(aliases, (), read=[*named, *unnamed])
        if says_b and "pi" not in sheet and "rho" not in sheet:
            cure = "Log the target's probability too, or remove `b` if on-policy."
            raise sensors.sheet.lacks("pi", cure)
        if rewards is None:
            rewards = read_column(sheet, "reward")[:, None]
        return sheet, rewards, times

    def _the_rest(self, sensors: Sensors, made: dict[str, Column]) -> Sheet:
        """Returns the table with the columns that `state` has `made`, and without the named ones.

        So a sensor called `b` or `r` is no probability or reward. But a flag, or a number of the
        log's own state, keeps its meaning when it is predicted.
        """
        sheet, aliases = sensors.sheet, known_columns(UsedBy.STREAM).aliases
        roles = [*FLAGS, "run", "episode", *([] if made else ["x", "x_next"])]
        kept = re.compile(
            f"({'|'.join(x for name in roles for x in (name, *aliases[name]))})_?\\d*"
        )
        names = [name for name in sheet.columns if name not in sensors.used or kept.fullmatch(name)]
        if made:  # Then a column such as `x` or `active` is only a sensor that is not in `state`.
            unread = [name for name in names if _OF_FEATURES.fullmatch(name)]
            warn_ignored(sheet.path, list(map(quoted, unread)), "They are not in `state`.")
            names = [name for name in names if name not in unread]
        return replace(sheet, columns={name: sheet.columns[name] for name in names} | made)

    def _states(self, sensors: Sensors) -> dict[str, Column]:
        """Returns the columns `x` and, if the log has it, `x_next` that the key `state` makes."""
        if not self.keys.state:
            return {}
        x = np.hstack([sensors.now(name, "state") for name in self.keys.state])
        made: dict[str, Column] = {"x": ListColumn.of(x)}
        logged = [each for each in map(sensors.next, self.keys.state) if each is not None]
        if len(logged) == len(self.keys.state):
            made["x_next"] = ListColumn.of(np.hstack(logged))
        elif logged:
            warn(
                f"{self.keys.path}: has next values for only some of `state`, so the next row "
                "gives the next state. Add the other columns' next values to use them."
            )
        return made

    def _named_rewards(self, sensors: Sensors) -> Floats | None:
        """Returns the columns that the task names as `cumulant` or `reward`, if it names any."""
        keys = self.keys
        if not keys.rewards:
            return None
        columns = [sensors.now(name, keys.reward_key) for name in keys.rewards]
        for name, values in zip(keys.rewards, columns, strict=True):
            if values.shape[1] > 1:
                raise InputError(
                    f"{keys.path}: {quoted(name)} has {values.shape[1]} numbers in a row. Name one "
                    f"of them as the `{keys.reward_key}`, such as {plain_name(name)}_0."
                )
        if keys.is_cumulant:
            next_values = {name: sensors.next(name) for name in keys.rewards}
            logged = [values for values in next_values.values() if values is not None]
            lacking = [name for name, values in next_values.items() if values is None]
            if logged and lacking:  # The two kinds would not have the same steps.
                raise InputError(
                    f"{keys.path}: has next values for some of `cumulant`, and none for "
                    f"{quoted(lacking[0])}. Add them, or predict it in a task of its own."
                )
            self.lacks_next_cumulants = bool(lacking)
            if logged:
                return np.hstack(logged)
        return np.hstack(columns)

    def _check_columns(
        self, sheet: Sheet, written: Sheet, aliases: dict[str, tuple[str, ...]], x: str
    ) -> None:
        """Refuses a table that lacks a column for which the task has no key either.

        Messages list the columns as they were `written`.
        """

        def has(name: str) -> bool:
            return any(each in sheet for each in (name, *aliases[name]))

        if not has(x):
            raise written.lacks("x", "Name the columns that make a state, as in `state: [a, b]`.")
        if self.keys.action_values and self.lacks_next_states:
            raise written.lacks(
                f"{x}_next",
                "Action values need the target's expected next features, Σ π(a|S′) x(S′, a). The "
                "next row has only the action that was taken, so log them in that column.",
            )
        if not self.keys.rewards and not has("reward"):
            raise written.lacks("reward", "Name the column to predict as `cumulant` or `reward`.")
        if not self.keys.gammas and not has("gamma"):
            raise written.lacks("gamma", "Give the task a discount, as in `gamma: 0.9`.")
        if self.keys.gammas and has("gamma") and not self.is_our_copy:
            column = next(name for name in ("gamma", *aliases["gamma"]) if name in sheet)
            warn(
                f"{sheet.path}: the task's `gamma` replaces the column {quoted(column)}, except "
                "where that is 0, which ends an episode. Rename it if it is no discount."
            )

    def _steps(self, sheet: Sheet, rewards: Floats, times: Floats | None) -> StepBatch:
        """Checks a batch's cells, and returns its rows as steps."""
        marks = self.marks.read(sheet)
        marks["episode_starts"] = read_column(sheet, "episode_starts")
        marks["time"] = np.full(len(sheet), np.nan) if times is None else times
        marks["has_no_next"] = np.zeros(len(sheet), bool)
        # With the key `gamma` and no column, a 1 stands for the key's value.
        gamma = np.where(marks["terminated"], 0.0, read_column(sheet, "gamma", default=1))
        x = x_next = self.features.read(sheet)
        if not self.lacks_next_states:
            may_end = (gamma == 0) | (marks["done"] & ~marks["truncated"] & ("truncated" in sheet))
            x_next = self.features.read(sheet, "_next", may_be_empty=may_end)
            rewards = np.where(np.isnan(rewards) & may_end[:, None], 0, rewards)
        sheet.refuse(
            np.any(~np.isfinite(rewards), axis=1), "a next cumulant is missing. Fill it in."
        )
        steps = np.zeros(len(sheet), step_type(self.features.size, self.features.active))
        for name, values in zip(feature_fields(steps.dtype), (x, x_next), strict=True):
            steps[name] = widened(values, self.features.active)
        if sheet.shape and "run" not in sheet:
            x, x_next = (steps[name] for name in feature_fields(steps.dtype))
            runs = runs_in_arrays(sheet, x, None if self.lacks_next_states else x_next)
            sheet.columns["run"] = NumberColumn(runs)
        steps["reward"], steps["gamma"] = rewards[:, 0], gamma
        steps["pi"], steps["b"] = probabilities(sheet)
        steps["truncated"], steps["run"] = marks["truncated"], self.names.codes(sheet)
        self.has_only_ratios = has_only_ratios(sheet)
        return StepBatch(sheet, sheet.rows_before + np.arange(len(sheet)), steps, rewards, marks)
