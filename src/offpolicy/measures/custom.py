"""Computes a user's measure, which is a NumPy function of the weights and the task."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.rows import for_each_row
from offpolicy.measures.forms import LARGEST_ERROR
from offpolicy.tasks.mdp.model import Model
from offpolicy.usercode.packed import PackedCode


class MeasuredTask:
    """Shows a user's measure one target of a task, in one run. Its arrays are by state."""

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


def _read_only(array: Floats) -> Floats:
    copy = array.copy()  # The flag can be set back, and some of SciPy ignores it.
    copy.flags.writeable = False
    return copy


@dataclass(frozen=True, eq=False)
class CustomMeasure:
    """Holds a user's measure in a form that can be sent to a job."""

    code: PackedCode[Callable[[Floats, MeasuredTask], Any]]
    is_quick: bool  # It can be called for many weights at once.
    reference: str | None  # These two are those of its `UserFunction`.
    sources: dict[str, bytes]

    @property
    def digest(self) -> str:
        """Changes with any code or value that the measure depends on."""
        return self.code.digest

    @cached_property
    def function(self) -> Callable[[Floats, MeasuredTask], Any]:
        """Returns this process's copy of the user's function."""
        return self.code.copy()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    def errors(self, task: MeasuredTask, weights: Floats) -> Floats:
        """Returns the measure of each row of weights, or inf if the row has diverged."""
        errors = np.full(len(weights), np.inf)
        finite = np.isfinite(weights).all(axis=1)
        with np.errstate(all="ignore"):
            errors[finite] = for_each_row(lambda w: self.function(w, task), weights[finite])
        if (errors < 0).any():
            raise ValueError("the measure is below 0. Make it an error, whose best is 0.")
        return np.where(errors <= LARGEST_ERROR, errors, np.inf)
