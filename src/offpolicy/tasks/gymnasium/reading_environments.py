"""Reads a Gymnasium environment, and turns its table of transitions into a finite task's keys."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from offpolicy.common.arrays import Floats, copied_array
from offpolicy.common.blame import explain
from offpolicy.common.digests import digest
from offpolicy.common.errors import InputError, quoted, suggest
from offpolicy.common.parallel import in_a_fork
from offpolicy.common.text import plain_name
from offpolicy.common.trust import require_trust
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.gymnasium.environment_keys import (
    ENVIRONMENT_KEYS,
    PROBLEM_KEYS,
    EnvironmentKeys,
    checked_environment,
)
from offpolicy.tasks.gymnasium.functions import BE_DETERMINISTIC, takes_an_action
from offpolicy.tasks.gymnasium.simulator import layers, numbers_of
from offpolicy.tasks.gymnasium.table_check import ListedOutcomes, check_table, plays_its_table
from offpolicy.tasks.mdp.description import ALIASES, KEYS
from offpolicy.tasks.mdp.from_arrays import sized_keys
from offpolicy.tasks.mdp.model import END
from offpolicy.tasks.mdp.outcomes import Outcomes

# The wrappers that are known to leave states, actions and rewards as the table has them.
_HARMLESS = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "Record", "Render")
_OF_A_TASK = (*KEYS, *ALIASES, *ENVIRONMENT_KEYS)
_MOST_SECONDS = 120  # For playing an environment against its table.
_NOT_PLAYED = "cannot be played, so the task follows `P` whatever step() does."


def environment_keys(env: Entry, entry: Entry) -> dict[str, Any] | EnvironmentKeys:
    """Returns the keys of a finite task, or a stream's if the environment has no table `P`.

    `env` is an environment or its id. Keys of `entry` that no task has go to `gymnasium.make`.
    """
    members = {key: member for key, member in entry.members().items() if member.path != env.path}
    task_keys = {key: m for key, m in members.items() if _is_of_a_task(key, m)}
    options = {key: member for key, member in members.items() if key not in task_keys}
    if hasattr(env.value, "unwrapped"):
        return _keys(env.value, env, entry.member(task_keys | options, entry.path))
    made = _make(env, options)
    try:
        return _keys(made, env, entry.member(task_keys, entry.path))
    finally:
        made.close()


def _is_of_a_task(key: str, member: Entry) -> bool:
    """Tells whether a key is a task's, and no option of the environment.

    Environments had options called `values` and `average_reward` before tasks had those keys.
    """
    name = plain_name(key)
    if name not in PROBLEM_KEYS or member.value is None:
        return name in _OF_A_TASK
    if name == "average_reward":
        return isinstance(_typed(member), bool | np.bool_)
    try:
        PROBLEM_KEYS[name]({name: member})
    except InputError:
        return False
    return True


def _make(env: Entry, options: dict[str, Entry]) -> Any:
    """Returns the environment that Gymnasium makes of an id and some options."""
    require_trust()  # An id can name a module to import.
    try:
        import gymnasium
    except ImportError:
        raise env.error("needs Gymnasium. Run: pip install 'gymnasium>=1.2.1'") from None
    name = env.text()
    arguments = {key: _typed(member) for key, member in options.items()}
    try:
        return gymnasium.make(name, **arguments)
    except Exception as fault:  # An environment can fail in any way.
        for key, member in options.items():
            if f"unexpected keyword argument '{key}'" in str(fault):
                if (plain := plain_name(key)) in PROBLEM_KEYS:
                    PROBLEM_KEYS[plain]({plain: member})  # Its reader says what is wrong with it.
                    raise member.error("give true or false.") from None
                problem = f"is a key of neither a task nor {name}. {suggest(key, KEYS)}"
                raise member.error(problem) from None
        raise env.error(f"Gymnasium cannot make {quoted(name)}: {fault}") from None


def _typed(entry: Entry) -> Any:
    """Returns an option's value with its type. Left as a file's text, `false` would be true."""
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
    """Does the work of `environment_keys` for an environment that has been made."""
    core = environment.unwrapped
    name = getattr(getattr(core, "spec", None), "id", type(core).__name__)
    if not hasattr(core, "P") or not hasattr(core.observation_space, "n"):
        return checked_environment(environment, name, env, entry)
    return _finite_keys(environment, name, env, entry)


def _finite_keys(environment: Any, name: str, env: Entry, entry: Entry) -> dict[str, Any]:
    """Returns the keys of the task that an environment's table `P` and the user's keys describe."""
    core = environment.unwrapped
    _check_that_the_table_tells_all(environment, name, env)
    observations, moves = numbers_of(core.observation_space), numbers_of(core.action_space)
    states = _as_keyed(core.P, observations, "states", env)
    actions = _as_keyed(_first_row(core.P, states), moves, "actions", env)
    rows = [
        (state - states.start, action - actions.start, p, to - states.start, r, ends)
        for state in states
        for action in actions
        for p, to, r, ends in _listed_outcomes(core.P, state, action, env)
        if p != 0
    ]
    table = np.array(rows, float).reshape(-1, 6)
    state, action, arrival = (table[:, column].astype(np.int64) for column in (0, 1, 3))
    probability, reward, ends = table[:, 2], table[:, 4], table[:, 5] != 0
    if not np.isfinite(table).all() or np.any((arrival < 0) | (arrival >= len(states))):
        raise env.error(
            f"the table `P` of {name} has an unknown state or a number that is not finite."
        )

    start = getattr(core, "initial_state_distrib", getattr(core, "isd", None))
    start = None if start is None else copied_array(start).astype(float).ravel()
    # A state is terminal if episodes end on every way into it. What `P` lists from there is moot.
    entered = np.zeros(len(states), bool) if start is None else start > 0
    entered[arrival[~ends & (arrival != state)]] = True
    terminal = np.isin(np.arange(len(states)), arrival[ends & (arrival != state)]) & ~entered
    arrival[ends & ~terminal[arrival]] = END
    outcomes = Outcomes(state, action, arrival, probability, reward + 0.0).take(~terminal[state])

    keys = sized_keys(entry, states, actions, outcomes)
    if "terminal" in keys:
        raise keys["terminal"].error("comes from the environment. Remove this key.")
    if not plays_its_table(environment):
        pair = state * len(actions) + action
        goes_to = np.where(ends, END, arrival)
        listed = ListedOutcomes(observations, moves, pair, goes_to, probability, reward)
        _play(environment, listed, None if "start" in keys else start, keys, env)
    for key in ("behaviour", "target", "features"):
        if key in keys and callable(keys[key].value):
            keys[key] = _answers(keys[key], states, actions if key == "features" else None)
    defaults = {"name": name, "terminal": terminal}
    if start is not None:
        defaults["start"] = start
    return defaults | keys


def _first_row(table: Any, states: range) -> Any:
    try:
        return table[states.start]
    except (LookupError, TypeError):
        return None  # Reading it says what is wrong.


def _as_keyed(table: Any, numbers: range, what: str, env: Entry) -> range:
    """Returns the space's numbers if the table has those as its keys, or else numbers from 0."""
    if not numbers.start or (isinstance(table, Mapping) and all(k in table for k in numbers)):
        return numbers
    env.warn(
        f"its space counts {what} from {numbers.start}, but `P` does not. The task's keys and "
        "functions count them from 0. For the space's numbers, make those the keys of `P`."
    )
    return range(len(numbers))


