"""Holds what a user's measure is shown: the `task`, and the rule's state `s`."""

from functools import cached_property
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.measures.sampled import Matrix, as_matrix
from offpolicy.tasks.mdp.model import Model
from offpolicy.tasks.streams.steps import are_indices, dense
from offpolicy.tasks.streams.stream import Evaluation

# Past so many numbers, features that a stream lists are shown as a sparse array.
_MOST_DENSE_NUMBERS = 5_000_000


class MeasuredTask:
    """Shows a user's measure one target of a finite task, in one run. Its arrays are by item."""

    def __init__(self, model: Model, target: int, features: Floats) -> None:
        self._model, self._target = model, model.targets[target]
        self.features = _read_only(features[: model.item_count])
        self.values = _read_only(model.values[target])
        self.mu = _read_only(model.weighting(self._target))

    @cached_property
    def _bellman(self) -> list[Floats]:
        return list(map(_read_only, self._model.bellman(self._target)))

    @property
    def P(self) -> Floats:
        """Returns the target's discounted transition matrix."""
        return self._bellman[0]

    @property
    def r(self) -> Floats:
        """Returns the expected reward of a step under the target."""
        return self._bellman[1]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the task has no '{name}'. It has features, values, mu, P and r.")


class MeasuredStream:
    """Shows the evaluation states of one run of a stream with `size` features."""

    def __init__(self, states: Evaluation, size: int) -> None:
        self.features: Matrix
        if are_indices(states.features) and len(states.values) * size > _MOST_DENSE_NUMBERS:
            self.features = as_matrix(states.features, np.arange(size))
            self.features.data.flags.writeable = False
        else:
            self.features = _read_only(dense(states.features, size))
        self.values = _read_only(states.values)
        self.mu = _read_only(states.shares)

    def __getattr__(self, name: str) -> Any:
        problem = f"the task has no '{name}'"
        if name in ("P", "r"):
            problem = f"task.{name} needs a model, which a stream lacks"
        raise AttributeError(
            f"{problem}. Use the features, values and mu of its evaluation states."
        )


class MeasuredState:
    """Shows a user's measure copies of a rule's variables, as `s.name`."""

    def __init__(self, variables: dict[str, Any]) -> None:
        self.__dict__.update(variables)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the rule keeps no s.{name}. {cure_for_missing(name)}")


def cure_for_missing(name: str) -> str:
    """Says what to do about a rule that lacks a variable which a measure reads."""
    return f"Use a rule that declares `{name}`, or run this one in a study without the measure."


def _read_only(array: Floats) -> Floats:
    copy = array.copy()  # The flag can be set back, and some of SciPy ignores it.
    copy.flags.writeable = False
    return copy
