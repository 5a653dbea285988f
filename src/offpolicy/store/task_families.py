"""Finds the families among some tasks: one built-in task, at several values of a parameter."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from offpolicy.experiment.schedule import Schedule
from offpolicy.tasks.builtin_keys import TASK_NAMES, task_parameters


class Described(NamedTuple):
    """Holds what decides whether a task belongs to a family."""

    task: Any  # The value of `task` in the record.
    measure: str
    schedule: Schedule


class Family(NamedTuple):
    """Holds the tasks that differ in one parameter alone."""

    title: str
    parameter: str
    values: dict[int, str]  # The parameter's value, by the task's position.


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return " ".join(f"{key} {_text(member)}" for key, member in value.items())
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _built_in(tasks: Sequence[Described]) -> Iterator[tuple[int, str, dict[str, str]]]:
    """Yields each built-in task's position, name and parameters.

    The seed is left out, since it only draws another task of the same kind.
    """
    for position, (task, _, _) in enumerate(tasks):
        keys = dict(task) if isinstance(task, Mapping) else {"name": task}
        if isinstance(name := keys.pop("name", None), str) and name in TASK_NAMES:
            keys = {"features": "default"} | task_parameters(name) | keys
            yield position, name, {key: _text(v) for key, v in keys.items() if key != "seed"}


def families(tasks: Sequence[Described]) -> list[Family]:
    """Returns the groups of tasks that differ in one parameter, and share measure and length.

    >>> tasks = ["collision", "boyan", {"name": "collision", "length": 12}]
    >>> families([Described(task, "ve", Schedule(100)) for task in tasks])
    [Family(title='collision', parameter='length', values={0: '8', 2: '12'})]
    """
    groups: dict[tuple[Any, ...], dict[int, str]] = defaultdict(dict)
    seen: dict[tuple[str, str], set[str]] = defaultdict(set)
    for position, name, parameters in _built_in(tasks):
        _, measure, schedule = tasks[position]
        scoring = {"measure": measure} | {key: _text(v) for key, v in schedule.keys.items()}
        for key, value in (parameters | scoring).items():
            seen[name, key].add(value)
            if key in parameters:
                fixed = tuple(item for item in (parameters | scoring).items() if item[0] != key)
                groups[name, key, fixed][position] = value
    varied = []
    for (name, parameter, fixed), values in groups.items():
        if len(set(values.values())) > 1:
            told_apart = [f"{key} {value}" for key, value in fixed if len(seen[name, key]) > 1]
            varied.append(Family(", ".join([name, *told_apart]), parameter, values))
    return varied
