"""What an update rule is given, and how it declares its state."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, overload

from offpolicy.common.errors import InputError, suggest

# A NumPy number or array, or the symbol that stands for one while the rule is compiled.
Value = Any
Rule = Callable[..., None]


@dataclass(frozen=True, slots=True)
class Transition:
    """One step of experience, from a state with features `x` to one with `x_next`."""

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


class State:
    """What a rule keeps between steps: the weights `w`, and whatever it declares."""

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
    """An update rule with its declared state. Calling it calls the rule."""

    rule: Rule
    ranks: dict[str, int]  # Of each state variable: 0 scalar, 1 vector, 2 matrix.

    def __call__(self, s: State, t: Transition, *values: Value, **named: Value) -> None:
        self.rule(s, t, *values, **named)

    @property
    def name(self) -> str:
        return getattr(self.rule, "__name__", "rule")

    @property
    def parameters(self) -> dict[str, Any]:
        """The rule's arguments after the state and the transition, with any defaults."""
        arguments = list(inspect.signature(self.rule).parameters.values())[2:]
        return {a.name: None if a.default is a.empty else a.default for a in arguments}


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
    parameters. Declared state starts at 0.

    >>> @algorithm(vectors="z")
    ... def td(s, t, alpha, lambda_=0.9):
    ...     s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    ...     s.w += alpha * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * s.z
    >>> td.parameters
    {'alpha': None, 'lambda_': 0.9}
    """
    ranks = {"w": 1}
    for rank, names in enumerate((scalars, vectors, matrices)):
        for name in names.replace(",", " ").split() if isinstance(names, str) else names:
            if ranks.setdefault(name, rank) != rank:
                raise InputError(f"'{name}' is declared with two shapes. Rename one of them.")
    if rule is None:
        return lambda function: Algorithm(function, ranks)
    if not callable(rule):
        raise InputError("Name the state by keyword, as in @offpolicy.algorithm(vectors='z').")
    return Algorithm(rule, ranks)
