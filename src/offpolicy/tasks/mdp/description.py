"""Builds a task's model from its description, the keys of a task file, and checks it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Bools, Floats
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.mdp.choices import Policies, Rewrites, read_start, read_subset
from offpolicy.tasks.mdp.feature_families import MAX_FEATURES, WITH_A_COUNT, read_family
from offpolicy.tasks.mdp.feature_files import read_features
from offpolicy.tasks.mdp.model import (
    END,
    Model,
    RandomFeatures,
    Target,
    feature_count,
    reachable,
    stranded,
)
from offpolicy.tasks.mdp.outcomes import Outcomes, check_count, read_outcomes, settled
from offpolicy.tasks.mdp.state_names import Names, sized

MAX_STATES = 5000
MAX_ACTIONS = 1000
_REQUIRED = ("states", "actions", "start", "transitions", "behaviour", "features")
KEYS = (
    *_REQUIRED,
    *("name", "gamma", "terminal", "target", "targets", "initial_weights", "reward_noise"),
)
ALIASES = {"behavior": "behaviour", "discount": "gamma"}


@dataclass(frozen=True, eq=False)
class Description:
    """Holds all that is needed to build a task again, bit for bit and with no warning.

    The outcomes and a matrix of features can be large, so they are not among the `keys`.
    """

    keys: dict[str, Any]
    outcomes: Outcomes
    features: Floats | None  # None if they are a family.


def given_keys(entry: Entry, required: tuple[str, ...] = ()) -> dict[str, Entry]:
    """Returns the keys of a task file that have a value."""
    keys = entry.keys(KEYS, required, **ALIASES)
    return {key: member for key, member in keys.items() if member.value is not None}


class TaskReader:
    """Reads the keys of a task into its `model`."""

    def __init__(self, entry: Entry, default_name: str) -> None:
        self.keys = keys = given_keys(entry, _REQUIRED)
        self.unambiguous: Rewrites = {}
        targets = _targets(entry, keys)
        self.states = states = Names(keys["states"], "state", MAX_STATES)
        actions = Names(keys["actions"], "action", MAX_ACTIONS)
        self.terminal = terminal = np.zeros(len(states), bool)
        if "terminal" in keys:
            self.terminal = terminal = read_subset(keys["terminal"], states, self.unambiguous)
            if terminal.all():
                raise keys["terminal"].error("has every state. Leave one to start in.")

        gamma = keys["gamma"].number(0, 1) if "gamma" in keys else np.nan
        self.written, blame = read_outcomes(keys["transitions"], states, actions, terminal)
        check_count(keys["transitions"], len(self.written.state))
        self.outcomes = outcomes = settled(self.written, blame, states, actions, terminal, gamma)
        available = np.zeros((len(states), len(actions)), bool)
        available[outcomes.state, outcomes.action] = True
        if (is_stuck := ~available.any(axis=1) & ~terminal).any():
            stuck = is_stuck.argmax()
            raise keys["transitions"].error(
                f"{states.called(stuck)} has no transitions. Add one, or list it under `terminal`."
            )

        self.policies = Policies(states, actions, available, self.unambiguous)
        features = _features(keys["features"], states)
        weights = keys.get("initial_weights")
        self.model = model = Model(
            name=keys["name"].text() if "name" in keys else default_name,
            states=states.names,
            actions=actions.names,
            terminal=terminal,
            start=read_start(keys["start"], states, terminal, self.unambiguous),
            state=outcomes.state,
            action=outcomes.action,
            arrival=outcomes.arrival,
            probability=outcomes.probability,
            behaviour=self.policies.read(keys["behaviour"], ~terminal),
            targets=tuple(self._target(name, target) for name, target in targets.items()),
            features=features,
            initial_weights=_vector(weights, feature_count(features)) if weights else None,
            reward_noise=keys["reward_noise"].number(0) if "reward_noise" in keys else 0.0,
        )
        if model.reward_noise and model.reward is None:
            raise keys["reward_noise"].error(
                "needs one reward for all targets. Remove it, or the targets' own `reward`."
            )
        _check_distribution(model, keys["behaviour"])
        for target in model.targets:
            _check_target(model, target, targets[target.name]["policy"])

    def _target(self, name: str, keys: dict[str, Entry]) -> Target:
        """Reads one target's policy, active states and rewards."""
        active: Bools = ~self.terminal
        if "active" in keys:
            active &= read_subset(keys["active"], self.states, self.unambiguous)
        arrival, reward = self.outcomes.arrival, self.outcomes.reward
        if "reward" in keys:
            on_arrival = self.states.weights(keys["reward"], -np.inf, np.inf)
            reward = np.where(arrival == END, 0.0, on_arrival[arrival])
        assert self.outcomes.gamma is not None
        discount = self.outcomes.gamma * ((arrival != END) & active[arrival])
        return Target(name, self.policies.read(keys["policy"], active), active, reward, discount)

    def description(self) -> Description:
        """Returns the task in a form that a result folder can keep."""
        features = self.model.features
        is_matrix = not _is_family(self.keys["features"], self.states)
        large = ("transitions", "features") if is_matrix else ("transitions",)
        keys = {k: v.plain(self.unambiguous) for k, v in self.keys.items() if k not in large}
        matrix = features if is_matrix and isinstance(features, np.ndarray) else None
        return Description(keys | {"name": self.model.name}, self.written, matrix)


