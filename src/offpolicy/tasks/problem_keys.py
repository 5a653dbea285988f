"""Reads the keys that say what is learned on a task, and from which weights."""

from collections.abc import Mapping

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.entry_arrays import read_vector

_VALUES_ALIASES = {"v": "state", "states": "state", "q": "action", "actions": "action"}


def has_action_values(keys: Mapping[str, Entry]) -> bool:
    """Says whether a task's keys have `values: action`."""
    if "values" not in keys:
        return False
    kind = keys["values"].choice(("state", "action"), "kind of values", **_VALUES_ALIASES)
    return kind == "action"


def has_average_reward(keys: Mapping[str, Entry]) -> bool:
    """Says whether a task's keys have `average_reward: true`."""
    return "average_reward" in keys and keys["average_reward"].flag()


def refuse_average_reward(keys: Mapping[str, Entry]) -> None:
    """Raises an InputError if the keys of a stream ask for average reward."""
    if has_average_reward(keys):
        raise keys["average_reward"].error(
            "needs a finite task that never ends, whose true rate can be solved for. This task "
            "is a stream: give it a `gamma` instead."
        )


def read_initial_weights(entry: Entry, count: int, blocks: int = 1) -> Floats:
    """Returns `count` weights, from one number for all of them or a list with one for each.

    If the features are `blocks` copies of the states', a list may be for one block alone.
    """
    if not (entry.is_list or entry.is_mapping):
        return np.full(count, entry.number())
    if len(entry.as_vector().items()) == count // blocks:
        return np.tile(read_vector(entry, count // blocks), blocks)
    return read_vector(entry, count)
