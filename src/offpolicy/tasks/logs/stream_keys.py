"""Reads the keys of a task that is a logged stream."""

from dataclasses import dataclass
from pathlib import Path

from offpolicy.common.errors import quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.dataframes import Frame, is_table
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.problem_keys import has_action_values, refuse_average_reward
from offpolicy.tasks.streams.steps import MAX_STREAM_FEATURES

_KEYS = (
    *("stream", "evaluation", "features", "name", "state", "cumulant", "reward", "gamma"),
    *("values", "average_reward"),
)


@dataclass(frozen=True, eq=False)
class LogKeys:
    """Holds what a task says of its log. Columns are named as the user wrote them."""

    entry: Entry
    source: Path | Frame
    name: str
    state: list[str]  # The columns that make x, or none if the log has a column for x.
    rewards: list[str]  # A column for each signal to predict, or none if the log has `reward`.
    is_cumulant: bool  # Does a step's reward stand in the next row?
    gammas: list[float]  # None at all if the log has a column for gamma.
    listed: tuple[str, ...]  # The keys that were given as lists, each value of which is a task.
    coding: Entry | None
    size: int | None  # The number of features, if `features` gives that.
    evaluation: Path | Frame | None
    action_values: bool  # x is a pair's features, and x′ the target's expected next ones.

    @property
    def path(self) -> Path:
        return self.source.path if isinstance(self.source, Frame) else self.source

    @property
    def reward_key(self) -> str:
        return "cumulant" if self.is_cumulant else "reward"


def log_keys(entry: Entry) -> LogKeys:
    """Checks the keys, without reading the log."""
    keys = entry.keys(_KEYS, ("stream",), states="state", cumulants="cumulant", discount="gamma")
    keys = {key: member for key, member in keys.items() if member.value is not None}
    if "cumulant" in keys and "reward" in keys:
        raise keys["reward"].error("give `cumulant` or `reward`, not both. Remove one.")
    source = _source(keys["stream"])
    default_name = "log" if isinstance(source, Frame) else source.stem
    gammas = [item.number(0, 1) for item in _items(keys.get("gamma"))]
    if len(set(gammas)) < len(gammas):
        raise keys["gamma"].error("has a value twice. Give each once.")
    features = keys.get("features")
    is_coded = features is not None and features.is_mapping
    if features and isinstance(features.value, str) and features.value[:1].isalpha():
        raise features.error(
            "a log's features are a coding, such as {tilings: 4, tiles: 8} or {radial: 5}. For a "
            "table of n numbered states, write {tilings: 1, tiles: n}."
        )
    refuse_average_reward(keys)
    if is_coded and has_action_values(keys):
        raise keys["features"].error(
            "codes states, so it cannot give the target's expected next features, which action "
            "values need. Log the pair's features as `x`, and the expected ones as `x_next`."
        )
    return LogKeys(
        entry,
        source,
        name=keys["name"].text() if "name" in keys else default_name,
        state=_columns(keys.get("state")),
        rewards=_columns(keys.get("cumulant") or keys.get("reward")),
        is_cumulant="cumulant" in keys,
        gammas=gammas,
        listed=tuple(k for k in ("cumulant", "reward", "gamma") if k in keys and keys[k].is_list),
        coding=features if is_coded else None,
        size=features.integer(1, MAX_STREAM_FEATURES) if features and not is_coded else None,
        evaluation=_source(keys["evaluation"]) if "evaluation" in keys else None,
        action_values=has_action_values(keys),
    )


def _source(entry: Entry) -> Path | Frame:
    if is_table(entry.value):
        return Frame(entry.value, f"the table in {entry.path}")
    return entry.file_or_folder().absolute()


def _items(entry: Entry | None) -> list[Entry]:
    if entry and not entry.items():
        raise entry.error("is an empty list. Give at least one value.")
    return entry.items() if entry else []


def _columns(entry: Entry | None) -> list[str]:
    """Returns the names of some columns, and refuses one that comes twice."""
    names: dict[str, str] = {}
    for item in _items(entry):
        if plain_name(item.text()) in names:
            raise item.error(f"has {quoted(item.text())} twice. Give each column once.")
        names[plain_name(item.text())] = item.text()
    return list(names.values())
