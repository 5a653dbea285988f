"""Pickles and copies a user's objects whole, with what their custom pickling would leave out.

Pickles in result folders name this file's functions, such as `_restore`. Keep their names.
"""

import inspect
import io
import marshal
import pickle
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from offpolicy.common.libraries import is_library
from offpolicy.usercode.object_state import cell_contents
from offpolicy.usercode.views import Views

_CACHED_FUNCTION = type(lru_cache(len))
_PICKLING_METHODS = ("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")


class WholePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Keeps what `pickle` loses: shared memory, shared closures, and dropped attributes.

    A class with custom pickling, such as Gymnasium's EzPickle, may drop attributes.
    """

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        # By id, each object that has custom pickling, with those attributes that can be pickled.
        self.added_attributes: dict[int, tuple[Any, dict[str, Any]]] = {}
        self.left_out: list[str] = []  # The names of the attributes that cannot.
        self.views = Views()
        self._links_views = False

    def dump_whole(self, value: Any) -> None:
        """Pickles a value, after a trial that finds which of its arrays share memory."""
        trial = self._trial_pickler()
        trial.views = self.views
        trial.dump(value)
        self._links_views = True
        self.dump(value)

    def reducer_override(self, value: Any) -> Any:
        """Returns how to pickle a value, or NotImplemented to leave that to `pickle`."""
        if type(value) in (np.ndarray, np.matrix, np.recarray):
            if self._links_views:
                return self.views.reduced(value)
            self.views.note(value)
        if type(value) is defaultdict:  # Its factory may be its own `__len__`.
            factory = {"default_factory": value.default_factory}
            return defaultdict, (), (None, factory), None, iter(value.items())
        if isinstance(value, CodeType):  # With its file's name, which messages need.
            return marshal.loads, (marshal.dumps(value),)
        if _is_users_cached_function(value):  # Its name would lead all copies to one cache.
            return _cached, (value.__wrapped__, value.cache_parameters())
        if _has_custom_pickling(value):
            return self._with_attributes(value)
        if isinstance(value, CellType):
            return _empty_cell, (), cell_contents(value), None, None, _fill
        reduced = super().reducer_override(value)
        if _is_users_closure(value) and reduced is not NotImplemented:
            # Closures that share a variable must go on sharing it, so its cell is pickled itself.
            make, (*arguments, _), (attributes, slots), *rest = reduced
            state = attributes, slots | {"__closure__": None}
            return make, (*arguments, value.__closure__), state, *rest
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            # Given its tracking id, loading would overwrite the user's class and not copy it.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced

    def _with_attributes(self, value: Any) -> Any:
        """Returns how to pickle an object in its custom way, with its attributes added."""
        reduced = value.__reduce_ex__(self.proto)
        if isinstance(reduced, str) or len(reduced) > 5:
            return reduced
        if id(value) not in self.added_attributes:
            self.added_attributes[id(value)] = value, {}  # An attribute may lead back here.
            self.added_attributes[id(value)] = value, self._picklable_attributes(value)
        _, attributes = self.added_attributes[id(value)]
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        return make, arguments, (state, attributes), items, pairs, _restore

    def _new_pickler(self) -> "WholePickler":
        return type(self)(io.BytesIO())

    def _trial_pickler(self) -> "WholePickler":
        """Returns a pickler whose output is thrown away, and whose findings this one shares."""
        trial = self._new_pickler()
        trial.added_attributes, trial.left_out = self.added_attributes, self.left_out
        return trial

    def _picklable_attributes(self, value: Any) -> dict[str, Any]:
        """Returns an object's attributes that can be pickled, and notes the others' names."""
        attributes = {}
        for name, attribute in _as_attributes(object.__getstate__(value)).items():
            try:
                self._trial_pickler().dump(attribute)
                attributes[name] = attribute
            except Exception:  # Such as a lock or a handle, which the object makes anew.
                self.left_out.append(name)
        return attributes


def _is_users_code(function: Any) -> bool:
    return isinstance(function, FunctionType) and not is_library(function.__code__.co_filename)


def _is_users_closure(value: Any) -> bool:
    return _is_users_code(value) and value.__code__.co_freevars not in ((), ("__class__",))


def _empty_cell() -> CellType:
    return CellType()


def _fill(cell: CellType, contents: list[Any]) -> None:
    if contents:
        cell.cell_contents = contents[0]


def _is_users_cached_function(value: Any) -> bool:
    return isinstance(value, _CACHED_FUNCTION) and _is_users_code(inspect.unwrap(value))


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _has_custom_pickling(value: Any) -> bool:
    """Tells whether a user's class, or any environment's, says itself how it is pickled."""
    kind = type(value)
    methods = [getattr(kind, name) for name in _PICKLING_METHODS if hasattr(kind, name)]
    written = [method for method in methods if isinstance(method, FunctionType)]
    if not written or isinstance(value, type):
        return False
    is_environment = hasattr(kind, "unwrapped") or "EzPickle" in written[0].__qualname__
    return is_environment or any(map(_is_users_code, written))


def _as_attributes(state: Any) -> dict[str, Any]:
    """Returns the attributes in Python's default state: None, a dict, or a dict and the slots."""
    in_dict, in_slots = state if isinstance(state, tuple) else (state, None)
    return (in_dict or {}) | (in_slots or {})


def _restore(made: Any, saved: tuple[Any, dict[str, Any]]) -> None:
    """Gives an unpickled object its custom state, and then the attributes that it had."""
    state, attributes = saved
    if state is not None and hasattr(made, "__setstate__"):
        made.__setstate__(state)
    else:
        attributes = _as_attributes(state) | attributes
    for name, attribute in attributes.items():
        with suppress(AttributeError):  # A property of that name has no setter.
            object.__setattr__(made, name, attribute)


class _CopyingPickler(WholePickler):
    """Pickles for this process alone, so that classes, modules and plain functions can stay."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.kept: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        """Keeps code out of the pickle, and returns its place in `kept`. Data gives None."""
        is_code = isinstance(value, type | FunctionType | ModuleType | _CACHED_FUNCTION | _Kept)
        if not is_code or _is_users_closure(value):
            return None
        self.kept.append(value.function if isinstance(value, _Kept) else value)
        return len(self.kept) - 1

    def reducer_override(self, value: Any) -> Any:
        """Copies the variables of a user's closure, and keeps its code."""
        if _is_users_closure(value):  # It may hold the very object that is copied.
            return _with_cells, (_Kept(value), value.__closure__)
        return super().reducer_override(value)


@dataclass(frozen=True)
class _Kept:
    """Marks a closure that is not to be copied."""

    function: FunctionType


def _with_cells(function: FunctionType, cells: tuple[CellType, ...]) -> Any:
    """Returns a function like the one given, whose closure is `cells`."""
    made = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    made.__kwdefaults__, made.__module__ = function.__kwdefaults__, function.__module__
    vars(made).update(vars(function))
    return made


def whole_copy(value: Any) -> tuple[Any, list[str]]:
    """Returns a deep copy that shares only code, and the attributes that had to be made anew."""
    pickler = _CopyingPickler(buffer := io.BytesIO())
    pickler.dump_whole(value)

    class Unpickler(pickle.Unpickler):
        """Puts back the code that was kept out of the pickle."""

        def persistent_load(self, place: int) -> Any:
            return pickler.kept[place]

    return Unpickler(io.BytesIO(buffer.getvalue())).load(), pickler.left_out
