"""Reads an environment's policies and features, packs them with it, and tries the result."""

from typing import Any

import numpy as np

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.gymnasium.copying import LOST_LINK, responses_of
from offpolicy.tasks.gymnasium.environment_keys import EnvironmentKeys
from offpolicy.tasks.gymnasium.functions import SUM_TOLERANCE, TaskFunctions
from offpolicy.tasks.gymnasium.player import blaming
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.simulator import numbers_of
from offpolicy.tasks.gymnasium.trial import tried
from offpolicy.tasks.problem_keys import has_action_values
from offpolicy.tasks.streams.coding import Box, Coding
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.steps import MAX_STREAM_FEATURES
from offpolicy.usercode.dependencies import Dependencies
from offpolicy.usercode.files import gives_function, read_function
from offpolicy.usercode.packing import pack
from offpolicy.usercode.purity import require_pure_code

_STATES, _ROLLOUTS = 200, 20  # The defaults of `evaluation`.
_CHANGED = (
    "acts differently than when the task was made, because a variable that it reads has changed. "
    "The study uses the variable's present value. If you make tasks in a loop, give each one its "
    "own value, as in `lambda observation, p=p: …`."
)


def rolled_out(
    environment: EnvironmentKeys, seed: int, runs: int, length: int, valued: bool
) -> RolledOut:
    """Returns the stream that an environment gives, after a short trial of it.

    `length` is the number of steps in a run. `valued` says whether a measure needs true values.
    """
    functions = _read_functions(environment.keys, environment.env)
    action_values = has_action_values(environment.keys)
    if functions.take_actions and not action_values:
        raise environment.keys["features"].error(
            "takes two arguments. Add `values: action` if they are the observation and the action. "
            "For state values it takes the observation alone."
        )
    gamma = environment.keys["gamma"].number(0, 1)
    code = pack((environment.env, functions), "the task's code", must_be_pure=False)
    if code.why_unsendable:
        raise environment.entry.error(code.why_unsendable)
    states, rollouts = _evaluation(environment.keys.get("evaluation"), valued)
    stream = RolledOut(
        name=environment.name,
        size=0,  # The trial finds these three.
        active=0,
        head=np.zeros(0),
        action_values=action_values,
        code=code,
        gamma=gamma,
        seed=seed,
        runs=runs,
        length=length,
        states=states,
        rollouts=rollouts,
        coding=functions.features if isinstance(functions.features, Coding) else None,
        keeps_state=_keeps_state(functions),
    )
    with blaming(environment.entry.place):
        # We compare before the trial, which may change a library's state. We refuse only after it,
        # because the trial has the better message for an environment that does not repeat.
        changed, miscopied = _differences(environment, functions, stream)
        stream = tried(stream)
    if miscopied:
        raise environment.entry.error(
            f"`{miscopied[0]}` acts differently once it is copied. {LOST_LINK}"
        )
    for key in changed:
        environment.entry.warn(f"`{key}` {_CHANGED}")
    return stream


def _differences(
    environment: EnvironmentKeys, functions: TaskFunctions, stream: RolledOut
) -> tuple[list[str], list[str]]:
    """Returns the keys that changed since the task was made, and those that are copied wrongly.

    Both lists are empty if some responses are missing, which the user has been warned of.
    """
    at_first = environment.responses
    if at_first is None:
        return [], []
    env_copy, function_copies = stream.code.copy()
    of_copies = responses_of(env_copy, function_copies.user_functions)
    if of_copies is None:
        return [], []
    # A function from a file has no first answers.
    all_answered = functions.user_functions.keys() <= at_first.answers.keys()
    if all_answered and not of_copies.differences(at_first):
        return [], []
    at_present = responses_of(environment.env, functions.user_functions)
    if at_present is None:
        return [], []
    return at_present.differences(at_first), of_copies.differences(at_present)


def _keeps_state(functions: TaskFunctions) -> bool:
    """Tells whether a policy or the features change something or draw numbers, however seldom."""
    try:
        require_pure_code(Dependencies(functions.given))
    except InputError:
        return True
    return False


def _evaluation(entry: Entry | None, valued: bool) -> tuple[int, int]:
    """Returns how many states get a true value, and how many rollouts start from each."""
    if entry and not valued:
        raise entry.error("has no effect, since no measure needs values. Remove it, or measure ve.")
    keys = entry.keys(("states", "rollouts")) if entry else {}
    states = keys["states"].integer(1, 10_000) if "states" in keys else _STATES
    rollouts = keys["rollouts"].integer(2, 10_000) if "rollouts" in keys else _ROLLOUTS
    return (states if valued else 0), rollouts


def _read_functions(keys: dict[str, Entry], env: Any) -> TaskFunctions:
    actions = numbers_of(env.action_space)
    behaviour, target = _policy(keys["behaviour"], actions), _policy(keys["target"], actions)
    features, size = _features(keys["features"], env.observation_space)
    return TaskFunctions(actions, behaviour, target, features, size)


def _policy(entry: Entry, actions: range) -> Any:
    """Returns a policy as a function of the observation, or as a probability for each action."""
    if gives_function(entry):
        return read_function(entry).function
    entry = entry.as_vector()
    count = len(actions)
    if entry.is_list:
        probabilities = [item.number(0, 1) for item in entry.items()]
        if len(probabilities) != count or abs(sum(probabilities) - 1) > SUM_TOLERANCE:
            raise entry.error(f"give {count} probabilities that sum to 1, or a function.")
        return probabilities
    if plain_name(entry.text()) == "uniform":
        return [1 / count] * count
    if not entry.text().lstrip("-").isdecimal():
        raise entry.error(
            f"{quoted(entry.value)} is no policy. Give `uniform`, an action, a probability for "
            "each, or a function of the observation."
        )
    chosen = entry.integer(actions[0], actions[-1])
    return [float(action == chosen) for action in actions]


def _features(entry: Entry, space: Any) -> tuple[Any, int]:
    """Returns the `features` and the `size` of `TaskFunctions`. `space` has the observations."""
    if gives_function(entry):
        return read_function(entry).function, 0
    if not entry.is_mapping:
        raise entry.error(
            "give a function of the observation, {tilings: 8, tiles: 4} or {radial: 5}."
        )
    if "active" in map(plain_name, entry.members()):
        keys = entry.keys(("active", "count"), ("active", "count"))
        if not gives_function(keys["active"]):
            raise keys["active"].error("give a function that lists an observation's features.")
        return read_function(keys["active"]).function, keys["count"].integer(1, MAX_STREAM_FEATURES)
    if not hasattr(space, "low"):
        raise entry.error(f"needs observations in a Box, not {space}. Give a function.")
    low, high = space.low.ravel().tolist(), space.high.ravel().tolist()
    coding = read_coding(entry, Box(tuple(low), tuple(high)))
    return coding, coding.size
