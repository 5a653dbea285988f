"""Pickles and copies a user's objects whole, with what their own pickling would leave out."""

import inspect
import io
import marshal
import pickle
from contextlib import suppress
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from offpolicy.algorithms.blame import is_library

_CACHED_FUNCTION = type(lru_cache(len))
_PICKLING_METHODS = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")


class WholePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Lays an object's attributes over what its own pickling makes, such as EzPickle's."""

    def __init__(self, file: Any, parent: "WholePickler | None" = None) -> None:
        super().__init__(file)
        # By id, each object that has its own pickling, with those attributes that can be pickled.
        self.laid_over: dict[int, tuple[Any, dict[str, Any]]] = parent.laid_over if parent else {}
        self.left_out: list[str] = parent.left_out if parent else []  # The other attributes' names.

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # With its file's name, which messages need.
            return marshal.loads, (marshal.dumps(value),)
        if _is_users_cached_function(value):  # Its name would lead all copies to one cache.
            return _cached, (value.__wrapped__, value.cache_parameters())
        if _has_own_pickling(value):
            return self._with_attributes(value)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            # Given its tracking id, loading would overwrite the user's class and not copy it.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced

    def _with_attributes(self, value: Any) -> Any:
        reduced = value.__reduce_ex__(self.proto)
        if isinstance(reduced, str) or len(reduced) > 5:
            return reduced
        if id(value) not in self.laid_over:
            self.laid_over[id(value)] = value, {}  # An attribute may lead back here.
            self.laid_over[id(value)] = value, self._picklable_attributes(value)
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        return make, arguments, (state, self.laid_over[id(value)][1]), items, pairs, _restore

    def _picklable_attributes(self, value: Any) -> dict[str, Any]:
        attributes = {}
        for name, attribute in _as_attributes(object.__getstate__(value)).items():
            try:
                WholePickler(io.BytesIO(), self).dump(attribute)
                attributes[name] = attribute
            except Exception:  # Such as a lock or a handle, which the object makes anew.
                self.left_out.append(name)
        return attributes


def _is_users_code(function: Any) -> bool:
    return isinstance(function, FunctionType) and not is_library(function.__code__.co_filename)


def _is_users_cached_function(value: Any) -> bool:
    return isinstance(value, _CACHED_FUNCTION) and _is_users_code(inspect.unwrap(value))


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _has_own_pickling(value: Any) -> bool:
    """Libraries are trusted to pickle their objects, except for environments."""
    kind = type(value)
    methods = [getattr(kind, name) for name in _PICKLING_METHODS if hasattr(kind, name)]
    written = [method for method in methods if isinstance(method, FunctionType)]
    if not written or isinstance(value, type):
        return False
    is_environment = hasattr(kind, "unwrapped") or "EzPickle" in written[0].__qualname__
    return is_environment or any(map(_is_users_code, written))


def _as_attributes(state: Any) -> dict[str, Any]:
    """Reads Python's default state, which is None, a dict, or a dict and the slots."""
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    return (in_dict or {}) | (in_slots or {})


def _restore(made: Any, saved: tuple[Any, dict[str, Any]]) -> None:
    state, attributes = saved
    if state is not None and hasattr(made, "__setstate__"):
        made.__setstate__(state)
    else:
        attributes = _as_attributes(state) | attributes
    for name, attribute in attributes.items():
        with suppress(AttributeError):  # A property of that name has no setter.
            object.__setattr__(made, name, attribute)


def whole_copy(value: Any) -> tuple[Any, list[str]]:
    """Returns a deep copy that shares only code, and the attributes that had to be made anew."""
    code: list[Any] = []

    class Pickler(WholePickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, type | FunctionType | ModuleType | _CACHED_FUNCTION):
                return None
            code.append(part)
            return len(code) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return code[place]

    pickler = Pickler(buffer := io.BytesIO())
    pickler.dump(value)
    return Unpickler(io.BytesIO(buffer.getvalue())).load(), pickler.left_out
