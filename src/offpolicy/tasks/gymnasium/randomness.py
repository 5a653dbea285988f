"""Finds the random generators that an environment holds, wherever they are, and seeds them."""

import gc
import hashlib
import pickle
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from offpolicy.common.libraries import is_library

_GENERATORS = (
    *(np.random.Generator, np.random.BitGenerator, np.random.SeedSequence),
    *(np.random.RandomState, random.Random),
)
_GLOBAL = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
_PLAIN = (type(None), str, bytes, Number, np.generic, CodeType)
_APART = 0x6C75636B  # Keeps our seeds apart from those that an environment derives from its own.


def held_by(value: Any) -> Iterator[Any]:
    """Yields each object that a value leads to, once, leaving out what libraries keep globally."""
    seen = {id(generator): generator for generator in _GLOBAL}
    waiting = [value]
    while waiting:
        part = waiting.pop()
        if id(part) not in seen and _can_hold(part):
            seen[id(part)] = part
            yield part
            waiting += _parts(part)


def _can_hold(value: Any) -> bool:
    """Tells whether a value could have other objects in it, as a number or a text cannot."""
    try:
        return not isinstance(value, _PLAIN)
    except Exception:  # A proxy of C code may not even tell its class.
        return False


def _parts(value: Any) -> list[Any]:
    """Returns the objects that a value refers to directly, as far as they may be the user's."""
    if isinstance(value, _GENERATORS):
        return []
    if isinstance(value, np.ndarray):
        return list(value.flat) if value.dtype == object else [value.base]
    if isinstance(value, list) and value and set(map(type, value)) <= {int, float}:
        return []
    if isinstance(value, FunctionType):
        parts = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        if not is_library(value.__code__.co_filename):
            parts += [value.__globals__.get(name) for name in _names_in(value.__code__)]
        return parts
    if isinstance(value, ModuleType):
        is_users = not is_library(getattr(value, "__file__", None) or "<frozen>")
        return [vars(value)] if is_users else []
    if isinstance(value, type):
        return [*value.__bases__, *vars(value).values()] if _is_users_class(value) else []
    if type(value) is dict:  # A module has all of Python under this name.
        return [part for key, part in value.items() if key != "__builtins__"]
    if isinstance(getattr(type(value), "np_random", None), property):
        with suppress(AttributeError):
            value.np_random  # noqa: B018  Environments and spaces make theirs on first use.
    return gc.get_referents(value)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_users_class(kind: type) -> bool:
    """Tells whether a user wrote a method of a class. With no methods, a generator counts."""
    members = vars(kind).values()
    methods = [member for member in members if isinstance(member, FunctionType)]
    if methods:
        return not all(is_library(method.__code__.co_filename) for method in methods)
    return any(isinstance(member, _GENERATORS) for member in members)


def generators_in(value: Any) -> list[Any]:
    """Returns the generators that a value leads to, in an order that its copies share."""
    generators = [part for part in held_by(value) if isinstance(part, _GENERATORS)]
    return [rng for rng in generators if not isinstance(rng, random.SystemRandom)]


def reseed(generators: Iterable[Any], *seeds: int) -> None:
    """Seeds each generator differently, and in place, so that all code that holds it follows."""
    for number, generator in enumerate(generators):
        entropy = [_APART, number, *seeds]
        if isinstance(generator, random.Random):
            generator.seed(str(entropy))
        elif isinstance(generator, np.random.SeedSequence):
            np.random.SeedSequence.__init__(generator, entropy)
        elif isinstance(generator, np.random.RandomState):
            kind = getattr(np.random, generator.get_state(legacy=False)["bit_generator"])
            generator.set_state(np.random.RandomState(kind(entropy)).get_state(legacy=False))
        else:
            bits = getattr(generator, "bit_generator", generator)
            bits.state = _seeded_state(type(bits), entropy)


def _seeded_state(kind: Any, entropy: list[int]) -> dict[str, Any]:
    """Returns a state for a bit generator of the class `kind`, which `entropy` decides."""
    if kind is not np.random.PCG64:
        return kind(entropy).state
    # Each episode seeds several of these, and NumPy's own way would take longer than its steps.
    hashed = hashlib.blake2b(str(entropy).encode(), digest_size=32).digest()
    state = {"state": int.from_bytes(hashed[:16]), "inc": int.from_bytes(hashed[16:]) | 1}
    return {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}


@contextmanager
def drawing_from(generators: list[Any], source: np.random.Generator, *seeds: int) -> Iterator[None]:
    """Lets NumPy's `Generator`s draw from `source` for a while, and seeds the other kinds anew."""
    linked = [rng for rng in generators if isinstance(rng, np.random.Generator)]
    usual_bits = [rng.bit_generator for rng in linked]
    reseed([rng for rng in generators if rng not in linked], *seeds)
    for rng in linked:
        np.random.Generator.__init__(rng, source.bit_generator)
    try:
        yield
    finally:
        for rng, bits in zip(linked, usual_bits, strict=True):
            np.random.Generator.__init__(rng, bits)


def generator_state(generator: Any) -> Any:
    """Returns a value that changes whenever the generator is drawn from."""
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.SeedSequence):
        return repr(generator)
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(getattr(generator, "bit_generator", generator).state)


def global_state() -> Any:
    """Returns a value that changes whenever `np.random` or `random` is drawn from."""
    return [generator_state(generator) for generator in _GLOBAL]


@contextmanager
def with_global_seed() -> Iterator[None]:
    """Seeds `np.random` and `random` for a while, and then puts them back as they were."""
    numpys, pythons = _GLOBAL[0].get_state(legacy=False), random.getstate()
    reseed(_GLOBAL)
    try:
        yield
    finally:
        _GLOBAL[0].set_state(numpys)
        random.setstate(pythons)
