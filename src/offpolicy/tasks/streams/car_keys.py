"""Reads the keys of the task `mountain_car`."""

from dataclasses import dataclass
from typing import Any

from offpolicy.inputs.entry import Entry
from offpolicy.tasks.problem_keys import refuse_average_reward
from offpolicy.tasks.streams import mountain_car
from offpolicy.tasks.streams.coding import Coding, Tiles
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.coverage import Coverage
from offpolicy.tasks.streams.steps import MAX_ACTIVE, MAX_STREAM_FEATURES

CAR_PARAMETERS: dict[str, float] = {"epsilon": 0.1, "tilings": 5, "tiles": 4}
# Episodes grow too long to drive in batches as the behaviour nears a uniform one.
_MOST_EPSILON = 0.9


@dataclass(frozen=True)
class CarKeys:
    """Holds the settings of Mountain Car, with the keys that would repeat them."""

    coding: Coding
    epsilon: float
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
        if coding.size > MAX_STREAM_FEATURES:
            raise given["tiles"].error(
                f"makes over the limit of {MAX_STREAM_FEATURES:,} features. Lower it."
            )
    return CarKeys(coding, values["epsilon"], description)
