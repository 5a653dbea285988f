"""Builds a task's model from its description, the keys of a task file, and checks it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints
from offpolicy.common.errors import quoted, suggest
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.model import END, Model, RandomBinary, Target, reachable

MAX_STATES = 5000
MAX_ACTIONS = 1000
MAX_FEATURES = 5000
# Lets thirds be written as 0.333333.
_SUM_TOLERANCE = 1e-5
_REQUIRED = ("states", "actions", "start", "transitions", "behaviour", "features")
_OPTIONAL = ("name", "gamma", "terminal", "target", "targets", "initial_weights")
_ROW = ("state", "action", "next", "probability", "reward", "gamma")


class _Names:
    """The states or the actions: a count, which numbers them from 0, or a list of names."""

    def __init__(self, entry: Entry, what: str, limit: int) -> None:
        self.what = what
        if entry.is_list:
            self.names = tuple(item.text() for item in entry.items())
        else:
            self.names = tuple(map(str, range(entry.integer(1, limit))))
        self.numbers = {name: number for number, name in enumerate(self.names)}
        if not 0 < len(self.numbers) == len(self.names) <= limit:
            raise entry.error(f"give from 1 to {limit:,} {what}s, each with a name of its own.")

    def __len__(self) -> int:
        return len(self.names)

    def is_keyword(self, written: str, keyword: str) -> bool:
        """A name of the user's own comes before a keyword."""
        return written not in self.numbers and plain_name(written) == keyword

    def find(self, entry: Entry, name: str | None = None) -> int:
        name = entry.text() if name is None else name
        if name not in self.numbers:
            raise entry.error(f"unknown {self.what} {quoted(name)}. {suggest(name, self.names)}")
        return self.numbers[name]

    def subset(self, entry: Entry) -> Bools:
        return np.isin(np.arange(len(self)), [self.find(item) for item in entry.items()])

    def weights(self, entry: Entry, low: float = 0, high: float = 1) -> Floats:
        """A mapping from names to numbers, as an array with 0 for the names left out."""
        weights = np.zeros(len(self))
        for name, member in entry.members().items():
            weights[self.find(member, name)] = member.number(low, high)
        return weights


@dataclass(frozen=True)
class _Outcomes:
    state: Ints
    action: Ints
    arrival: Ints  # The next state as written: a terminal state is still itself.
    probability: Floats
    reward: Floats
    discount: Floats


def build(entry: Entry, default_name: str) -> Model:
    keys = entry.keys((*_REQUIRED, *_OPTIONAL), _REQUIRED, behavior="behaviour", discount="gamma")
    keys = {key: member for key, member in keys.items() if member.value is not None}
    if ("target" in keys) == ("targets" in keys):
        raise entry.error("give either `target`, one policy, or `targets`, several.")
    reader = _Reader(keys)
    outcomes = reader.outcomes
    behaviour = reader.policy(keys["behaviour"], ~reader.terminal)
    if "target" in keys:
        described = {"target": {"policy": keys["target"]}}
    else:
        described = {
            name: member.keys(("policy", "active", "reward"), ["policy"])
            for name, member in keys["targets"].members().items()
        }
        if not described:
            raise keys["targets"].error("is empty. Add a target with its `policy`.")
    features = _features(keys["features"], reader.states)
    model = Model(
        name=keys["name"].text() if "name" in keys else default_name,
        states=reader.states.names,
        actions=reader.actions.names,
        terminal=reader.terminal,
        start=reader.start(keys["start"]),
        state=outcomes.state,
        action=outcomes.action,
        next_state=np.where(reader.terminal[outcomes.arrival], END, outcomes.arrival),
        probability=outcomes.probability,
        behaviour=behaviour,
        targets=tuple(reader.target(name, target) for name, target in described.items()),
        features=features,
        initial_weights=_initial_weights(keys.get("initial_weights"), features),
    )
    _check_distribution(model, keys["behaviour"])
    for target in model.targets:
        _check_target(model, target, described[target.name]["policy"])
    return model