def _answers(entry: Entry, states: range, actions: range | None) -> list[Any]:
    """Returns what a function gives for each state, if it gives the same when asked again.

    Given `actions`, a function of two arguments is asked for each of them too.
    """
    actions = actions if takes_an_action(entry.value) else None

    def answer(state: int) -> Any:
        # These are copies, since the function may write its next answer over this one.
        if actions:
            rows = [copied_array(entry.value(state, action)).ravel() for action in actions]
            return entry.member(rows, entry.path)
        return entry.member(entry.value(state), entry.path).detached()

    answers = {state: answer(state) for state in states}
    for state in reversed(states):
        if _digest_of(answer(state)) != _digest_of(answers[state]):
            raise entry.error(f"gives two answers for state {state}. {BE_DETERMINISTIC}")
    return list(answers.values())


def _digest_of(entry: Entry) -> str:
    is_numbers = isinstance(entry.value, np.ndarray) and entry.value.dtype != object
    return digest(entry.value if is_numbers else entry.plain())


def _play(
    environment: Any,
    table: ListedOutcomes,
    start: Floats | None,
    keys: dict[str, Entry],
    env: Entry,
) -> None:
    """Checks the environment against its table, and warns of what could not be checked."""
    noise = keys["reward_noise"].number(0) if "reward_noise" in keys else 0.0
    # A fork leaves the user's environment as it is, and loses nothing that a copy would.
    problem = in_a_fork(lambda: _find_problem(environment, table, start, noise), _MOST_SECONDS)
    if isinstance(problem, InputError):
        raise env.error(str(problem))
    if problem is None:
        env.warn(f"{_NOT_PLAYED} It crashed, or took over {_MOST_SECONDS} s.")
    elif problem:
        env.warn(problem)


def _find_problem(
    environment: Any, table: ListedOutcomes, start: Floats | None, noise: float
) -> InputError | str:
    """Returns a refusal, a warning, or "" if the environment follows its table."""
    try:
        untried = check_table(environment, table, start, noise)
    except InputError as fault:
        return fault
    except NotImplementedError:  # It is a table and no more.
        return ""
    except Exception as fault:  # An environment can fail in any way.
        return f"{_NOT_PLAYED} {explain(fault, 'step()')}"
    if not untried:
        return ""
    return (
        f"step() agreed with `P` where it was tried, but {untried:,} pairs of a state and an "
        "action were not reached. The task follows `P` there."
    )


def _listed_outcomes(table: Any, state: int, action: int, env: Entry) -> list[tuple[float, ...]]:
    """Returns `P[state][action]` as (probability, next state, reward, terminated) tuples."""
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
    """Refuses an environment with a wrapper or an option whose effect `P` leaves out."""
    if getattr(environment.unwrapped, "fickle_passenger", False):
        raise env.error(f"the table `P` of {name} leaves out a fickle passenger. Turn that off.")
    for layer in layers(environment)[:-1]:
        wrapper = type(layer).__name__
        if not wrapper.startswith(_HARMLESS):
            raise env.error(
                f"the wrapper {wrapper} may change what {name} does, but only the environment's "
                "own table `P` can be read. Pass `env.unwrapped` if that is what you mean."
            )
