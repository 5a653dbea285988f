"""Defines what an update rule is given, and how it declares its state."""

import inspect
import pickle
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from offpolicy.algorithms.parameters import RANGES
from offpolicy.common.blame import explain, place_of
from offpolicy.common.errors import InputError, suggest

# A NumPy number or array, or the symbol that stands for one while the rule is compiled.
Value = Any
Rule = Callable[..., Any]
Size = int | tuple[int, ...] | None
_SHAPES = ("scalar", "vector", "matrix")
_BY_HAND = "a Transition that is made by hand has no run to look back on or to draw from."


@dataclass(frozen=True, slots=True)
class Transition:
    """Holds one step of experience, from a state with features `x` to one with `x_next`."""

    # `tracer/fields.py` says where each number comes from.
    x: Value
    x_next: Value
    r: Value
    gamma: Value  # The previous step's discount: 0 on an episode's first step.
    gamma_next: Value  # This step's discount: 0 if it ends the episode.
    rho: Value  # pi / b
    pi: Value
    b: Value
    rho_prev: Value
    pi_prev: Value
    b_prev: Value
    step: Value  # How many updates came before this one.
    psi_0: Value  # ABTD's two constants of the task.
    psi_max: Value
    state: Value = None  # These two are numbers from 0, on a finite task.
    action: Value = None
    steps: Value = None  # The length of the run.

    def past(self, k: Value) -> "Transition":
        """Returns the transition k updates ago, with k rounded down.

        Before the run's start x = x′ = 0, r = γ = γ′ = 0 and ρ = π = b = 1.
        """
        # A symbol's value is not known, and to compare it would ask for it.
        if issubclass(type(k), int | float | np.number):
            if k < 0:
                raise ValueError(f"t.past({k:g}) is in the future. Count back with k ≥ 0.")
            if k < 1:
                return self
        return self._earlier(k)

    def random(self, size: Size = None) -> Value:
        """Returns uniform draws on [0, 1). Seed, run, target, step and order of calls fix them."""
        raise InputError(_BY_HAND)

    def normal(self, size: Size = None) -> Value:
        """Returns standard normal draws, by the method of Box and Muller."""
        radius = np.sqrt(-2 * np.log(1 - self.random(size)))
        return radius * np.cos(2 * np.pi * self.random(size))

    def again(self) -> "Transition":
        """Returns another transition from the same state, drawn afresh under the behaviour.

        With action values it has the same action too, so `x` is the same in either case.
        """
        other, reward_noise = self._redrawn(self.random())
        return replace(other, r=other.r + reward_noise * self.normal())

    def _earlier(self, k: Value) -> "Transition":
        raise InputError(_BY_HAND)

    def _redrawn(self, draw: Value) -> tuple["Transition", Value]:
        """Returns the transition that a uniform draw picks, and its reward's standard deviation."""
        raise InputError(_BY_HAND)


class State:
    """Holds what a rule keeps between steps: the weights `w`, and whatever it declares."""

    def __init__(self, **variables: Value) -> None:
        self.__dict__.update(variables)

    def __getattr__(self, name: str) -> Value:
        raise AttributeError(
            f"the state has no '{name}'. Declare it, as in @offpolicy.algorithm(vectors='{name}') "
            f"or scalars='{name}'. {suggest(name, self.__dict__)}"
        )

    def __setattr__(self, name: str, value: Value) -> None:
        getattr(self, name)
        self.__dict__[name] = value


