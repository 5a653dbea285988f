"""Reads a built-in task's name, and the keys that change it."""

import inspect
from dataclasses import replace
from typing import Any

from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.mdp.builtin import TASKS, Keys
from offpolicy.tasks.mdp.description import MAX_ACTIONS, MAX_STATES, TaskReader
from offpolicy.tasks.mdp.feature_families import MAX_FEATURES, read_family
from offpolicy.tasks.mdp.model import Model, feature_count
from offpolicy.tasks.problem_keys import has_action_values, has_average_reward
from offpolicy.tasks.streams.car_keys import CAR_PARAMETERS, CarKeys, car_keys

TASK_NAMES = (*TASKS, CarKeys.name)
# Every built-in task takes these keys of a task file, beside its own parameters.
COMMON_KEYS = ("features", "gamma", "initial_weights", "values", "average_reward")
_BOUNDS = {
    "length": (2, MAX_STATES),
    "states": (1, MAX_STATES),
    "actions": (1, MAX_ACTIONS),
    "branching": (1, MAX_STATES),
    "features": (1, MAX_FEATURES),
    "turnaway": (0, 0.999999),
    "right": (0, 1),
    "left": (0, 1),
    "dashed": (0, 1),
    "gamma": (0, 1),
    "seed": (0, 2**64 - 1),
}
_ALIASES = {"turn_away": "turnaway", "discount": "gamma"}


def task_parameters(name: str) -> dict[str, float]:
    """Returns a built-in task's numeric parameters, with their defaults."""
    if name == CarKeys.name:
        return CAR_PARAMETERS
    return {key: p.default for key, p in inspect.signature(TASKS[name]).parameters.items()}


def given_parameters(entry: Entry) -> tuple[str, dict[str, Entry]]:
    """Returns a built-in task's name, and the other keys that the entry gives it."""
    members = {plain_name(key): member for key, member in entry.members().items()}
    if "name" not in members:
        raise entry.error(
            "'name' is missing. Write `task: {name: collision, length: 12}`. A task file's keys go "
            "in that file."
        )
    name = members["name"].choice(TASK_NAMES, "task")
    keys = entry.keys(["name", *task_parameters(name), *COMMON_KEYS], **_ALIASES)
    return name, {key: member for key, member in keys.items() if key != "name"}


def read_builtin(entry: Entry) -> tuple[Model, str | Keys] | CarKeys:
    """Returns a built-in task, with its name and any keys that differ from the defaults."""
    name, given = given_parameters(entry)
    if name == CarKeys.name:
        return car_keys(given)
    defaults = task_parameters(name)
    # Any task takes a family as `features`. Collision also takes a number of random ones.
    family = given.get("features")
    if family and "features" in defaults and not _names_a_family(family):
        family = None
    changed: Keys = {}
    for key, member in given.items():
        if key in defaults and member is not family:
            read: Any = member.integer if isinstance(defaults[key], int) else member.number
            if (value := read(*_BOUNDS[key])) != defaults[key]:
                changed[key] = value
    try:
        usual = TASKS[name](**changed)
    except ValueError as fault:
        raise entry.error(str(fault)) from None

    others = _problem_keys(name, given, usual)
    if "initial_weights" in given:
        others["initial_weights"] = given["initial_weights"]
    if family:
        others["features"] = family
        if "initial_weights" not in given and not _fits_the_weights(family, usual):
            others["initial_weights"] = family.member(1, "initial_weights")
            family.warn(
                f"does not fit the {len(usual['initial_weights'])} initial weights of {name}, so "
                "every weight starts at 1. To choose the start, add `initial_weights`."
            )
    keys = usual | others
    if "average_reward" in others and "gamma" not in given:
        keys["gamma"] = None
    elif "gamma" in others and "average_reward" not in given:
        keys["average_reward"] = None
    model = TaskReader(replace(entry, value=keys), name).model
    changed |= {key: _recorded(key, member) for key, member in others.items()}
    return model, {"name": name, **changed} if changed else name


def _problem_keys(name: str, given: dict[str, Entry], usual: Keys) -> dict[str, Entry]:
    """Returns those of `gamma`, `values` and `average_reward` that change what is learned."""
    keys = {}
    if "gamma" in given and "gamma" not in task_parameters(name):
        keys["gamma"] = given["gamma"]
    if "values" in given and has_action_values(given) != ("values" in usual):
        keys["values"] = given["values"]
        if "values" in usual and "features" not in given:
            raise given["values"].error(f"{name} has features of pairs. Add other `features`.")
    if "average_reward" in given and has_average_reward(given) != ("average_reward" in usual):
        keys["average_reward"] = given["average_reward"]
        if "average_reward" in usual and "gamma" not in given:
            raise given["average_reward"].error(f"{name} then needs a discount. Add `gamma`.")
    return keys


def _names_a_family(features: Entry) -> bool:
    return features.is_mapping or features.text()[0].isalpha()


def _fits_the_weights(family: Entry, usual: Keys) -> bool:
    """Says whether a family has as many features as the task has initial weights, if it has any."""
    count = feature_count(read_family(family, usual["states"]))
    return count == len(usual.get("initial_weights", range(count)))


def _recorded(key: str, member: Entry) -> Any:
    """Returns a key's value as the record has it, however it was spelt."""
    if key == "values":
        return "action" if has_action_values({key: member}) else "state"
    if key == "average_reward":
        return member.flag()
    if key == "initial_weights" and member.is_list:
        return [item.number() for item in member.as_vector().items()]
    return member.plain() if key == "features" else member.number()
