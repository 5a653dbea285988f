"""A task, wherever it comes from: a built-in name, a file or Python."""

import inspect
from pathlib import Path
from typing import Any

from offpolicy.common.errors import quoted, suggest
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.yaml_file import read_yaml
from offpolicy.tasks import description
from offpolicy.tasks.builtin import TASKS
from offpolicy.tasks.model import Model

# A task file lists every transition, so it may be this many times an experiment's size.
_FILE_SCALE = 16
_BOUNDS = {
    "length": (2, description.MAX_STATES),
    "features": (1, description.MAX_FEATURES),
    "turnaway": (0, 0.999999),
    "gamma": (0, 1),
}


class Task:
    """A finite MDP with policies and features. Its keywords are the keys of a task file.

    >>> Task(
    ...     states=1, actions=["stay"], gamma=0.5, start=0,
    ...     transitions=[{"state": 0, "action": "stay", "next": 0, "reward": 1}],
    ...     behaviour="stay", target="stay", features="tabular",
    ... )
    Task('task', 1 states)
    """

    def __init__(self, **keys: Any) -> None:
        self._entry = Entry(keys, "Task")
        self._model = description.build(self._entry, "task")

    def __repr__(self) -> str:
        return f"Task({self._model.name!r}, {len(self._model.states)} states)"


def task_parameters(name: str) -> dict[str, float]:
    """A built-in task's parameters, with their defaults."""
    return {key: p.default for key, p in inspect.signature(TASKS[name]).parameters.items()}


def builtin_task(name: str, **parameters: float) -> Model:
    return description.build(Entry(TASKS[name](**parameters), f"task {name}"), name)


def read_task(entry: Entry) -> tuple[Model, Any]:
    """The task that an experiment names, and a value of `task` that stands for it anywhere."""
    if isinstance(entry.value, Task):
        return _described(entry.value._model, entry.value._entry)
    if entry.is_mapping:
        keys = {plain_name(key): member for key, member in entry.members().items()}
        if "transitions" in keys:
            return _described(description.build(entry, "task"), entry)
        if "name" not in keys:
            raise entry.error("'name' is missing. Write `task: {name: collision, length: 12}`.")
        return _with_parameters(keys["name"].choice(TASKS, "task"), entry)
    written = entry.text()
    if plain_name(written) in TASKS:
        return builtin_task(plain_name(written)), plain_name(written)
    if not Path(written).suffix:
        raise entry.error(f"unknown task {quoted(written)}. {suggest(plain_name(written), TASKS)}")
    path = entry.file()
    described = read_yaml(path, _FILE_SCALE)
    return _described(description.build(described, path.stem), described)


def _described(model: Model, entry: Entry) -> tuple[Model, Any]:
    keys = {key: value for key, value in entry.plain().items() if plain_name(key) != "name"}
    return model, {"name": model.name} | keys


def _with_parameters(name: str, entry: Entry) -> tuple[Model, Any]:
    defaults = task_parameters(name)
    changed: dict[str, float] = {}
    for key, member in entry.keys(["name", *defaults], turn_away="turnaway").items():
        if key != "name":
            read: Any = member.integer if isinstance(defaults[key], int) else member.number
            if (value := read(*_BOUNDS[key])) != defaults[key]:
                changed[key] = value
    return builtin_task(name, **changed), {"name": name, **changed} if changed else name