@dataclass(frozen=True, eq=False)
class Algorithm:
    """Holds an update rule with its declared state. Calling it calls the rule."""

    rule: Any  # A function, or a class whose objects are called as one.
    ranks: dict[str, int]  # Of each state variable: 0 scalar, 1 vector, 2 matrix.

    def __call__(self, s: State, t: Transition, *values: Value, **named: Value) -> None:
        if self.is_class:
            raise InputError(f"{self.name} is a class, and cannot be called by another rule.")
        self.rule(s, t, *values, **named)

    @property
    def is_class(self) -> bool:
        return inspect.isclass(self.rule)

    def start(self) -> Rule:
        """Returns what to call at each step of one instance, run and target."""
        return self.rule() if self.is_class else self.rule

    @property
    def name(self) -> str:
        return getattr(self.rule, "__name__", "rule")

    @property
    def arguments(self) -> list[inspect.Parameter]:
        """Returns the rule's arguments after the state and the transition."""
        if self.is_class:
            return arguments_of(self.rule.__call__)[3:]
        return arguments_of(self.rule)[2:]

    @property
    def parameters(self) -> dict[str, Any]:
        """Returns each parameter's default by its name, or None if it has no default."""
        return {a.name: None if a.default is a.empty else a.default for a in self.arguments}

    @property
    def required(self) -> list[str]:
        """Returns the parameters that an experiment must give values for."""
        return [
            a.name
            for a in self.arguments
            if a.default is a.empty or (a.default is None and a.name in RANGES)
        ]

    @property
    def optional(self) -> dict[str, Any]:
        """Returns the defaults that are None, tuples or functions. They stay unless swept."""
        return {
            a.name: a.default
            for a in self.arguments
            if a.default is not a.empty and a.name not in RANGES
            if a.default is None or isinstance(a.default, tuple) or callable(a.default)
        }

    @property
    def place(self) -> str:
        """Returns the rule's file and line as text, for a message."""
        return place_of(self.rule)

    def failure(self, fault: BaseException) -> InputError:
        """Returns an InputError that explains an error of the rule, with its line."""
        has_line = isinstance(fault, InputError) and str(fault).startswith(self.place)
        return InputError(str(fault) if has_line else explain(fault, self.place))

    def check_returned(self, returned: object) -> None:
        """Raises an InputError if the rule returned a value."""
        if returned is not None:
            raise InputError(
                f"{self.place}: the rule returns a value. Assign to the state instead: s.w = …."
            )

    def check_rank(self, name: str, rank: int) -> None:
        """Raises an InputError if a variable is given more axes than it is declared with."""
        if rank > self.ranks[name]:
            raise InputError(
                f"{self.place}: s.{name} is declared a {_SHAPES[self.ranks[name]]}, but is given "
                f"a {_SHAPES[min(rank, 2)]}. Change the declaration, or look for a * that should "
                "be @."
            )

    @contextmanager
    def without_global_draws(self) -> Iterator[None]:
        """Refuses the rule if a global generator moves meanwhile, as through `scipy.stats`."""

        def positions() -> object:
            return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002

        before = positions()
        yield
        if positions() != before:
            raise InputError(
                f"{self.place}: the rule draws from np.random or random, so its results could not "
                "be repeated. Use t.random() or t.normal()."
            )


def arguments_of(function: Rule) -> list[inspect.Parameter]:
    """Returns a function's arguments, even if its annotations name what does not exist."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        signature = inspect.signature(function, annotation_format=Format.STRING)
    else:
        signature = inspect.signature(function)
    return list(signature.parameters.values())


Names = str | Sequence[str]


@overload
def algorithm(rule: Rule, /) -> Algorithm: ...
@overload
def algorithm(
    *, vectors: Names = (), scalars: Names = (), matrices: Names = ()
) -> Callable[[Rule], Algorithm]: ...
def algorithm(
    rule: Rule | None = None, /, *, vectors: Names = (), scalars: Names = (), matrices: Names = ()
) -> Algorithm | Callable[[Rule], Algorithm]:
    """Declares `rule(s, t, alpha, ...)` an algorithm, with the state it keeps beside `s.w`.

    The rule assigns to the `State` `s`, given the `Transition` `t`. Its further arguments are its
    parameters. Declared state starts at 0. A class is made anew for each instance, run and target,
    and its object is called as the rule.

    >>> @algorithm(vectors="z")
    ... def td(s, t, alpha, lambda_=0.9):
    ...     s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    ...     s.w += alpha * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * s.z
    >>> td.parameters
    {'alpha': None, 'lambda_': 0.9}
    """
    ranks = {"w": 1}
    for rank, names in enumerate((scalars, vectors, matrices)):
        listed = names.replace(",", " ").split() if isinstance(names, str) else names
        for name in listed:
            if ranks.setdefault(name, rank) != rank:
                raise InputError(f"'{name}' is declared with two shapes. Rename one of them.")
    if rule is None:
        return lambda function: Algorithm(function, ranks)
    if not callable(rule):
        raise InputError("Name the state by keyword, as in @offpolicy.algorithm(vectors='z').")
    return Algorithm(rule, ranks)
