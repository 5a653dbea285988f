"""Reads an experiment with `tasks` as one experiment for each task."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.layering import Layer, layered, without_alternatives
from offpolicy.experiment.reading import KEYS, experiment_of, folder_name
from offpolicy.inputs.dataframes import is_table
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.task import Task, questions_of, scalar_parameters
from offpolicy.usercode.files import IN_A_FILE

MAX_TASKS = 1000
MAX_CHUNKS = 10_000
HERE = "."
# What the top folder keeps under these names.
_TAKEN = ("figures", "logs", "resolved", "rerun", "shards", "statistics")
_TAKEN_ENDINGS = (".parquet", ".html", ".yaml", ".csv", ".tex", ".png", ".pdf")
# A mapping with one of these, and no `task`, is itself the task.
_OF_A_TASK = ("name", "states", "gymnasium", "stream")


@dataclass(frozen=True, eq=False)
class Experiments:
    """Holds all that one file asks for: an experiment for each of its tasks."""

    name: str
    by_folder: dict[str, Experiment]  # In the output folder. With `task`, that folder itself.
    chunks: int | None = None  # The number of sweep jobs, if the file gives one.

    @property
    def has_tasks(self) -> bool:
        return HERE not in self.by_folder


def read_experiments(*layers: Layer, overrides: Sequence[str] = ()) -> Experiments:
    """Reads files or mappings that are laid over each other, with `task` or with `tasks`."""
    entry = layered(layers, overrides)
    stem = Path(entry.source).stem
    common = entry.keys((*KEYS, "tasks", "chunks"), measure="measures")
    common = {key: member for key, member in common.items() if member.value is not None}
    chunks = common.pop("chunks").integer(1, MAX_CHUNKS) if "chunks" in common else None
    if "tasks" not in common:
        experiment = experiment_of(replace(entry, value=common), stem)
        return Experiments(experiment.name, {HERE: experiment}, chunks)
    if "task" in common:
        raise common["task"].error("give `task` or `tasks`, not both. Move it into `tasks`.")
    listed, name = common.pop("tasks"), common.pop("name").text() if "name" in common else stem
    tasks = list(itertools.islice(_tasks(listed), MAX_TASKS + 1))
    if not 0 < len(tasks) <= MAX_TASKS:
        raise listed.error(f"give from 1 to the limit of {MAX_TASKS:,} tasks.")
    folders = _folders([(label, place) for label, place, _ in tasks])
    by_folder = {}
    for folder, (label, _, of_task) in zip(folders, tasks, strict=True):
        try:
            by_folder[folder] = experiment_of(
                replace(entry, value=_laid_over(common, of_task)), label
            )
        except InputError as error:
            raise InputError(f"{error} That is for the task {quoted(label)}.") from None
    return Experiments(name, by_folder, chunks)


def _tasks(listed: Entry) -> Iterator[tuple[str, Entry, dict[str, Entry]]]:
    """Yields each task's label, its place in the file, and the keys that it sets."""
    labelled: list[tuple[str | None, Entry]] = [(None, item) for item in listed.items()]
    if listed.is_mapping:
        labelled = list(listed.members().items())
    for label, place in labelled:
        of_task = _task_keys(label, place)
        label = label or (
            of_task["name"].text() if "name" in of_task else _name_of(of_task["task"])
        )
        for values, task in _family(of_task["task"]):
            yield ", ".join([label, *values]), place, of_task | {"task": task}


def _task_keys(label: str | None, place: Entry) -> dict[str, Entry]:
    """Returns the keys that an item of `tasks` sets: a bare task, a mapping, or just a label."""
    written = set(map(plain_name, place.members())) if place.is_mapping else set()
    if "tasks" in written:
        raise place.error("`tasks` cannot be nested. List every task at the top.")
    if "chunks" in written:
        raise place.error("`chunks` is for all the tasks together. Move it to the top.")
    is_a_task = "task" not in written and not written.isdisjoint(_OF_A_TASK)
    if is_a_task or not (place.is_mapping or place.value is None):
        return {"task": place}
    of_task = place.keys(KEYS, measure="measures")
    of_task = {key: member for key, member in of_task.items() if member.value is not None}
    if "task" not in of_task and label is None:
        raise place.error("'task' is missing. Add `task: …`.")
    return {"task": replace(place, value=label)} | of_task


def _name_of(task: Entry) -> str:
    """Returns the label of a task that was given none."""
    if isinstance(task.value, Task):
        return task.value._name
    if not task.is_mapping:
        in_python = IN_A_FILE.fullmatch(task.text())
        return (in_python and in_python[2]) or Path(task.text()).stem
    keys = {plain_name(key): member for key, member in task.members().items()}
    if named := keys.get("name") or keys.get("gymnasium"):
        return named.text()
    if "stream" in keys:
        return "log" if is_table(keys["stream"].value) else Path(keys["stream"].text()).stem
    raise task.error("needs a label. Give it a `name`, or write `tasks` as `label: {task: …}`.")


def _family(task: Entry) -> Iterator[tuple[list[str], Entry]]:
    """Yields a task for each combination of listed parameters, with what tells it apart."""
    if questions := questions_of(task, MAX_TASKS):
        yield from ((told_apart, replace(task, value=each)) for told_apart, each in questions)
        return
    lists = {key: m.items() for key, m in scalar_parameters(task).items() if m.is_list}
    for key, items in lists.items():
        if not items:
            raise task.members()[key].error("is an empty list. Give at least one value.")
    if (count := math.prod(map(len, lists.values()))) > MAX_TASKS:
        raise task.error(f"makes {count:,} tasks, past the limit of {MAX_TASKS:,}. List fewer.")
    for chosen in itertools.product(*lists.values()):
        values = dict(zip(lists, chosen, strict=True))
        told_apart = [f"{plain_name(key)}={_brief(item.plain())}" for key, item in values.items()]
        yield told_apart, replace(task, value=task.members() | values) if lists else task


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key} {_brief(member)}" for key, member in value.items())
    return str(value)


def _laid_over(common: dict[str, Entry], of_task: dict[str, Entry]) -> dict[str, Entry]:
    """Lays a task's keys over the file's. Its `grid` changes only the parameters in it."""
    keys = without_alternatives(Entry(common, ""), Entry(of_task, "")).members()
    if "grid" in of_task and "grid" in common:
        of_task = of_task | {"grid": common["grid"].overridden(of_task["grid"], plain_name)}
    return keys | of_task


def _folders(labels: list[tuple[str, Entry]]) -> list[str]:
    """Returns a folder's name for each label. One that cannot be a name gets a digest after it."""
    folders: dict[str, str] = {}  # By the name in one case, as macOS compares them.
    seen = set()
    for label, place in labels:
        if label in seen:
            raise place.error(
                f"two tasks have the label {quoted(label)}. Give each a label of its own, as in "
                "`tasks: {short: {task: …}, long: {task: …}}`, and each value once."
            )
        seen.add(label)
        folder = folder_name(label.replace(", ", "-")).strip()
        key = folder.casefold()
        if not key.strip(".") or key in folders or key in _TAKEN or key.endswith(_TAKEN_ENDINGS):
            folder = f"{folder[:40].lstrip('.') or 'task'}-{digest(label)[:8]}"
        folders[folder.casefold()] = folder
    return list(folders.values())
