"""Reads a task from wherever it comes: a built-in name, a file, arrays, a log or Gymnasium."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from offpolicy.common.errors import quoted, suggest
from offpolicy.common.formatting import listed
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.yaml_file import read_yaml
from offpolicy.tasks.builtin_keys import TASK_NAMES, given_parameters, read_builtin
from offpolicy.tasks.gymnasium.environment_keys import EnvironmentKeys
from offpolicy.tasks.gymnasium.reading_environments import environment_keys
from offpolicy.tasks.logs.stream_keys import log_keys
from offpolicy.tasks.logs.stream_log import LogFile, LogQuestion
from offpolicy.tasks.mdp.description import Description, TaskReader
from offpolicy.tasks.mdp.from_arrays import array_keys
from offpolicy.tasks.mdp.model import Model
from offpolicy.tasks.streams.car_keys import CarKeys
from offpolicy.usercode.files import IN_A_FILE, read_python_file

# A task file lists every transition, so it may be this many times an experiment's size.
_FILE_SCALE = 16
StreamKeys = LogQuestion | CarKeys | EnvironmentKeys
# A task that has been read: a model with the description that would build it again, or a stream.
Read = tuple[Model, str | Mapping[str, Any] | Description] | StreamKeys


class Task:
    """Holds a finite MDP with policies and features, or a stream. Keywords are a task file's.

    >>> Task(
    ...     states=1, actions=["stay"], gamma=0.5, start=0,
    ...     transitions=[{"state": 0, "action": "stay", "next": 0, "reward": 1}],
    ...     behaviour="stay", target="stay", features="tabular",
    ... )
    Task('task', 1 states)
    """

    def __init__(self, **keys: Any) -> None:
        self._read = _described(Entry(keys, "Task"), "task")

    @classmethod
    def from_arrays(cls, P: ArrayLike, R: ArrayLike, **keys: Any) -> Self:
        """Makes a task from P[state, action, next], and R by state, by action too, or like P.

        Other keywords are a task file's. Unless `terminal` is given, it is the states that are
        never left and pay nothing.

        >>> Task.from_arrays(
        ...     [[[0.5, 0.5]], [[0, 1]]], [1, 0],
        ...     gamma=1, start=0, behaviour="uniform", target="uniform", features="tabular",
        ... )
        Task('task', 2 states)
        """
        entry = Entry(keys, "Task.from_arrays")
        return cls._of(_described(replace(entry, value=array_keys(P, R, entry)), "task"))

    @classmethod
    def from_gymnasium(cls, env: Any, **keys: Any) -> Self:
        """Makes a task from an environment with discrete actions, or from its id.

        With a table `P` it is a finite task, and other keywords are a task file's. Otherwise it is
        a stream, whose policies and features are functions of the observation.
        With an id, any further keywords go to `gymnasium.make`.
        """
        entry = Entry(keys, "Task.from_gymnasium")
        return cls._of(_of_environment(entry.member(env, "env"), entry, "task"))

    @classmethod
    def _of(cls, read: Read) -> Self:
        """Wraps a task that has been read already."""
        task = cls.__new__(cls)
        task._read = read
        return task

    @property
    def _model(self) -> Model:
        assert isinstance(self._read, tuple)
        return self._read[0]

    @property
    def _name(self) -> str:
        return self._model.name if isinstance(self._read, tuple) else self._read.name

    def __repr__(self) -> str:
        if not isinstance(self._read, tuple):
            return f"Task({self._name!r}, a stream)"
        return f"Task({self._model.name!r}, {len(self._model.states)} states)"


def scalar_parameters(entry: Entry) -> dict[str, Entry]:
    """Returns the members of a `task` that are a built-in task's parameters, as written.

    None of them takes a list, so `initial_weights` is left out. So are a described task's keys.

    >>> list(scalar_parameters(Entry({"name": "random_walk", "States": [5, 19]}, "example")))
    ['States']
    """
    if not entry.is_mapping or _is_described(entry):
        return {}
    _, parameters = given_parameters(entry)
    parameters.pop("initial_weights", None)
    paths = {member.path for member in parameters.values()}
    return {key: member for key, member in entry.members().items() if member.path in paths}


def questions_of(entry: Entry, most: int) -> list[tuple[list[str], Task]]:
    """Returns a task for each question of a log, with what tells it apart, or none if it is no log.

    The log is read once for all of them.
    """
    if not entry.is_mapping or "stream" not in _by_plain_name(entry):
        return []
    keys = log_keys(entry)
    if (count := max(1, len(keys.rewards)) * max(1, len(keys.gammas))) > most:
        raise entry.error(f"makes {count:,} tasks, past the limit of {most:,}. List fewer.")
    return [(each.told_apart, Task._of(each)) for each in LogFile(keys).questions]


def builtin_task(name: str, **parameters: Any) -> Model:
    """Returns the model of a built-in finite task."""
    read = read_builtin(Entry({"name": name, **parameters}, f"task {name}"))
    assert isinstance(read, tuple)
    return read[0]


def read_task(entry: Entry) -> Read:
    """Returns the task that an experiment's `task` names or describes."""
    if isinstance(entry.value, Task):
        return entry.value._read
    if entry.is_mapping:
        return _described(entry, "task") if _is_described(entry) else read_builtin(entry)
    if hasattr(entry.value, "unwrapped"):
        raise entry.error("an environment needs policies and features. Use Task.from_gymnasium.")
    written = entry.text()
    if plain_name(written) in TASK_NAMES:
        return read_builtin(replace(entry, value={"name": written}))
    if in_python := IN_A_FILE.fullmatch(written):
        return _from_python_file(entry, *in_python.groups())
    if not Path(written).suffix:
        raise entry.error(
            f"unknown task {quoted(written)}. {suggest(plain_name(written), TASK_NAMES)}"
        )
    path = entry.file()
    return _described(read_yaml(path, _FILE_SCALE), path.stem)