class _Reader:
    def __init__(self, keys: dict[str, Entry]) -> None:
        self.states = _Names(keys["states"], "state", MAX_STATES)
        self.actions = _Names(keys["actions"], "action", MAX_ACTIONS)
        self.terminal = np.zeros(len(self.states), bool)
        if "terminal" in keys:
            self.terminal = self.states.subset(keys["terminal"])
        self.gamma = keys["gamma"].number(0, 1) if "gamma" in keys else None
        self.available = np.zeros((len(self.states), len(self.actions)), bool)
        self.outcomes = self._outcomes(keys["transitions"])

    def _row(self, entry: Entry) -> tuple[int, int, int, float, float, float]:
        row = entry.keys(
            _ROW, _ROW[:2], next_state="next", p="probability", prob="probability", discount="gamma"
        )
        if "next" not in row:
            raise entry.error("'next' is missing. Add a state, or `next: end` to end the episode.")
        ends = row["next"].value is None or self.states.is_keyword(row["next"].text(), "end")
        gamma = row["gamma"].number(0, 1) if "gamma" in row else self.gamma
        if gamma is None:
            raise entry.error("has no discount. Add `gamma` to the task, or to every transition.")
        return (
            self.states.find(row["state"]),
            self.actions.find(row["action"]),
            END if ends else self.states.find(row["next"]),
            row["probability"].number(0, 1) if "probability" in row else 1.0,
            row["reward"].number() if "reward" in row else 0.0,
            gamma,
        )

    def _outcomes(self, entry: Entry) -> _Outcomes:
        groups: dict[tuple[int, int], tuple[Entry, list[Any]]] = {}
        for item in entry.items():
            row = self._row(item)
            if self.terminal[row[0]]:
                raise item.error(f"{self._name(row[0])} is terminal. Remove its transitions.")
            groups.setdefault(row[:2], (item, []))[1].append(row)
        rows = []
        for (state, action), (first, group) in sorted(groups.items()):
            group.sort()
            what = f"the outcomes of {self._name(state)}, action {self.actions.names[action]}"
            shares = _normalised(np.array([row[3] for row in group]), first, what)
            rows += [(*row[:3], p, *row[4:]) for row, p in zip(group, shares, strict=True) if p]
            self.available[state, action] = True
        for stuck in np.flatnonzero(~self.available.any(axis=1) & ~self.terminal):
            raise entry.error(
                f"{self._name(stuck)} has no transitions. Add one, or list it under `terminal`."
            )
        if not rows:
            raise entry.error("is empty. Add at least one transition.")
        return _Outcomes(*(np.array(column) for column in zip(*rows, strict=True)))

    def _name(self, state: Any) -> str:
        return f"state {self.states.names[state]}"

    def start(self, entry: Entry) -> Floats:
        if entry.is_mapping:
            start = _normalised(self.states.weights(entry), entry, "the start states")
        elif (chosen := self.states.subset(entry)).any():
            start = chosen / chosen.sum()
        else:
            raise entry.error("is empty. List the states that an episode can start in.")
        for state in np.flatnonzero(start * self.terminal):
            raise entry.error(f"{self._name(state)} is terminal. Start somewhere else.")
        return start

    def policy(self, entry: Entry, needed: Bools) -> Floats:
        """One choice for all states, a list with one for each, or a mapping with a `default`."""
        choices: dict[int, Entry] = {}
        default = None
        if entry.is_mapping:
            for name, member in entry.members().items():
                if self.states.is_keyword(name, "default"):
                    default = member
                else:
                    choices[self.states.find(member, name)] = member
        elif entry.is_list:
            choices = dict(enumerate(_sized(entry, len(self.states), "state")))
        else:
            default = entry
        policy = np.zeros(self.available.shape)
        for state in np.flatnonzero(needed).tolist():
            choice = choices.get(state, default)
            if choice is None:
                raise entry.error(f"{self._name(state)} is missing. Add it, or a `default`.")
            policy[state] = self._choice(choice, state)
        return policy

    def _choice(self, entry: Entry, state: int) -> Floats:
        if entry.is_mapping:
            row = self.actions.weights(entry)
        elif entry.is_list:
            row = np.array([p.number(0, 1) for p in _sized(entry, len(self.actions), "action")])
        elif self.actions.is_keyword(entry.text(), "uniform"):
            row = self.available[state] / self.available[state].sum()
        else:
            row = self.actions.subset(entry).astype(float)
        for action in np.flatnonzero(row * ~self.available[state]):
            raise entry.error(
                f"{self._name(state)} has no transition for action {self.actions.names[action]}. "
                "Add one, or give the action probability 0."
            )
        return _normalised(row, entry, f"the actions in {self._name(state)}")

    def target(self, name: str, keys: dict[str, Entry]) -> Target:
        active = ~self.terminal
        if "active" in keys:
            active &= self.states.subset(keys["active"])
        arrival, reward = self.outcomes.arrival, self.outcomes.reward
        if "reward" in keys:
            on_arrival = self.states.weights(keys["reward"], -np.inf, np.inf)
            reward = np.where(arrival == END, 0.0, on_arrival[arrival])
        discount = self.outcomes.discount * ((arrival != END) & active[arrival])
        return Target(name, self.policy(keys["policy"], active), active, reward, discount)


