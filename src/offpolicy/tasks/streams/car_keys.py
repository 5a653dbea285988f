"""Reads the keys of the task `mountain_car`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.problem_keys import (
    has_action_values,
    read_initial_weights,
    refuse_average_reward,
)
from offpolicy.tasks.streams import mountain_car
from offpolicy.tasks.streams.coding import Coding, Tiles
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.coverage import Coverage
from offpolicy.tasks.streams.steps import MAX_ACTIVE, MAX_STREAM_FEATURES, WIDEST_DENSE

CAR_PARAMETERS: dict[str, float] = {"epsilon": 0.1, "tilings": 5, "tiles": 4}
# Episodes grow too long to drive in batches as the behaviour nears a uniform one.
_MOST_EPSILON = 0.9
_LARGEST_WEIGHT = 1e100


@dataclass(frozen=True)
class CarKeys:
    """Holds the settings of Mountain Car, with the keys that would repeat them."""

    coding: Coding
    epsilon: float
    gamma: float
    action_values: bool
    size: int  # The number of features, in all their blocks.
    initial_weights: Floats | None
    description: dict[str, Any]
    name = mountain_car.NAME


def car_keys(given: dict[str, Entry]) -> CarKeys:
    """Checks the keys that a user gave, and fills in the defaults."""
    refuse_average_reward(given)
    values = CAR_PARAMETERS.copy()
    if "epsilon" in given:
        values["epsilon"] = given["epsilon"].number(0, _MOST_EPSILON)
    for name, most in (("tilings", MAX_ACTIVE), ("tiles", 1024)):
        if name in given and "features" in given:
            raise given[name].error("has no effect beside `features`. Keep one of them.")
        if name in given:
            values[name] = given[name].integer(1, most)
    description: dict[str, Any] = {"name": mountain_car.NAME, "epsilon": values["epsilon"]}
    if "features" in given:
        coding = read_coding(given["features"], mountain_car.BOX)
        if coding.box != mountain_car.BOX:
            states, _ = mountain_car.valued_states(values["epsilon"], 0)
            for doubt in Coverage(coding.box, ("position", "velocity")).add(states).doubts():
                given["features"].warn(f"in a sample of the behaviour, {doubt}")
        description["features"] = given["features"].plain()
    else:
        coding = Tiles(mountain_car.BOX, int(values["tilings"]), int(values["tiles"]))
        description |= values

    action_values = has_action_values(given)
    blocks = mountain_car.ACTIONS if action_values else 1
    size = blocks * coding.size
    if size > (limit := MAX_STREAM_FEATURES if coding.active else WIDEST_DENSE):
        counted = ", with a block for each action" if action_values else ""
        raise given["features" if "features" in given else "tiles"].error(
            f"makes over the limit of {limit:,} features{counted}. Lower it."
        )
    if action_values:
        description["values"] = "action"
    gamma, weights = 1.0, None
    if "gamma" in given:
        gamma = description["gamma"] = given["gamma"].number(0, 1)
    if entry := given.get("initial_weights"):
        weights = _initial_weights(entry, size, blocks)
        description["initial_weights"] = weights.tolist() if np.ptp(weights) else weights.item(0)
    return CarKeys(coding, values["epsilon"], gamma, action_values, size, weights, description)


def _initial_weights(entry: Entry, size: int, blocks: int) -> Floats:
    weights = read_initial_weights(entry, size, blocks)
    if np.abs(weights).max() > _LARGEST_WEIGHT:
        raise entry.error(f"is too large. Give numbers of at most {_LARGEST_WEIGHT:g} in size.")
    return weights
