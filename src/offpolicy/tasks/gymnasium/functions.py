"""Calls a user's policies and features, and checks what they return.

Some calls are recorded and repeated later, to check that the functions are deterministic.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offpolicy.algorithms.contract import arguments_of
from offpolicy.common.arrays import Array, Floats, copied_array
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.gymnasium.randomness import generator_state, generators_in
from offpolicy.tasks.gymnasium.simulator import copied
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.coverage import Coverage
from offpolicy.tasks.streams.indices import drop_repeats, look_binary
from offpolicy.tasks.streams.steps import MAX_ACTIVE, are_indices, dense, padded_rows, widened

SUM_TOLERANCE = 1e-5
BE_DETERMINISTIC = (
    "Policies and features must depend on the observation alone: freeze running statistics and "
    "schedules. A stochastic policy must return probabilities, and not draw the action."
)


class ObservedPair(NamedTuple):
    """Stands in an observation's place, for features that take the action too."""

    observation: Any
    action: int  # As the environment numbers it.


def takes_an_action(function: Callable[..., Any]) -> bool:
    """Tells whether a function needs two arguments, so that an observation alone would fail."""
    if hasattr(function, "__wrapped__"):  # Its decorator may supply the second one.
        return False
    try:
        arguments = arguments_of(function)
    except (TypeError, ValueError):  # Compiled code may not show its arguments.
        return False
    by_position = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    return sum(a.default is a.empty for a in by_position) == 2


class RecordedCall(NamedTuple):
    """Records one call: which function it was, its observation, and what it returned."""

    key: str  # "behaviour", "target" or "features".
    observation: Any
    value: Array


