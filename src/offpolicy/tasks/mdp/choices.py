"""Reads sets of states, start distributions and policies, in each form that a task file allows.

Where states and actions are numbers, some lists fit two forms. The first form stands, with a
warning, and `unambiguous` gets a way to write the same thing that needs none.
"""

from typing import Any

import numpy as np

from offpolicy.common.arrays import Bools, Floats
from offpolicy.common.errors import InputError
from offpolicy.inputs.cells import is_number
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.entry_arrays import sized
from offpolicy.tasks.mdp.outcomes import SUM_TOLERANCE
from offpolicy.tasks.mdp.state_names import Names

Rewrites = dict[str, Any]  # What to write in place of the entry at each path.


def _scalars(entry: Entry) -> list[str] | None:
    """Returns the members' text, or None if some are lists, mappings or empty."""
    members = list(entry.members().values()) if entry.is_mapping else entry.items()
    if any(member.is_list or member.is_mapping or member.value is None for member in members):
        return None
    return [str(member.value) for member in members]


def _normalised(shares: Floats, entry: Entry, what: str) -> Floats:
    """Returns the probabilities scaled to sum to 1, and refuses them if they are far off."""
    if abs(shares.sum() - 1) > SUM_TOLERANCE:
        raise entry.error(
            f"the probabilities of {what} sum to {shares.sum():.6g}. Make them sum to 1."
        )
    return shares / shares.sum()


def _listed(entry: Entry, states: Names) -> Bools:
    """Marks the states that an entry lists."""
    return np.isin(np.arange(len(states)), [states.find(item) for item in entry.items()])


def _names(chosen: Bools, states: Names) -> list[str]:
    return [states.names[state] for state in np.flatnonzero(chosen)]


def read_subset(entry: Entry, states: Names, unambiguous: Rewrites) -> Bools:
    """Marks the states that an entry lists, or for which it has true."""
    entry = entry.as_vector()
    written = _scalars(entry) or []
    are_flags = written and {*map(str.lower, written)} <= {"true", "false"}
    if are_flags and not all(name in states for name in written):
        chosen = np.array([x.text().lower() == "true" for x in sized(entry, len(states), "state")])
        unambiguous[entry.path] = _names(chosen, states)
        return chosen
    chosen = _listed(entry, states)
    if len(written) == len(states) > chosen.sum() and set(written) <= {"0", "1"}:
        unambiguous[entry.path] = _names(chosen, states)
        entry.warn(
            f"is read as the states {', '.join(_names(chosen, states))}, not as 1 or 0 for each "
            "state. List each state once, or write true or false for each."
        )
    return chosen


def read_start(entry: Entry, states: Names, terminal: Bools, unambiguous: Rewrites) -> Floats:
    """Returns the start distribution.

    It is written as equally likely states, `uniform`, {state: probability}, or a list of those.
    """
    entry = entry.as_vector()
    written = _scalars(entry) or []
    one_each = entry.is_list and len(written) == len(states) and all(map(is_number, written))
    if entry.is_mapping:
        start = _normalised(states.weights(entry), entry, "the start states")
    elif one_each and not all(name in states for name in written):
        shares = [item.number(0, 1) for item in sized(entry, len(states), "state")]
        start = _normalised(np.array(shares), entry, "the start states")
    elif not entry.is_list and states.is_keyword(entry.text(), "uniform"):
        start = ~terminal / np.count_nonzero(~terminal)
    elif (chosen := _listed(entry, states)).any():
        start = chosen / chosen.sum()
        names = _names(chosen, states)
        reading = f"is read as the equally likely states {', '.join(names[:9])}"
        if one_each and len(states) > 1 and sorted(written) == ["0"] * (len(states) - 1) + ["1"]:
            unambiguous[entry.path] = dict.fromkeys(names, 1 / len(names))
            meant = states.names[written.index("1")]
            entry.warn(
                f"{reading}, not as a probability for each state, which would always start in "
                f"state {meant}. Say which with {{state: probability}}, as in {{{meant}: 1}}."
            )
        elif len(written) > len(names):
            unambiguous[entry.path] = dict.fromkeys(names, 0.5) if len(names) == 2 else names
            entry.warn(
                f"{reading}: repeating a state does not make it likelier. List each once, or "
                "write {state: probability}."
            )
    else:
        raise entry.error("is empty. List the states that an episode can start in.")
    if (ended := np.flatnonzero(start * terminal)).size:
        raise entry.error(f"{states.called(ended[0])} is terminal. Start somewhere else.")
    return start