def _sized(entry: Entry, size: int, what: str) -> list[Entry]:
    items = entry.items()
    if len(items) != size:
        raise entry.error(f"has {len(items)} items. Give {size}, one for each {what}.")
    return items


def _normalised(shares: Floats, entry: Entry, what: str) -> Floats:
    if abs(shares.sum() - 1) > _SUM_TOLERANCE:
        raise entry.error(
            f"the probabilities of {what} sum to {shares.sum():.6g}. Make them sum to 1."
        )
    return shares / shares.sum()


def _features(entry: Entry, states: _Names) -> Floats | RandomBinary:
    if entry.is_mapping and "random_binary" in map(plain_name, entry.members()):
        keys = entry.keys(("random_binary", "active"))
        count = keys["random_binary"].integer(1, MAX_FEATURES)
        active = keys["active"].integer(1, count) if "active" in keys else (count + 1) // 2
        return RandomBinary(count, active)
    if entry.is_mapping:
        by_state = {states.find(row, name): row for name, row in entry.members().items()}
        for state in set(range(len(states))) - by_state.keys():
            raise entry.error(f"state {states.names[state]} is missing. Add its features.")
        rows = [by_state[state] for state in range(len(states))]
    elif entry.is_list:
        rows = _sized(entry, len(states), "state")
    else:
        entry.choice(["tabular"], "kind of features")
        return np.eye(len(states))
    count = len(rows[0].items())
    if not 0 < count <= MAX_FEATURES:
        raise rows[0].error(f"has {count} features. Give from 1 to {MAX_FEATURES:,}.")
    return np.array([[x.number() for x in _sized(row, count, "feature")] for row in rows])


def _initial_weights(entry: Entry | None, features: Floats | RandomBinary) -> Floats | None:
    if entry is None:
        return None
    count = features.count if isinstance(features, RandomBinary) else features.shape[1]
    return np.array([weight.number() for weight in _sized(entry, count, "feature")])


def _check_distribution(model: Model, entry: Entry) -> None:
    edges = model.chain > 0
    apart = reachable(edges, model.start > 0) & ~reachable(edges.T, model.recurrent)
    for state in np.flatnonzero(apart):
        raise entry.error(
            f"from state {model.states[state]} the behaviour never reaches state "
            f"{model.states[model.recurrent.argmax()]}, nor the other way, so runs have no one "
            "state distribution. Connect the two, or end the episode there."
        )


def _check_target(model: Model, target: Target, entry: Entry) -> None:
    for state, action in np.argwhere((target.policy > 0) & (model.behaviour == 0)):
        raise entry.error(
            f"in state {model.states[state]} the target takes action {model.actions[action]}, "
            "which the behaviour never does. Give it some probability under the behaviour."
        )
    if not (target.active & model.recurrent).any():
        raise entry.error("the behaviour does not stay in any active state. Add states it visits.")
    discounted = model.per_state(model.taken(target.policy) * (target.discount < 1)) > 0
    endless = target.active & ~reachable(model.bellman(target)[0].T > 0, discounted)
    for state in np.flatnonzero(endless):
        raise entry.error(
            f"state {model.states[state]} has no value: from there the target goes on for ever, "
            "undiscounted. Make gamma less than 1, or let the episode end."
        )
