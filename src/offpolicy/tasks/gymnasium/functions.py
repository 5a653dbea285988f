"""Asks a user's policies and features about observations, and keeps a sample of the answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offpolicy.common.arrays import Array, Floats, own_array
from offpolicy.common.errors import InputError, quoted
from offpolicy.tasks.gymnasium.randomness import generators_in, position
from offpolicy.tasks.gymnasium.simulator import copied
from offpolicy.tasks.streams.coding import Coding, Radial, Tiles
from offpolicy.tasks.streams.indices import are_flags, drop_repeats
from offpolicy.tasks.streams.steps import MAX_ACTIVE, left_packed

_SUM_TOLERANCE = 1e-5
ONE_ANSWER = (
    "Policies and features must depend on the observation alone: freeze running statistics and "
    "schedules. A policy that leaves things to chance returns probabilities."
)


@dataclass(frozen=True)
class ActiveFeatures:
    """A user's function that lists the active ones of `size` binary features."""

    function: Callable[[Any], Any]
    size: int


class Answer(NamedTuple):
    """What one of the functions gave for an observation."""

    name: str
    observation: Any
    given: Array


class Sample:
    """Keeps the last answer, and up to `most` that are spread evenly over all so far."""

    def __init__(self, most: int) -> None:
        self.most, self.count, self.every = most, 0, 1
        self.spread: list[Answer] = []
        self.last: list[Answer] = []

    def add(self, answer: Answer) -> None:
        self.last = [answer]
        if self.count % self.every == 0:
            self.spread.append(answer)
        if len(self.spread) > self.most:
            self.spread, self.every = self.spread[::2], 2 * self.every
        self.count += 1


@dataclass(eq=False)
class Functions:
    """A policy is a function of the observation, or else the same probabilities everywhere."""

    actions: range  # As the environment numbers them.
    behaviour: Any
    target: Any
    features: Callable[[Any], Any] | Coding | ActiveFeatures
    sample_size: int = 16
    has_repeats: bool = False  # Has a list of active features had one twice?
    _samples: dict[str, Sample] = field(default_factory=dict)

    @property
    def given(self) -> tuple[Any, ...]:
        """The policies and the features, as the user gave them."""
        return self.behaviour, self.target, self.features

    @cached_property
    def user_functions(self) -> dict[str, Callable[[Any], Any]]:
        """These are the policies and features that the user wrote as functions, by their keys."""
        found = {"behaviour": self.behaviour, "target": self.target}
        if not isinstance(self.features, Tiles | Radial):
            found["features"] = self.features
        if isinstance(self.features, ActiveFeatures):
            found["features"] = self.features.function
        return {key: function for key, function in found.items() if callable(function)}

    def _call(self, name: str, observation: Any) -> Array:
        return own_array(self.user_functions[name](copied(observation)))

    def _ask(self, name: str, observation: Any) -> Array:
        given = self._call(name, observation)
        if name not in self._samples:
            self._samples[name] = Sample(self.sample_size)
        self._samples[name].add(Answer(name, observation, given))
        return given

    def take_answers(self) -> list[Answer]:
        """Returns a sample of the answers since the last call."""
        samples, self._samples = self._samples.values(), {}
        return [answer for sample in samples for answer in (*sample.spread, *sample.last)]

    def first_changed(self, answers: list[Answer]) -> Answer | None:
        """Asks again in the opposite order, and returns an answer that no longer holds."""
        for answer in reversed(answers):
            if not np.array_equal(self._call(answer.name, answer.observation), answer.given):
                return answer
        return None

    def check_answers(self, answers: list[Answer]) -> None:
        """Refuses a function that now answers otherwise, or draws numbers to answer again."""
        generators = generators_in(self.given)
        before = list(map(position, generators))
        if changed := self.first_changed(answers):
            seen = quoted(changed.observation)
            raise InputError(f"`{changed.name}` gives two answers for {seen}. {ONE_ANSWER}")
        if before != list(map(position, generators)):
            raise InputError(f"a policy or the features draw numbers of their own. {ONE_ANSWER}")

    def chances(self, name: str, observation: Any) -> list[float]:
        """Returns the probability of each action under the behaviour or the target."""
        if not callable(policy := getattr(self, name)):
            return policy
        given = self._ask(name, observation)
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
                f"`{name}` gives {quoted(given)} for {quoted(observation)}. Return an action, or "
                f"{len(self.actions)} probabilities that sum to 1."
            )
        return chances

    def encoded(self, observations: list[Any]) -> Array:
        """Returns a row of features, or of the active ones' indices, for each observation."""
        features = self.features
        if isinstance(features, Tiles | Radial):
            rows = np.reshape(observations, (len(observations), -1)).astype(float)
            return features(_finite(rows))
        vectors = [self._ask("features", each).ravel() for each in observations]
        if isinstance(features, ActiveFeatures):
            return self._listed([vector.tolist() for vector in vectors], features.size)
        if len(set(map(len, vectors))) > 1:
            raise InputError("`features` gives vectors of several lengths. Give as many each time.")
        return _finite(np.array(vectors, float))

    def _listed(self, lists: list[list[Any]], size: int) -> Array:
        for each in lists:
            is_index = (type(index) is int and 0 <= index < size for index in each)
            if len(each) > MAX_ACTIVE or not all(is_index):
                raise InputError(
                    f"`active` gives {quoted(each)}. Return up to {MAX_ACTIVE} integers from 0 to "
                    f"{size - 1:,}, or raise `count`."
                )
        lengths = np.array([len(each) for each in lists])
        values = np.array([index for each in lists for index in each], int)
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
