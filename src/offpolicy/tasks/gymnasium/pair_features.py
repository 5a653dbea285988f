"""Makes the features of an environment's pairs, and the target's expected next features."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Ints
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.gymnasium.functions import ObservedPair, TaskFunctions, fitted
from offpolicy.tasks.streams.steps import WIDEST_DENSE, are_indices, in_action_block, widened


def block_count(functions: TaskFunctions, observation: Any) -> int:
    """Returns the number of actions if each gets a block of features, or 0 if pairs have theirs."""
    if functions.take_actions or functions.encoded([observation], keeps_rows=True).ndim == 3:
        return 0
    return len(functions.actions)


def features_by_action(functions: TaskFunctions, observations: list[Any]) -> Iterator[Array]:
    """Yields, for each action in turn, its features with each of the observations."""
    count = len(functions.actions)
    if functions.take_actions:
        for action in functions.actions:
            yield functions.encoded(
                [ObservedPair(observation, action) for observation in observations]
            )
        return
    features = functions.encoded(observations, keeps_rows=True)
    if features.ndim == 3:
        yield from features.swapaxes(0, 1)
        return
    size = functions.size or features.shape[1]
    for action in range(count):
        yield in_action_block(features, np.full(len(features), action), size, count)


def features_of_pairs(functions: TaskFunctions, observations: list[Any], actions: Ints) -> Array:
    """Returns each observation's features with its action, with room for any action's list."""
    by_action = features_by_action(functions, observations)
    chosen = next(by_action).copy()
    for action, features in enumerate(by_action, start=1):
        if are_indices(chosen):
            chosen = widened(chosen, features.shape[1])
        chosen[actions == action] = fitted(features, chosen)[actions == action]
    return chosen


def expected_features(functions: TaskFunctions, observations: list[Any], like: Array) -> Array:
    """Returns Σ π(a|s) x(s, a) for each observation, in the form of the rows of `like`."""
    pi = np.array([functions.probabilities("target", seen) for seen in observations])
    if are_indices(like):
        _refuse_choices(pi, observations)
        return fitted(features_of_pairs(functions, observations, pi.argmax(axis=1)), like)
    expected = np.zeros((len(observations), like.shape[1]))
    for action, features in enumerate(features_by_action(functions, observations)):
        expected += pi[:, [action]] * fitted(features, like)
    return expected


def _refuse_choices(pi: Array, observations: list[Any]) -> None:
    """Refuses a target that may take either of two actions, since no list can hold its x′."""
    has_choice = np.count_nonzero(pi, axis=1) > 1
    if has_choice.any():
        row = int(has_choice.argmax())
        raise InputError(
            f"`target` gives {quoted(pi[row].tolist())} for {quoted(observations[row])}, so its "
            "expected next features cannot be listed as active ones. They are dense if `target` "
            f"always returns probabilities and the pairs have at most {WIDEST_DENSE:,} features. "
            "See to both, or let it always choose one action."
        )
