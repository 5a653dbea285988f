"""A user's own measure: a NumPy function of the weights and the task."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.rows import for_each_row
from offpolicy.measures.forms import LARGEST_ERROR
from offpolicy.tasks.mdp.model import Model


class MeasuredTask:
    """What the function is given of one target, in one run. Its arrays are by state."""

    def __init__(self, model: Model, target: int, features: Floats) -> None:
        self._model, self._target = model, model.targets[target]
        self.features = _read_only(features)
        self.values = _read_only(model.values[target])
        self.mu = _read_only(model.weighting(self._target))

    @cached_property
    def _bellman(self) -> list[Floats]:
        return list(map(_read_only, self._model.bellman(self._target)))

    @property
    def P(self) -> Floats:
        return self._bellman[0]

    @property
    def r(self) -> Floats:
        return self._bellman[1]

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the task has no '{name}'. It has features, values, mu, P and r.")


def _read_only(array: Floats) -> Floats:
    own = array.copy()  # The flag can be set back, and some of SciPy ignores it.
    own.flags.writeable = False
    return own


@dataclass(frozen=True, eq=False)
class CustomMeasure:
    digest: str  # Of all the code and values that it can reach.
    pickled: bytes  # An `Algorithm`, whose rule is the function.
    is_quick: bool  # It can be called for many weights at once.
    # If it is from a file: `file.py:function`, and the files that it takes to run.
    reference: str | None
    sources: dict[str, bytes]

    @cached_property
    def function(self) -> Callable[[Floats, MeasuredTask], Any]:
        return pickle.loads(self.pickled).rule

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    def errors(self, task: MeasuredTask, weights: Floats) -> Floats:
        """For rows of weights. It is inf where either is not finite."""
        function, errors = self.function, np.full(len(weights), np.inf)
        finite = np.isfinite(weights).all(axis=1)
        with np.errstate(all="ignore"):
            errors[finite] = for_each_row(lambda w: function(w, task), weights[finite])
        if (errors < 0).any():
            raise ValueError("the measure is below 0. Make it an error, whose best is 0.")
        return np.where(errors <= LARGEST_ERROR, errors, np.inf)
