"""Makes the families of features that fit any number of states."""

from collections.abc import Callable

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.mdp.model import RandomFeatures

MAX_FEATURES = 5000


def _unit_rows(features: Floats) -> Floats:
    """Returns the rows scaled to length 1."""
    lengths = np.linalg.norm(features, axis=1, keepdims=True)
    return features / np.where(lengths > 0, lengths, 1)


def _inverted(states: int) -> Floats:
    """Returns features in which state s has every feature but number s."""
    return _unit_rows(1 - np.eye(states))


def _dependent(states: int) -> Floats:
    """Returns about half as many features as states, each on for a stretch of neighbours."""
    count = states // 2 + 1
    behind = np.arange(states)[:, None] - np.arange(count)
    return _unit_rows(((behind >= 0) & (behind < count)).astype(float))


def _binary(states: int) -> Floats:
    """Returns the bits of s + 1 as the features of state s, the highest first."""
    bits = np.arange(1, states + 1)[:, None] >> np.arange(states.bit_length())[::-1] & 1
    return _unit_rows(bits.astype(float))


def _aggregation(states: int, groups: int) -> Floats:
    """Returns a feature for each group of consecutive states, in groups of even size."""
    return np.eye(groups)[np.arange(states) * groups // states]


BY_NAME: dict[str, Callable[[int], Floats]] = {
    "tabular": np.eye,
    "inverted": _inverted,
    "dependent": _dependent,
    "binary": _binary,
}
WITH_A_COUNT = ("random_binary", "random_normal", "random_uniform", "aggregation")


def read_family(entry: Entry, states: int) -> Floats | RandomFeatures:
    """Returns the features that a name, or {name: count}, stands for."""
    counted = ", ".join(f"{{{name}: 4}}" for name in WITH_A_COUNT)
    if not entry.is_mapping:
        if plain_name(entry.text()) in WITH_A_COUNT:
            raise entry.error(f"needs a number of features. Write one of {counted}.")
        return BY_NAME[entry.choice(BY_NAME, "kind of features")](states)
    keys = entry.keys((*WITH_A_COUNT, "active"))
    active = keys.pop("active", None)
    if len(keys) != 1:
        raise entry.error(f"give one kind of features: {counted}.")
    ((kind, size),) = keys.items()
    if active is not None and kind != "random_binary":
        raise active.error("belongs to `random_binary` alone. Remove it.")
    if kind == "aggregation":
        return _aggregation(states, size.integer(1, states))
    count = size.integer(1, MAX_FEATURES)
    ones = (count + 1) // 2 if active is None else active.integer(1, count)
    return RandomFeatures(kind, count, ones)
