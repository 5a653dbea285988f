"""Builds a task's model from its description, the keys of a task file, and checks it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Bools, Floats
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.mdp.choices import Policies, Rewrites, read_start, read_subset
from offpolicy.tasks.mdp.feature_keys import MAX_PAIR_NUMBERS, by_item, is_family, written_features
from offpolicy.tasks.mdp.model import (
    END,
    Model,
    RandomFeatures,
    Target,
    closed_class,
    feature_count,
    reachable,
    stranded,
)
from offpolicy.tasks.mdp.outcomes import Outcomes, check_count, read_outcomes, settled
from offpolicy.tasks.mdp.state_names import Names
from offpolicy.tasks.problem_keys import has_action_values, has_average_reward, read_initial_weights

MAX_STATES = 5000
MAX_ACTIONS = 1000
_REQUIRED = ("states", "actions", "start", "transitions", "behaviour", "features")
KEYS = (
    *_REQUIRED,
    *("name", "gamma", "terminal", "target", "targets", "initial_weights", "reward_noise"),
    *("values", "average_reward"),
)
ALIASES = {"behavior": "behaviour", "discount": "gamma"}


@dataclass(frozen=True, eq=False)
class Description:
    """Holds all that is needed to build a task again, bit for bit and with no warning.

    The outcomes and a matrix of features can be large, so they are not among the `keys`.
    """

    keys: dict[str, Any]
    outcomes: Outcomes
    features: Floats | None  # By state, or by state and action. None if they are a family.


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

        gamma = _discount(keys)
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
        action_values = has_action_values(keys)
        features, weights = self._features(actions if action_values else None, available)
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
            initial_weights=weights,
            reward_noise=keys["reward_noise"].number(0) if "reward_noise" in keys else 0.0,
            action_values=action_values,
            average_reward=has_average_reward(keys),
        )
        if model.reward_noise and model.reward is None:
            raise keys["reward_noise"].error(
                "needs one reward for all targets. Remove it, or the targets' own `reward`."
            )
        if model.average_reward:
            _check_never_ends(model, keys["average_reward"])
        _check_distribution(model, keys["behaviour"])
        for target in model.targets:
            _check_target(model, target, targets[target.name]["policy"])

    def _features(
        self, actions: Names | None, available: Bools
    ) -> tuple[Floats | RandomFeatures, Floats | None]:
        """Reads the features and the initial weights. `actions` is None for state values."""
        keys, states, per_state = self.keys, len(self.states), len(actions) if actions else 1
        if states * per_state * states > MAX_PAIR_NUMBERS:
            raise keys["values"].error(
                f"states × actions × states is past the limit of {MAX_PAIR_NUMBERS:,}. Use a "
                "smaller task."
            )
        written = written_features(keys["features"], self.states, actions, available)
        self.features = written
        are_of_pairs = isinstance(written, np.ndarray) and written.ndim == 3
        features = by_item(written, are_of_pairs, states, per_state, keys["features"])
        if "initial_weights" not in keys:
            return features, None
        count, blocks = feature_count(features), 1 if are_of_pairs else per_state
        return features, read_initial_weights(keys["initial_weights"], count, blocks)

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
        features = self.features
        is_matrix = not is_family(self.keys["features"], self.states)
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


def _discount(keys: dict[str, Entry]) -> float:
    """Returns the discount of the transitions that have none of their own, or NaN."""
    if not has_average_reward(keys):
        return keys["gamma"].number(0, 1) if "gamma" in keys else np.nan
    if "gamma" in keys and keys["gamma"].number(0, 1) != 1:
        raise keys["gamma"].error("average reward has no discount. Remove one of the two keys.")
    return 1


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
    if model.average_reward:
        _check_one_rate(model, target, entry)
        return
    discounted = model.per_state(model.taken(target.policy) * (target.discount < 1)) > 0
    endless = target.active & ~reachable(model.state_bellman(target)[0].T > 0, discounted)
    if endless.any():
        state = endless.argmax()
        raise entry.error(
            f"state {model.states[state]} has no value: from there the target goes on for ever, "
            "undiscounted. Make gamma less than 1, let the episode end, or learn its average "
            "reward with `average_reward: true`."
        )


def _check_never_ends(model: Model, entry: Entry) -> None:
    """Checks that no step of a task with average reward ends an episode, or is discounted."""
    happens = model.reached[model.state] & (model.taken(model.behaviour) > 0)
    if (ends := happens & (model.next_state == END)).any():
        raise entry.error(
            f"needs a task that never ends, but {model.name} can end from state "
            f"{model.states[model.state[ends.argmax()]]}. Remove this key, or lead each end back "
            "to a start."
        )
    for target in model.targets:
        if (model.reached & ~target.active).any():
            raise entry.error(
                f"needs targets that never end, but {target.name} is `active` in only some "
                "states. Remove one of the two keys."
            )
        if np.any(target.discount[happens] != 1):
            raise entry.error("has no discount. Remove this key, or the transitions' `gamma`.")


def _check_one_rate(model: Model, target: Target, entry: Entry) -> None:
    """Checks that the target settles in one set of states, from wherever the behaviour goes."""
    edges = model.state_bellman(target)[0] > 0
    if (is_stranded := stranded(edges, model.reached)).any():
        home = model.states[closed_class(edges, model.reached).argmax()]
        raise entry.error(
            f"from state {model.states[is_stranded.argmax()]} the target never reaches state "
            f"{home}, nor the other way, so it has no one average reward. Connect the two."
        )
