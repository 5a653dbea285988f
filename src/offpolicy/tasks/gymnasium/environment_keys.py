"""Recognises a `task` that is a stream, and reads as much of it as needs no experiment."""

from dataclasses import dataclass
from typing import Any

from offpolicy.common.errors import InputError
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.gymnasium.copying import Responses, own_environment, responses_of
from offpolicy.tasks.gymnasium.simulator import layers
from offpolicy.tasks.logs.stream_log import LogFile
from offpolicy.tasks.streams import mountain_car
from offpolicy.tasks.streams.coding import Coding, Tiles
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.steps import MAX_ACTIVE, MAX_SIZE

CAR_PARAMETERS: dict[str, float] = {"epsilon": 0.1, "tilings": 5, "tiles": 4}
# Episodes grow too long to drive in batches as the behaviour nears a uniform one.
_MOST_EPSILON = 0.9
ENVIRONMENT_KEYS = ("gamma", "behaviour", "target", "features", "evaluation", "name")


@dataclass(frozen=True)
class CarKeys:
    coding: Coding
    epsilon: float
    description: dict[str, Any]
    name = mountain_car.NAME


@dataclass(frozen=True, eq=False)
class EnvironmentKeys:
    """Its functions are read with the experiment, since they travel to jobs as rules do."""

    name: str
    env: Any
    entry: Entry
    keys: dict[str, Entry]
    responses: Responses | None  # As they were when the task was made.


Source = LogFile | CarKeys | EnvironmentKeys


def car_keys(given: dict[str, Entry]) -> CarKeys:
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
        description["features"] = given["features"].plain()
    else:
        coding = Tiles(mountain_car.BOX, int(values["tilings"]), int(values["tiles"]))
        description |= values
        if coding.size > MAX_SIZE:
            raise given["tiles"].error(f"makes over the limit of {MAX_SIZE:,} features. Lower it.")
    return CarKeys(coding, values["epsilon"], description)


def environment_source(environment: Any, name: str, env: Entry, entry: Entry) -> EnvironmentKeys:
    if type(environment.action_space).__name__ != "Discrete":
        raise env.error(
            f"the actions of {name} are {environment.action_space}. Only Discrete ones have "
            "probabilities here. Wrap it, or log a stream."
        )
    if any(type(each).__name__.startswith("Autoreset") for each in layers(environment)[:-1]):
        raise env.error("resets itself, which hides where episodes end. Remove that wrapper.")
    keys = entry.keys(
        ENVIRONMENT_KEYS, ENVIRONMENT_KEYS[:4], behavior="behaviour", discount="gamma"
    )
    keys = {key: member.detached() for key, member in keys.items() if member.value is not None}
    responses = responses_of(environment, _functions_in(keys))
    try:
        own = own_environment(environment, responses)
    except InputError as fault:
        raise env.error(f"{name} {fault}") from None
    name = keys["name"].text() if "name" in keys else name
    return EnvironmentKeys(name, own, entry, keys, responses)


def _functions_in(keys: dict[str, Entry]) -> dict[str, Any]:
    """Returns the policies and features that are given as functions, and not by a file's name."""
    found = {}
    for key, entry in keys.items():
        for member in entry.members().values() if entry.is_mapping else [entry]:
            if callable(member.value):
                found[key] = member.value
    return found