class Policies:
    """Reads a task's policies. `available` marks the actions that each state has."""

    def __init__(
        self, states: Names, actions: Names, available: Bools, unambiguous: Rewrites
    ) -> None:
        self.states, self.actions, self.available = states, actions, available
        self.unambiguous = unambiguous

    def read(self, entry: Entry, needed: Bools) -> Floats:
        """Returns a policy as state × action, with a row for each `needed` state.

        It is written as one choice for all states, a list with one for each, or a mapping.
        """
        if getattr(entry.value, "shape", None) != self.available.shape:
            entry = entry.as_vector()
        if not (entry.is_list or entry.is_mapping):
            return self._policy(entry, {}, entry, needed)
        if not self._is_shaped_as_a_choice(entry):
            return self._by_state(entry, needed)
        try:
            by_state = self._by_state(entry, needed)
        except InputError:
            return self._policy(entry, {}, entry, needed)
        try:
            for_all = self._policy(entry, {}, entry, needed)
        except InputError:
            return by_state
        if not np.array_equal(by_state, for_all):
            self.unambiguous[entry.path] = by_state.tolist()
            shares = ", ".join(f"{share:g}" for share in for_all[needed][0])
            entry.warn(
                "is read as one action for each state, not as the actions' probabilities in all "
                f"states. For those, write {{default: [{shares}]}}. To keep this reading without "
                "the warning, write each state's action as {action: 1}."
            )
        return by_state

    def _is_shaped_as_a_choice(self, entry: Entry) -> bool:
        """Says whether the entry could be the probabilities of the actions."""
        written = _scalars(entry)
        if not written or not all(map(is_number, written)):
            return False
        if entry.is_mapping:
            return all(name in self.actions for name in entry.members())
        return len(written) == len(self.actions) or not all(x in self.actions for x in written)

    def _by_state(self, entry: Entry, needed: Bools) -> Floats:
        """Reads the entry as a list or a mapping with a choice for each state."""
        if entry.is_list:
            choices = dict(enumerate(sized(entry, len(self.states), "state")))
            return self._policy(entry, choices, None, needed)
        choices, default = {}, None
        for name, member in entry.members().items():
            if self.states.is_keyword(name, "default"):
                default = member
            else:
                choices[self.states.find(member, name)] = member
        return self._policy(entry, choices, default, needed)

    def _policy(
        self, entry: Entry, choices: dict[int, Entry], default: Entry | None, needed: Bools
    ) -> Floats:
        """Returns the policy that makes these choices, and `default` in other states."""
        policy = np.zeros(self.available.shape)
        for state in np.flatnonzero(needed).tolist():
            choice = choices.get(state, default)
            if choice is None:
                raise entry.error(
                    f"{self.states.called(state)} is missing. Add it, or a `default`."
                )
            policy[state] = self._choice(choice, state)
        return policy

    def _choice(self, entry: Entry, state: int) -> Floats:
        """Returns the probability of each action in one state."""
        entry = entry.as_vector()
        if entry.is_mapping:
            row = self.actions.weights(entry)
        elif entry.is_list:
            row = np.array([p.number(0, 1) for p in sized(entry, len(self.actions), "action")])
        elif self.actions.is_keyword(entry.text(), "uniform"):
            row = self.available[state] / self.available[state].sum()
        else:
            row = (np.arange(len(self.actions)) == self.actions.find(entry)).astype(float)
        if (lacking := np.flatnonzero(row * ~self.available[state])).size:
            action = lacking[0]
            raise entry.error(
                f"{self.states.called(state)} has no transition for {self.actions.called(action)}. "
                "Add one, or give the action probability 0."
            )
        return _normalised(row, entry, f"the actions in {self.states.called(state)}")
