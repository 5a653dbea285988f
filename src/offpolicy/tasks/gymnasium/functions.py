"""Asks a user's policies and features about observations, and keeps a sample of the answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offpolicy.common.arrays import Array, Floats, copied_array
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.gymnasium.randomness import generator_state, generators_in
from offpolicy.tasks.gymnasium.simulator import copied
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.indices import are_flags, drop_repeats
from offpolicy.tasks.streams.steps import MAX_ACTIVE, left_packed

_SUM_TOLERANCE = 1e-5
ONE_ANSWER = (
    "Policies and features must depend on the observation alone: freeze running statistics and "
    "schedules. A policy that leaves things to chance returns probabilities."
)


class Answer(NamedTuple):
    """Holds what a policy or the features gave for one observation."""

    key: str  # "behaviour", "target" or "features".
    observation: Any
    value: Array


class _AnswerSample:
    """Keeps the last answer, and up to `most` that are spread evenly over all so far."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.count = 0
        self.every = 1
        self.spread: list[Answer] = []
        self.last: list[Answer] = []

    def add(self, answer: Answer) -> None:
        """Takes note of an answer, and drops every second one once there are too many."""
        self.last = [answer]
        if self.count % self.every == 0:
            self.spread.append(answer)
        if len(self.spread) > self.most:
            self.spread = self.spread[::2]
            self.every *= 2
        self.count += 1


@dataclass(eq=False)
class TaskFunctions:
    """Calls a task's policies and features, checks their answers, and keeps a sample of those."""

    actions: range  # As the environment numbers them.
    # A policy is a function of the observation, or else the same probabilities everywhere.
    behaviour: Any
    target: Any
    features: Callable[[Any], Any] | Coding
    # The number of features. It is 0 for a function that gives them all, and not the active ones.
    size: int
    sample_size: int = 16  # For each function.
    has_repeats: bool = False  # Has a list of active features had one twice?
    _samples: dict[str, _AnswerSample] = field(default_factory=dict)

    @property
    def given(self) -> dict[str, Any]:
        """Returns the policies and the features, by their keys."""
        return {"behaviour": self.behaviour, "target": self.target, "features": self.features}

    @cached_property
    def user_functions(self) -> dict[str, Callable[[Any], Any]]:
        """Returns the policies and features that the user wrote as functions, by their keys."""
        given = self.given.items()
        return {key: f for key, f in given if callable(f) and not isinstance(f, Coding)}

    def _call(self, key: str, observation: Any) -> Array:
        return copied_array(self.user_functions[key](copied(observation)))

    def _ask(self, key: str, observation: Any) -> Array:
        """Returns a function's answer, and offers it to the sample."""
        value = self._call(key, observation)
        if key not in self._samples:
            self._samples[key] = _AnswerSample(self.sample_size)
        self._samples[key].add(Answer(key, observation, value))
        return value

    def take_answers(self) -> list[Answer]:
        """Returns a sample of the answers so far, and starts a new one."""
        samples, self._samples = self._samples.values(), {}
        return [answer for sample in samples for answer in (*sample.spread, *sample.last)]

    def first_changed(self, answers: list[Answer]) -> Answer | None:
        """Asks again in the opposite order, and returns an answer that no longer holds."""
        for answer in reversed(answers):
            if not np.array_equal(self._call(answer.key, answer.observation), answer.value):
                return answer
        return None

    def check_answers(self, answers: list[Answer]) -> None:
        """Refuses a function that now answers otherwise, or draws numbers to answer again."""
        generators = generators_in(self.given)
        before = list(map(generator_state, generators))
        if changed := self.first_changed(answers):
            seen = quoted(changed.observation)
            raise InputError(f"`{changed.key}` gives two answers for {seen}. {ONE_ANSWER}")
        if before != list(map(generator_state, generators)):
            raise InputError(f"a policy or the features draw numbers of their own. {ONE_ANSWER}")

    def chances(self, key: str, observation: Any) -> list[float]:
        """Returns the probability of each action under "behaviour" or "target"."""
        if not callable(policy := getattr(self, key)):
            return policy
        given = self._ask(key, observation)
        if given.ndim == 0:
            chances = [float(given.item() == action) for action in self.actions]
        else:
            chances = given.astype(float).ravel().tolist()
        if (
            len(chances) != len(self.actions)
            or min(chances) < 0
            or not abs(sum(chances) - 1) < _SUM_TOLERANCE
        ):
            raise InputError(
                f"`{key}` gives {quoted(given)} for {quoted(observation)}. Return an action, or "
                f"{len(self.actions)} probabilities that sum to 1."
            )
        return chances

    def encoded(self, observations: list[Any]) -> Array:
        """Returns a row of features, or of the active ones' indices, for each observation."""
        if isinstance(self.features, Coding):
            rows = np.reshape(observations, (len(observations), -1)).astype(float)
            return self.features(_finite(rows))
        vectors = [self._ask("features", observation).ravel() for observation in observations]
        if self.size:
            return self._listed([vector.tolist() for vector in vectors])
        if len(set(map(len, vectors))) > 1:
            raise InputError("`features` gives vectors of several lengths. Give as many each time.")
        return _finite(np.array(vectors, float))

    def _listed(self, lists: list[list[Any]]) -> Array:
        """Checks lists of active features, and returns them as the padded rows of one array."""
        size = self.size
        for active in lists:
            is_index = (type(index) is int and 0 <= index < size for index in active)
            if len(active) > MAX_ACTIVE or not all(is_index):
                raise InputError(
                    f"`active` gives {quoted(active)}. Return up to {MAX_ACTIVE} integers from 0 "
                    f"to {size - 1:,}, or raise `count`."
                )
        lengths = np.array([len(active) for active in lists])
        values = np.array([index for active in lists for index in active], int)
        rows = left_packed(values, lengths, max(1, int(lengths.max())))
        if rows.shape[1] == size and len(rows) > 100 and are_flags(rows):
            raise InputError(
                "`active` gives only 0s and 1s. Return the indices of the 1s, or give the function "
                "as `features` itself."
            )
        self.has_repeats |= bool(drop_repeats(rows).any())
        return rows


def _finite(rows: Floats) -> Floats:
    if not np.isfinite(rows).all():
        raise InputError("an observation or a feature is not finite. Make it so.")
    return rows
