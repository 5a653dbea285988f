"""Calls a rule on symbols to get its program, and says which line is at fault if that fails."""

import traceback
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

import numpy as np

from offpolicy.algorithms.contract import Algorithm, State, Transition
from offpolicy.common.errors import InputError
from offpolicy.tracer.graph import Node, Program, apply, const
from offpolicy.tracer.symbols import Symbol, Untraceable, as_node

_LIBRARIES = (Path(__file__).parents[1], Path(np.__file__).parent)
_SHAPES = ("scalar", "vector", "matrix")


def trace(algorithm: Algorithm) -> Program:
    try:
        program = _trace(algorithm)
        if program.digest != _trace(algorithm).digest:
            raise Untraceable(
                "the rule differs from call to call. It cannot use random numbers or keep "
                "anything outside its state: declare a scalar, or use t.step."
            )
    except Exception as fault:
        raise InputError(explain(fault, defined_at(algorithm))) from None
    return program


def _trace(algorithm: Algorithm) -> Program:
    state = State(
        **{name: Symbol(Node("state", (), rank, name)) for name, rank in algorithm.ranks.items()}
    )
    ranks = {field.name: int(field.name in ("x", "x_next")) for field in fields(Transition)}
    step = Transition(**{name: Symbol(Node("step", (), r, name)) for name, r in ranks.items()})
    parameters = {name: Symbol(Node("parameter", (), 0, name)) for name in algorithm.parameters}
    rule: Callable[..., object] = algorithm.rule
    if rule(state, step, **parameters) is not None:
        raise Untraceable("the rule returns a value. Assign to the state instead: s.w = ….")
    updates = {}
    for name, rank in algorithm.ranks.items():
        node = as_node(getattr(state, name))
        if node.rank > rank:
            raise Untraceable(
                f"s.{name} is declared a {_SHAPES[rank]}, but is given a {_SHAPES[node.rank]}. "
                "Change the declaration, or look for a * that should be @."
            )
        updates[name] = node if node.rank == rank else apply("mul", node, const(1, rank))
    if updates["w"] == Node("state", (), 1, "w"):
        raise Untraceable("the rule never changes the weights. Assign to s.w.")
    return Program(updates, tuple(parameters))


def defined_at(algorithm: Algorithm) -> str:
    code = getattr(algorithm.rule, "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else algorithm.name


def explain(fault: BaseException, fallback: str) -> str:
    """A message that points at the last line of the user's own code in the traceback."""
    own = [
        frame
        for frame in traceback.extract_tb(fault.__traceback__)
        if not frame.filename.startswith("<frozen")
        and not any(Path(frame.filename).is_relative_to(library) for library in _LIBRARIES)
    ]
    plain = isinstance(fault, Untraceable | AttributeError | InputError)
    problem = str(fault) if plain else f"{type(fault).__name__}: {fault}"
    if not own:
        return f"{fallback}: {problem}"
    quote = f"\n    {own[-1].line}" if own[-1].line else ""
    return f"{own[-1].filename}, line {own[-1].lineno}: {problem}{quote}"
