"""Reads a finite task's `features`: a family, a file, or vectors for states or for pairs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Bools, Floats
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.inputs.entry_arrays import read_vector, sized
from offpolicy.tasks.mdp.feature_families import MAX_FEATURES, WITH_A_COUNT, read_family
from offpolicy.tasks.mdp.feature_files import given_features
from offpolicy.tasks.mdp.model import RandomFeatures, feature_count, in_blocks
from offpolicy.tasks.mdp.state_names import Names

# Of pairs × features, and of pairs × states. Both are held as dense matrices.
MAX_PAIR_NUMBERS = 25_000_000


def is_family(entry: Entry, states: Names) -> bool:
    """Says whether `features` names a family, and does not give vectors or a file."""
    if entry.is_mapping:
        return any(plain_name(key) in WITH_A_COUNT for key in entry.members() if key not in states)
    return not entry.is_list and not Path(entry.text()).suffix


def written_features(
    entry: Entry, states: Names, actions: Names | None, available: Bools
) -> Floats | RandomFeatures:
    """Returns a family, state × feature, or state × action × feature.

    `actions` is None unless the task has action values. `available` is state × action.
    """
    if is_family(entry, states):
        return read_family(entry, len(states))
    if not (entry.is_mapping or entry.is_list):
        action_names = actions.names if actions else None
        features, is_by_run = given_features(entry, states.names, action_names)
        if is_by_run:
            other = " For pairs, save states × actions × features." if actions else ""
            raise entry.error(
                f"has features for each run. Name it as the experiment's `features`.{other}"
            )
        return features
    if actions and len(actions) > 1 and len(entry.items()) == available.size:
        return _vectors(sized(entry, available.size, "pair")).reshape(*available.shape, -1)
    rows = _one_for_each(entry, states, np.ones(len(states), bool))
    first = rows[0] if actions and _has_a_row_for_each(rows[0], actions) else rows[0].as_vector()
    if not (first.is_mapping or any(item.is_list for item in first.items())):
        return _vectors(list(rows.values()))
    if actions is None:
        raise first.error(
            "has a vector for each action. Add `values: action` to the task, or give one vector "
            "for each state."
        )
    by_pair = {
        (state, action): vector
        for state, row in rows.items()
        for action, vector in _one_for_each(row, actions, available[state]).items()
    }
    vectors = _vectors(list(by_pair.values()))
    features = np.zeros((*available.shape, vectors.shape[1]))
    features[*zip(*by_pair, strict=True)] = vectors
    return features


def _has_a_row_for_each(row: Entry, actions: Names) -> bool:
    """Says whether a state's entry is action × feature, and no vector in a matrix's shape."""
    return getattr(row.value, "shape", ())[:-1] == (len(actions),)


def _one_for_each(entry: Entry, names: Names, needed: Bools) -> dict[int, Entry]:
    """Returns a list's or a mapping's members, by the number of their state or action."""
    if not entry.is_mapping:
        return dict(enumerate(sized(entry, len(names), names.what)))
    given = {names.find(member, name): member for name, member in entry.members().items()}
    if missing := set(np.flatnonzero(needed).tolist()) - given.keys():
        raise entry.error(f"{names.called(min(missing))} is missing. Add its features.")
    return dict(sorted(given.items()))


def _vectors(rows: list[Entry]) -> Floats:
    """Returns the matrix with these rows, which must be as long as the first."""
    count = len(rows[0].as_vector().items())
    if not 0 < count <= MAX_FEATURES:
        raise rows[0].error(f"has {count} features. Give from 1 to {MAX_FEATURES:,}.")
    return np.array([read_vector(row, count) for row in rows])


def by_item(
    written: Floats | RandomFeatures, are_of_pairs: bool, states: int, actions: int, entry: Entry
) -> Floats | RandomFeatures:
    """Returns the features with a row for each item. `actions` is 1 for state values.

    Features of states get a block for each action. An array may have a first axis of runs.
    """
    count = feature_count(written) * (1 if are_of_pairs else actions)
    most = min(MAX_FEATURES, MAX_PAIR_NUMBERS // (states * actions))
    if count > most:
        raise entry.error(
            f"makes {count:,} features for {states * actions:,} pairs of a state and an action, "
            f"past the limit of {most:,}. Use fewer."
        )
    if isinstance(written, RandomFeatures):
        return replace(written, blocks=actions)
    if are_of_pairs:
        return written.reshape(*written.shape[:-3], states * actions, count)
    return in_blocks(written, actions)
