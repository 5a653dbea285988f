"""A Gymnasium environment with a table of transitions, in the keys of a task file."""

from typing import Any

import numpy as np
import yaml

from offpolicy.common.errors import quoted, suggest
from offpolicy.common.text import plain_name
from offpolicy.common.trust import require_trust
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.arrays import sized_keys
from offpolicy.tasks.description import ALIASES, KEYS
from offpolicy.tasks.model import END
from offpolicy.tasks.outcomes import Outcomes
from offpolicy.tasks.streams.sources import ENVIRONMENT_KEYS, EnvironmentKeys, environment_source

# The wrappers that are known to leave states, actions and rewards as the table has them.
_HARMLESS = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "Record", "Render")
_OF_A_TASK = (*KEYS, *ALIASES, *ENVIRONMENT_KEYS)


def environment_keys(env: Entry, entry: Entry) -> dict[str, Any] | EnvironmentKeys:
    """`env` is an environment or its id. Keys that are no task's go to `gymnasium.make`.

    One with no table of transitions gives a stream.
    """
    members = {key: member for key, member in entry.members().items() if member.path != env.path}
    own = {key: m for key, m in members.items() if plain_name(key) in _OF_A_TASK}
    options = {key: member for key, member in members.items() if key not in own}
    if hasattr(env.value, "unwrapped"):
        return _keys(env.value, env, entry.member(own | options, entry.path))
    made = _make(env, options)
    try:
        return _keys(made, env, entry.member(own, entry.path))
    finally:
        made.close()


def _make(env: Entry, options: dict[str, Entry]) -> Any:
    require_trust()  # An id can name a module to import.
    try:
        import gymnasium
    except ImportError:
        raise env.error("needs Gymnasium. Run: pip install 'offpolicy[gymnasium]'") from None
    name, arguments = env.text(), {key: _typed(member) for key, member in options.items()}
    try:
        return gymnasium.make(name, **arguments)
    except Exception as fault:  # An environment can fail in any way.
        for key, member in options.items():
            if f"unexpected keyword argument '{key}'" in str(fault):
                problem = f"is a key of neither a task nor {name}. {suggest(key, KEYS)}"
                raise member.error(problem) from None
        raise env.error(f"Gymnasium cannot make {quoted(name)}: {fault}") from None


def _typed(entry: Entry) -> Any:
    """An option's value. In a file it is text, where `false` would count as true."""
    if entry.is_list and not isinstance(entry.value, np.ndarray):
        return [_typed(item) for item in entry.items()]
    if not isinstance(entry.value, str):
        return entry.plain() if entry.is_mapping else entry.value
    flag = yaml.SafeLoader.bool_values.get(entry.value.lower())
    try:
        number = entry.number()
    except ValueError:
        return entry.value if flag is None else flag
    return int(number) if entry.value.lstrip("+-").isdecimal() else number


def _keys(environment: Any, env: Entry, entry: Entry) -> dict[str, Any] | EnvironmentKeys:
    core = environment.unwrapped
    name = getattr(getattr(core, "spec", None), "id", type(core).__name__)
    if not hasattr(core, "P") or not hasattr(core.observation_space, "n"):
        return environment_source(environment, name, env, entry)
    _check_that_the_table_tells_all(environment, name, env)
    states, actions = int(core.observation_space.n), int(core.action_space.n)
    rows = [
        (state, action, *outcome)
        for state in range(states)
        for action in range(actions)
        for outcome in _listed(core.P, state, action, env)
        if outcome[0] != 0
    ]
    table = np.array(rows, float).reshape(-1, 6)
    state, action, arrival = (table[:, column].astype(np.int64) for column in (0, 1, 3))
    probability, reward, ends = table[:, 2], table[:, 4], table[:, 5] != 0
    if not np.isfinite(table).all() or np.any((arrival < 0) | (arrival >= states)):
        raise env.error(
            f"the table `P` of {name} has an unknown state or a number that is not finite."
        )

    # A state is terminal if episodes end on every way into it. What `P` lists from there is moot.
    start = getattr(core, "initial_state_distrib", getattr(core, "isd", None))
    entered = np.zeros(states, bool) if start is None else np.asarray(start) > 0
    entered[arrival[~ends & (arrival != state)]] = True
    terminal = np.isin(np.arange(states), arrival[ends & (arrival != state)]) & ~entered
    arrival[ends & ~terminal[arrival]] = END
    outcomes = Outcomes(state, action, arrival, probability, reward + 0.0).take(~terminal[state])

    keys = sized_keys(entry, states, actions, outcomes)
    for key in ("behaviour", "target", "features"):
        if key in keys and callable(keys[key].value):
            keys[key] = [keys[key].value(observation) for observation in range(states)]
    defaults = {"name": name, "terminal": terminal}
    if start is not None:
        defaults["start"] = np.asarray(start, float)
    if "terminal" in keys:
        raise keys["terminal"].error("comes from the environment. Remove this key.")
    return defaults | keys


def _listed(table: Any, state: int, action: int, env: Entry) -> list[tuple[float, ...]]:
    try:
        return [
            (float(p), int(to), float(r), bool(ends)) for p, to, r, ends in table[state][action]
        ]
    except (LookupError, TypeError, ValueError):
        raise env.error(
            f"P[{state}][{action}] is not a list of (probability, next state, reward, terminated). "
            "Make it one, or use Task.from_arrays."
        ) from None


def _check_that_the_table_tells_all(environment: Any, name: str, env: Entry) -> None:
    if getattr(environment.unwrapped, "fickle_passenger", False):
        raise env.error(f"the table `P` of {name} leaves out a fickle passenger. Turn that off.")
    while environment is not environment.unwrapped:
        wrapper = type(environment).__name__
        if not wrapper.startswith(_HARMLESS):
            raise env.error(
                f"the wrapper {wrapper} may change what {name} does, but only the environment's "
                "own table `P` can be read. Pass `env.unwrapped` if that is what you mean."
            )
        environment = environment.env
