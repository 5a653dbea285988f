"""Reads the policies and features of a Gymnasium environment."""

from typing import Any

import numpy as np

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.gymnasium.copying import LOST_LINK, responses_of
from offpolicy.tasks.gymnasium.environment_keys import EnvironmentKeys
from offpolicy.tasks.gymnasium.functions import ActiveFeatures, Functions
from offpolicy.tasks.gymnasium.player import blaming
from offpolicy.tasks.gymnasium.rolled_out import RolledOut
from offpolicy.tasks.gymnasium.trial import tried
from offpolicy.tasks.streams.coding import Box
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.steps import MAX_SIZE
from offpolicy.usercode.files import IN_A_FILE, function_in_file
from offpolicy.usercode.packing import packed, reach_of
from offpolicy.usercode.purity import require_pure_code

_STATES, _ROLLOUTS = 200, 20
_CHANGED = (
    "acts differently than when the task was made, because a variable that it reads has changed. "
    "The study uses the variable's present value. If you make tasks in a loop, give each one its "
    "own value, as in `lambda observation, p=p: …`."
)


def rolled_out(
    source: EnvironmentKeys, seed: int, runs: int, length: int, valued: bool
) -> RolledOut:
    """Returns the stream that an environment gives, after a short trial of it."""
    keys, env = source.keys, source.env
    first = int(env.action_space.start)
    actions = range(first, first + int(env.action_space.n))
    behaviour, target = _policy(keys["behaviour"], actions), _policy(keys["target"], actions)
    functions = behaviour, target, _features(keys["features"], env)
    # They travel to jobs, and count in their keys, as a rule does.
    parts = env, keys["gamma"].number(0, 1), actions, *functions
    rule = packed(reach_of(parts), "the task's code")
    if rule.immobile or rule.pickled is None:
        raise source.entry.error(rule.immobile)
    states, rollouts = _evaluation(keys.get("evaluation"), valued)
    stream = RolledOut(
        name=source.name,
        size=0,
        active=0,
        head=np.zeros(0),
        pickled=rule.pickled,
        code=rule.digest,
        seed=seed,
        runs=runs,
        length=length,
        states=states,
        rollouts=rollouts,
        keeps_state=_keep_state(functions),
    )
    with blaming(source.entry.place):
        # We compare before the trial, which may change a library's state. We refuse only after it,
        # because the trial has the better message for an environment that does not repeat.
        changed, miscopied = _differences(source, Functions(actions, *functions), stream)
        stream = tried(stream)
    if miscopied:
        raise source.entry.error(
            f"`{miscopied[0]}` acts differently once it is copied. {LOST_LINK}"
        )
    for key in changed:
        source.entry.warn(f"`{key}` {_CHANGED}")
    return stream


def _differences(
    source: EnvironmentKeys, functions: Functions, stream: RolledOut
) -> tuple[list[str], list[str]]:
    """Returns the keys that changed since the task was made, and those that are copied wrongly.

    Both lists are empty if some responses are missing, which the user has been warned of.
    """
    if source.responses is None:
        return [], []
    present = responses_of(source.env, functions.user_functions)
    if present is None:
        return [], []
    env, _, *given = stream.parts()
    of_the_copies = responses_of(env, Functions(*given).user_functions)
    if of_the_copies is None:
        return [], []
    return present.differences(source.responses), of_the_copies.differences(present)


def _keep_state(functions: tuple[Any, ...]) -> bool:
    """Says whether their code changes something or draws numbers, if only now and then."""
    try:
        require_pure_code(reach_of(functions))
    except InputError:
        return True
    return False


def _evaluation(entry: Entry | None, valued: bool) -> tuple[int, int]:
    if entry and not valued:
        raise entry.error("has no effect, since no measure needs values. Remove it, or measure ve.")
    keys = entry.keys(("states", "rollouts")) if entry else {}
    states = keys["states"].integer(1, 10_000) if "states" in keys else _STATES
    return states * valued, keys["rollouts"].integer(2, 10_000) if "rollouts" in keys else _ROLLOUTS


def _function(entry: Entry) -> Any:
    """None if the entry is neither a function nor `file.py:function`."""
    if callable(entry.value):
        return entry.value
    names_one = isinstance(entry.value, str) and IN_A_FILE.fullmatch(entry.value)
    return function_in_file(entry)[0] if names_one else None


def _policy(entry: Entry, actions: range) -> Any:
    entry, count, first = entry.as_vector(), len(actions), actions.start
    if function := _function(entry):
        return function
    if entry.is_list:
        chances = [item.number(0, 1) for item in entry.items()]
        if len(chances) != count or abs(sum(chances) - 1) > 1e-5:
            raise entry.error(f"give {count} probabilities that sum to 1, or a function.")
        return chances
    if plain_name(entry.text()) == "uniform":
        return [1 / count] * count
    if not entry.text().lstrip("-").isdecimal():
        raise entry.error(
            f"{quoted(entry.value)} is no policy. Give `uniform`, an action, a probability for "
            "each, or a function of the observation."
        )
    return np.eye(count)[entry.integer(first, first + count - 1) - first].tolist()


def _features(entry: Entry, env: Any) -> Any:
    if function := _function(entry):
        return function
    if not entry.is_mapping:
        raise entry.error(
            "give a function of the observation, {tilings: 8, tiles: 4} or {radial: 5}."
        )
    if "active" in map(plain_name, entry.members()):
        keys = entry.keys(("active", "count"), ("active", "count"))
        if not (function := _function(keys["active"])):
            raise keys["active"].error("give a function that lists an observation's features.")
        return ActiveFeatures(function, keys["count"].integer(1, MAX_SIZE))
    space = env.observation_space
    if not hasattr(space, "low"):
        raise entry.error(f"needs observations in a Box, not {space}. Give a function.")
    return read_coding(
        entry, Box(*(tuple(end.ravel().tolist()) for end in (space.low, space.high)))
    )