def _targets(entry: Entry, keys: dict[str, Entry]) -> dict[str, dict[str, Entry]]:
    """Returns each target's keys by its name, whether `target` or `targets` was given."""
    if ("target" in keys) == ("targets" in keys):
        raise entry.error("give either `target`, one policy, or `targets`, several.")
    if "target" in keys:
        return {"target": {"policy": keys["target"]}}
    if not (members := keys["targets"].members()):
        raise keys["targets"].error("is empty. Add a target with its `policy`.")
    known = ("policy", "active", "reward")
    return {name: member.keys(known, ["policy"]) for name, member in members.items()}


def _is_family(entry: Entry, states: Names) -> bool:
    """Says whether `features` names a family, and does not give vectors or a file."""
    if entry.is_mapping:
        return any(plain_name(key) in WITH_A_COUNT for key in entry.members() if key not in states)
    return not entry.is_list and not Path(entry.text()).suffix


def _features(entry: Entry, states: Names) -> Floats | RandomFeatures:
    """Reads `features` as a family, a vector for each state, or a file."""
    if _is_family(entry, states):
        return read_family(entry, len(states))
    if entry.is_mapping:
        by_state = {states.find(row, name): row for name, row in entry.members().items()}
        if missing := set(range(len(states))) - by_state.keys():
            raise entry.error(f"{states.called(min(missing))} is missing. Add its features.")
        rows = [by_state[state] for state in range(len(states))]
    elif entry.is_list:
        rows = sized(entry, len(states), "state")
    elif (features := read_features(entry.file(), states.names)).ndim == 2:
        return features
    else:
        raise entry.error("has features for each run. Name it as the experiment's `features`.")
    count = len(rows[0].as_vector().items())
    if not 0 < count <= MAX_FEATURES:
        raise rows[0].error(f"has {count} features. Give from 1 to {MAX_FEATURES:,}.")
    return np.array([_vector(row, count) for row in rows])


def _vector(entry: Entry, count: int) -> Floats:
    """Returns a list of one number for each feature."""
    entry = entry.as_vector()
    value = entry.value
    is_ready = isinstance(value, np.ndarray) and value.shape == (count,)
    if is_ready and value.dtype in (float, int, bool) and np.isfinite(value).all():
        return value + 0.0
    return np.array([x.number() for x in sized(entry, count, "feature")])


def _check_distribution(model: Model, entry: Entry) -> None:
    """Checks that all runs of the behaviour settle in one set of states."""
    home = model.states[model.recurrent.argmax()]
    if (is_stranded := stranded(model.chain > 0, model.start > 0)).any():
        state = is_stranded.argmax()
        raise entry.error(
            f"from state {model.states[state]} the behaviour never reaches state {home}, nor the "
            "other way, so runs have no one state distribution. Connect the two, or end the "
            "episode there."
        )
    if model.recurrent.sum() == 1 and np.any((model.start > 0) & ~model.recurrent):
        entry.warn(
            f"stays in state {home} for ever once it is there, so the error is that state's "
            "alone. If the episode ends there instead, list it under `terminal`."
        )


def _check_target(model: Model, target: Target, entry: Entry) -> None:
    """Checks that the behaviour covers the target, and that the target's values exist."""
    if (uncovered := np.argwhere((target.policy > 0) & (model.behaviour == 0))).size:
        state, action = uncovered[0]
        raise entry.error(
            f"in state {model.states[state]} the target takes action {model.actions[action]}, "
            "which the behaviour never does. Give it some probability under the behaviour."
        )
    if not (target.active & model.recurrent).any():
        raise entry.error("the behaviour does not stay in any active state. Add states it visits.")
    discounted = model.per_state(model.taken(target.policy) * (target.discount < 1)) > 0
    endless = target.active & ~reachable(model.bellman(target)[0].T > 0, discounted)
    if endless.any():
        state = endless.argmax()
        raise entry.error(
            f"state {model.states[state]} has no value: from there the target goes on for ever, "
            "undiscounted. Make gamma less than 1, or let the episode end."
        )
