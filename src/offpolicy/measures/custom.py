"""Computes a user's measures, which are NumPy functions of the weights, the task and maybe `s`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.common.blame import explain, place_of
from offpolicy.common.errors import InputError
from offpolicy.common.rows import all_at_once, for_each_row
from offpolicy.measures.forms import LARGEST_ERROR
from offpolicy.measures.measured import MeasuredState, MeasuredStream, MeasuredTask
from offpolicy.usercode.packed import PackedCode

_Task = MeasuredTask | MeasuredStream
Ranks = dict[str, int]  # By variable of a rule: 0 for a scalar, 1 a vector and 2 a matrix.
_TRIED_WEIGHTS, _MOST_TRIED_NUMBERS = 8, 10**7
# Made-up values may cause these in a sound measure, as when it picks the states worth over 50.
_OF_VALUES = (ValueError, IndexError, ArithmeticError)


@dataclass(frozen=True, eq=False)
class CustomMeasure:
    """Holds a user's measure in a form that can be sent to a job."""

    code: PackedCode[Callable[..., Any]]
    reference: str | None  # These two are those of its `UserFunction`.
    sources: dict[str, bytes]
    takes_state: bool = False
    reads: frozenset[str] | None = frozenset()  # Of `s`. It is None if the code does not tell.

    @property
    def digest(self) -> str:
        """Changes with any code or value that the measure depends on."""
        return self.code.digest

    @cached_property
    def function(self) -> Callable[..., Any]:
        """Returns this process's copy of the user's function."""
        return self.code.copy()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "function"}

    def may_read(self, variable: str) -> bool:
        return variable == "w" or self.reads is None or variable in self.reads

    def _of_rows(self, task: _Task, variables: Columns) -> tuple[Any, ...]:
        """Returns the measure as a function of one row of each of some arrays, and the arrays."""
        names = ["w", *(name for name in variables if name != "w" and self.may_read(name))]

        def measure(*row: Any) -> Any:
            if not self.takes_state:
                return self.function(row[0], task)
            return self.function(row[0], task, MeasuredState(dict(zip(names, row, strict=True))))

        return measure, *(variables[name] for name in names)

    def errors(self, task: _Task, variables: Columns) -> Floats:
        """Returns the measure for each row of the variables, or inf where w has diverged."""
        errors = np.full(len(variables["w"]), np.inf)
        finite = np.isfinite(variables["w"]).all(axis=1)
        measure, *arrays = self._of_rows(task, variables)
        with np.errstate(all="ignore"):
            rows = (array[finite] for array in arrays)
            errors[finite] = for_each_row(measure, *rows, widest=len(task.values))
        if (errors < 0).any():
            raise ValueError("the measure is below 0. Make it an error, whose best is 0.")
        return np.where(errors <= LARGEST_ERROR, errors, np.inf)

    def try_on(self, task: _Task, variables: Columns) -> bool:
        """Returns whether one call takes many rows, or raises an error if the measure is faulty."""
        measure, *arrays = self._of_rows(task, variables)
        with np.errstate(all="ignore"):
            first = measure(*(array[0].copy() for array in arrays))
            if first is None or np.ndim(first):
                raise TypeError(
                    "the measure does not give one number. Write it as f(w, task) -> float."
                )
            if not np.isfinite(self.errors(task, variables)[0]):
                raise ValueError("the measure is not finite for the first weights. Look for 0 / 0.")
            return all_at_once(measure, *arrays) is not None


@dataclass(frozen=True, eq=False)
class CustomErrors:
    """Takes a user's measures for one rule, on one target of one run of any source."""

    measures: dict[str, CustomMeasure]
    ranks: Ranks  # Of the variables that they read, with w first.
    start: Floats  # The run's first weights.
    make_task: Callable[[], _Task]
    has_made_up_values: bool = False  # They stand in for those of a rollout that is yet to come.

    @property
    def numbers(self) -> int:
        """Returns how many numbers the measures read at one evaluation."""
        return sum(len(self.start) ** rank for rank in self.ranks.values())

    def errors(self, variables: Columns) -> Floats:
        """Returns measure × row, given rows of each variable in `ranks`."""
        task, errors = self.make_task(), np.zeros((len(self.measures), len(variables["w"])))
        for row, measure in enumerate(self.measures.values()):
            try:
                errors[row] = measure.errors(task, variables)
            except _OF_VALUES:
                if not self.has_made_up_values:
                    raise
        return errors

    def initial_errors(self) -> Floats:
        """Returns each measure of the first weights, with all other state at 0."""
        return np.asarray(self.errors(self._with_zeros(self.start[np.newaxis]))[:, 0])

    def tried(self, label: str = "") -> list[bool]:
        """Tries each measure on the first weights and a few others, and says if it is quick.

        A fault becomes an InputError, which names the `label` if the measure takes its state.
        """
        others = np.clip(_MOST_TRIED_NUMBERS // self.numbers, 1, _TRIED_WEIGHTS - 1)
        noise = np.random.default_rng(0).normal(size=(others, len(self.start)))
        variables = self._with_zeros(np.vstack([self.start, self.start + noise]))
        task, are_quick = self.make_task(), []
        for name, measure in self.measures.items():
            try:
                are_quick.append(measure.try_on(task, variables))
            except Exception as fault:
                if not (self.has_made_up_values and isinstance(fault, _OF_VALUES)):
                    whose = f"{name}, on {label}: " if label and measure.takes_state else ""
                    raise InputError(whose + explain(fault, place_of(measure.function))) from None
                are_quick.append(False)
        return are_quick

    def _with_zeros(self, weights: Floats) -> Columns:
        rows, size = weights.shape
        zeros = {name: np.zeros((rows, *[size] * rank)) for name, rank in self.ranks.items()}
        return zeros | {"w": weights}
