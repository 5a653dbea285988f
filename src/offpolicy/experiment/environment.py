"""Reads the policies and features of a Gymnasium environment, and tries them on it."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from offpolicy.algorithms.blame import explain
from offpolicy.algorithms.contract import algorithm
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.experiment.rule_file import IN_A_FILE, function_in_file
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.streams.coding import Box
from offpolicy.tasks.streams.coding_keys import read_coding
from offpolicy.tasks.streams.environment import ActiveFeatures
from offpolicy.tasks.streams.rolled_out import RolledOut
from offpolicy.tasks.streams.sources import EnvironmentKeys
from offpolicy.tasks.streams.steps import MAX_SIZE, WIDEST_DENSE, are_listed, step_type
from offpolicy.tasks.streams.stream import HEAD_STEPS, generator_of
from offpolicy.tracer.own_rule import own_rule

_STATES, _ROLLOUTS = 200, 20


def rolled_out(
    source: EnvironmentKeys, seed: int, runs: int, length: int, valued: bool
) -> RolledOut:
    keys, env = source.keys, source.env
    policies = (_policy(keys[name], env.action_space) for name in ("behaviour", "target"))
    parts = (env, keys["gamma"].number(0, 1), *policies, _features(keys["features"], env))
    # They travel to jobs, and count in their keys, as a rule does.
    try:
        packed = own_rule(algorithm(lambda: parts))
    except InputError as fault:
        raise source.entry.error(
            "its policies and features must depend on the observation alone, and a policy that "
            f"leaves things to chance returns probabilities. As in a rule: {fault}"
        ) from None
    if packed.immobile or packed.pickled is None:
        raise source.entry.error(packed.immobile)
    states, rollouts = _evaluation(keys.get("evaluation"), valued)
    stream = RolledOut(
        name=source.name,
        size=0,
        active=0,
        head=np.zeros(0),
        pickled=packed.pickled,
        code=packed.digest,
        seed=seed,
        runs=runs,
        length=length,
        states=states,
        rollouts=rollouts,
    )
    try:
        return _tried(stream)
    except InputError as fault:
        raise source.entry.error(str(fault)) from None
    except Exception as fault:  # Users' code can fail in any way.
        raise InputError(explain(fault, source.entry.source)) from None


def _tried(stream: RolledOut) -> RolledOut:
    """With its width and its head, which only a trial can tell."""
    environment, generator = stream.environment(), generator_of(0)
    steps = list(itertools.islice(environment.behave(generator), HEAD_STEPS))
    observations = [step.observation for step in steps]
    for name, seen in itertools.product(("behaviour", "target"), observations):
        if environment.chances(name, seen) != environment.chances(name, seen):
            raise InputError(
                f"`{name}` gives two answers for one observation. Return probabilities."
            )
    features = environment.encoded(observations)
    active = features.shape[1] if are_listed(features) else 0
    size = int(getattr(environment.features, "size", 0) or features.shape[1])
    if not active and not 0 < size <= WIDEST_DENSE:
        raise InputError(
            f"`features` gives {size:,} numbers. Give from 1 to the limit of {WIDEST_DENSE:,}, or "
            "list the active ones: {active: function, count: …}."
        )
    if stream.states:
        environment.check_reward(steps[-1])
        environment.sampled_return(steps[-1], generator)
    chunks = environment.steps(generator_of(0), HEAD_STEPS, step_type(size, active))
    return replace(stream, size=size, active=active, head=np.concatenate(list(chunks)))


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


def _policy(entry: Entry, actions: Any) -> Any:
    count, first = int(actions.n), int(actions.start)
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
