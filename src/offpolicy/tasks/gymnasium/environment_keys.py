"""Reads the keys of a Gymnasium environment that has no table of transitions."""

from dataclasses import dataclass
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.gymnasium.copying import Responses, checked_copy, responses_of
from offpolicy.tasks.gymnasium.simulator import layers
from offpolicy.tasks.mdp.description import ALIASES
from offpolicy.tasks.problem_keys import (
    has_action_values,
    has_average_reward,
    refuse_average_reward,
)

ENVIRONMENT_KEYS = ("gamma", "behaviour", "target", "features", "evaluation", "name")
PROBLEM_KEYS = {"values": has_action_values, "average_reward": has_average_reward}  # And readers.


@dataclass(frozen=True, eq=False)
class EnvironmentKeys:
    """Holds an environment that is to be rolled out, and the keys of its task, still unread.

    preparing.py reads them with the experiment, so that it sees edits to the user's functions.
    """

    name: str
    env: Any  # A copy, which the user's later changes do not reach.
    entry: Entry  # The whole task, for messages.
    keys: dict[str, Entry]
    responses: Responses | None  # Of the user's objects, when the task was made.


def checked_environment(environment: Any, name: str, env: Entry, entry: Entry) -> EnvironmentKeys:
    """Checks and copies an environment. `env` is its entry, and `entry` that of the other keys."""
    if type(environment.action_space).__name__ != "Discrete":
        raise env.error(
            f"the actions of {name} are {environment.action_space}. Only Discrete ones have "
            "probabilities here. Wrap it, or log a stream."
        )
    if any(type(layer).__name__.startswith("Autoreset") for layer in layers(environment)[:-1]):
        raise env.error("resets itself, which hides where episodes end. Remove that wrapper.")
    # This comes first, since a task with average reward has no `gamma` to be missed.
    refuse_average_reward(_given_keys(entry, required=()))
    keys = _given_keys(entry, required=ENVIRONMENT_KEYS[:4])
    responses = responses_of(environment, _functions_in(keys))
    try:
        copy = checked_copy(environment, responses)
    except InputError as fault:
        raise env.error(f"{name} {fault}") from None
    name = keys["name"].text() if "name" in keys else name
    return EnvironmentKeys(name, copy, entry, keys, responses)


def _given_keys(entry: Entry, required: tuple[str, ...]) -> dict[str, Entry]:
    keys = entry.keys((*ENVIRONMENT_KEYS, *PROBLEM_KEYS), required, **ALIASES)
    return {key: member.detached() for key, member in keys.items() if member.value is not None}


def _functions_in(keys: dict[str, Entry]) -> dict[str, Any]:
    """Returns the policies and features that are given as functions, and not by a file's name."""
    functions = {}
    for key, entry in keys.items():
        for member in entry.members().values() if entry.is_mapping else [entry]:
            if callable(member.value):
                functions[key] = member.value
    return functions