class _AnswerSample:
    """Keeps the last answer, and up to `most` more that are evenly spaced in time."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.count = 0
        self.every = 1
        self.spread: list[RecordedCall] = []
        self.last: list[RecordedCall] = []

    def add(self, answer: RecordedCall) -> None:
        """Keeps one answer in `every`. When too many are kept, it halves them and doubles that."""
        self.last = [answer]
        if self.count % self.every == 0:
            self.spread.append(answer)
        if len(self.spread) > self.most:
            self.spread = self.spread[::2]
            self.every *= 2
        self.count += 1


@dataclass(eq=False)
class TaskFunctions:
    """Wraps a task's two policies and its features, so that every call is checked."""

    actions: range  # As the environment numbers them.
    # A policy is a function of the observation, or else the same probabilities everywhere.
    behaviour: Any
    target: Any
    features: Callable[[Any], Any] | Coding  # A `Coding` is built in, such as tile coding.
    # The number of features, which is the key `count`. It is 0 if `features` is a function that
    # returns a dense vector, since only a call shows the number then.
    size: int
    sample_size: int = 16  # How many answers of each function are kept.
    has_repeats: bool = False  # True once any list of active features had a duplicate.
    coverage: Coverage | None = None  # Of a coding's box, by the observations so far.
    _samples: dict[str, _AnswerSample] = field(default_factory=dict)

    @property
    def given(self) -> dict[str, Any]:
        """Returns the policies and the features, by their keys."""
        return {"behaviour": self.behaviour, "target": self.target, "features": self.features}

    @cached_property
    def user_functions(self) -> dict[str, Callable[..., Any]]:
        """Returns the policies and features that the user wrote as functions, by their keys."""
        given = self.given.items()
        return {key: f for key, f in given if callable(f) and not isinstance(f, Coding)}

    @property
    def take_actions(self) -> bool:
        """Tells whether the features are a function of the observation and the action."""
        return takes_an_action(self.features)

    def _call(self, key: str, observation: Any) -> Array:
        """Calls a function on a copy of the observation, and returns a copy of its result."""
        if isinstance(observation, ObservedPair):
            seen, action = observation
            return copied_array(self.user_functions[key](copied(seen), action))
        return copied_array(self.user_functions[key](copied(observation)))

    def _call_and_record(self, key: str, observation: Any) -> Array:
        """Calls a function, and records the call for `check_answers`."""
        value = self._call(key, observation)
        if key not in self._samples:
            self._samples[key] = _AnswerSample(self.sample_size)
        self._samples[key].add(RecordedCall(key, observation, value))
        return value

    def take_answers(self) -> list[RecordedCall]:
        """Returns the recorded answers, and clears the record."""
        samples, self._samples = self._samples.values(), {}
        return [answer for sample in samples for answer in (*sample.spread, *sample.last)]

    def find_changed(self, answers: list[RecordedCall]) -> RecordedCall | None:
        """Repeats the calls, and returns one whose result has changed, if there is any.

        They are repeated backwards, which also exposes a function that remembers its last call.
        """
        for answer in reversed(answers):
            if not np.array_equal(self._call(answer.key, answer.observation), answer.value):
                return answer
        return None

    def check_answers(self, answers: list[RecordedCall]) -> None:
        """Refuses a function that now returns something else, or uses a random generator."""
        generators = generators_in(self.given)
        before = list(map(generator_state, generators))
        if changed := self.find_changed(answers):
            seen = quoted(changed.observation)
            raise InputError(f"`{changed.key}` gives two answers for {seen}. {BE_DETERMINISTIC}")
        if before != list(map(generator_state, generators)):
            raise InputError(f"a policy or the features draw random numbers. {BE_DETERMINISTIC}")

    def probabilities(self, key: str, observation: Any) -> list[float]:
        """Returns the probability of each action under "behaviour" or "target"."""
        if not callable(policy := getattr(self, key)):
            return policy
        returned = self._call_and_record(key, observation)
        if returned.ndim == 0:  # It is an action.
            probabilities = [float(returned.item() == action) for action in self.actions]
        else:
            probabilities = returned.astype(float).ravel().tolist()
        if (
            len(probabilities) != len(self.actions)
            or min(probabilities) < 0
            or not abs(sum(probabilities) - 1) < SUM_TOLERANCE
        ):
            raise InputError(
                f"`{key}` gives {quoted(returned)} for {quoted(observation)}. Return an action, or "
                f"{len(self.actions)} probabilities that sum to 1."
            )
        return probabilities

    def encoded(self, observations: list[Any], keeps_rows: bool = False) -> Array:
        """Returns a row of features, or of the active ones' indices, for each observation.

        If it `keeps_rows`, answers with a row for each action give observation × action × feature.
        """
        if isinstance(self.features, Coding):
            rows = np.reshape(observations, (len(observations), -1)).astype(float)
            self.coverage = (self.coverage or Coverage(self.features.box)).add(_finite(rows))
            return self.features(rows)
        answers = [self._call_and_record("features", observation) for observation in observations]
        if keeps_rows and self._have_rows(answers):
            return _finite(np.array(answers, float))
        vectors = [answer.ravel() for answer in answers]
        if self.size:
            return self._index_rows([vector.tolist() for vector in vectors])
        if len(set(map(len, vectors))) > 1:
            raise InputError("`features` gives vectors of several lengths. Always give one length.")
        return _finite(np.array(vectors, float))

    def _have_rows(self, answers: list[Array]) -> bool:
        """Tells whether the answers are all action × feature. Refuses any other matrix."""
        shapes = {answer.shape for answer in answers}
        count = len(self.actions)
        if not self.size and len(shapes) == 1 and answers[0].shape[:-1] == (count,):
            return True
        for answer in answers:
            if answer.squeeze().ndim > 1:
                or_rows = "" if self.size else f", or always {count} rows, one for each action"
                raise InputError(
                    f"`features` gives an array of shape {answer.shape}. For action values, return "
                    f"a vector{or_rows}. A function may also take (observation, action)."
                )
        return False

    def _index_rows(self, lists: list[list[Any]]) -> Array:
        """Checks lists of active features, and returns them as padded rows with no duplicates."""
        size = self.size
        for active in lists:
            is_index = (type(index) is int and 0 <= index < size for index in active)
            if len(active) > MAX_ACTIVE or not all(is_index):
                raise InputError(
                    f"`active` gives {quoted(active)}. Return up to {MAX_ACTIVE} integers from 0 "
                    f"to {size - 1:,}, or increase `count`."
                )
        lengths = np.array([len(active) for active in lists])
        values = np.array([index for active in lists for index in active], int)
        rows = padded_rows(values, lengths, max(1, int(lengths.max())))
        # A few true lists may happen to have only the indices 0 and 1, but not a hundred.
        if rows.shape[1] == size and len(rows) > 100 and look_binary(rows):
            raise InputError(
                "`active` gives only 0s and 1s. Return the indices of the 1s, or give the function "
                "as `features` itself."
            )
        self.has_repeats |= bool(drop_repeats(rows).any())
        return rows


def _finite(rows: Floats) -> Floats:
    if not np.isfinite(rows).all():
        raise InputError("an observation or a feature is not finite. Remove the NaN or infinity.")
    return rows


def fitted(features: Array, like: Array) -> Array:
    """Returns rows of features in the form of those of `like`, or refuses them if it can't."""
    if are_indices(features):
        as_like = widened if are_indices(like) else dense
        features = as_like(features, like.shape[1])
    if features.shape[1] != like.shape[1]:
        raise InputError(
            f"`features` gives {features.shape[1]} numbers where it first gave {like.shape[1]}. "
            "Give as many each time."
        )
    return features