def _by_plain_name(entry: Entry) -> dict[str, Entry]:
    return {plain_name(key): member for key, member in entry.members().items()}


def _is_described(entry: Entry) -> bool:
    """Says whether the keys spell a task out, and do not just name a built-in one."""
    return not _by_plain_name(entry).keys().isdisjoint(("transitions", "gymnasium", "stream"))


def _described(entry: Entry, default_name: str) -> Read:
    """Returns the task that the keys spell out: an environment, a log or a list of transitions."""
    if env := _by_plain_name(entry).get("gymnasium"):
        return _of_environment(env, entry, default_name)
    if "stream" in _by_plain_name(entry):
        log = LogFile(log_keys(entry))
        if len(log.questions) > 1:
            raise entry.error(
                f"its lists of {listed(log.keys.listed)} make {len(log.questions)} tasks. Put it "
                "under `tasks`, as in `tasks: {robot: {stream: …}}`."
            )
        return log.questions[0]
    reading = TaskReader(entry, default_name)
    return reading.model, reading.description()


def _of_environment(env: Entry, entry: Entry, default_name: str) -> Read:
    """Returns a finite task if the environment has a table, and otherwise a stream."""
    keys = environment_keys(env, entry)
    if isinstance(keys, EnvironmentKeys):
        return keys
    return _described(replace(entry, value=keys), default_name)


def _from_python_file(entry: Entry, file_name: str, name: str | None) -> Read:
    """Returns the task that `file.py:name` is, or that it returns when it is called."""
    file = read_python_file(entry.file_named(file_name))
    tasks = [key for key, value in file.names.items() if isinstance(value, Task)]
    name = name or (tasks[0] if len(tasks) == 1 else None)
    if name is None:
        raise entry.error(f"says which file, but not which task. Write {file_name}:name.")
    if name not in file.names:
        guess = suggest(name, [*tasks, *file.functions])
        raise entry.error(f"{file.path} has no task {quoted(name)}. {guess}")
    task = file.call(name) if callable(file.names[name]) else file.names[name]
    if not isinstance(task, Task):
        raise entry.error(
            f"{name} gives a value of type {type(task).__name__}. Make it an offpolicy.Task, "
            "or a function that takes no arguments and returns one."
        )
    return task._read
