"""Replaces the values that a copy of a user's code holds: in globals, closures and attributes."""

import sys
from collections.abc import Callable
from types import FunctionType, MemberDescriptorType, MethodType
from typing import Any

from offpolicy.usercode.dependencies import Dependencies
from offpolicy.usercode.object_state import cell_contents

Change = Callable[[Any], Any]


def replace_values(copy: Dependencies, other_copy: Dependencies, change: Change) -> None:
    """Puts `change(value)` in the place of each value that a copy reaches.

    What it shares with another copy, such as a library's module, is not its own and is left alone.
    """
    shared = set(map(id, other_copy.objects))
    # By id, each value with its replacement, so that a value under two names stays one.
    replaced: dict[int, tuple[Any, Any]] = {}

    def new(value: Any) -> Any:
        if id(value) not in replaced:
            changed = change(value)
            replaced[id(value)] = value, _with_members(value, new) if changed is value else changed
        return replaced[id(value)][1]

    for holder in copy.objects:
        if id(holder) not in shared:
            _replace_in(holder, new)


def has_copied_globals(function: FunctionType) -> bool:
    """Tells whether a function's globals are its copy's own, and not those of a loaded module."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    return function.__globals__ is not getattr(module, "__dict__", None)


def _with_members(value: Any, new: Change) -> Any:
    """Returns a tuple or a named tuple with its members replaced, and any other value as it is."""
    if not isinstance(value, tuple) or all(new(member) is member for member in value):
        return value
    if type(value) is tuple:
        return tuple(map(new, value))
    return value._make(map(new, value)) if hasattr(value, "_make") else value


def _replace_in(holder: Any, new: Change) -> None:
    """Replaces the values that one object holds directly."""
    if isinstance(holder, FunctionType):
        if has_copied_globals(holder):
            _replace_in(holder.__globals__, new)
        _replace_in(holder.__kwdefaults__, new)
        if holder.__defaults__:
            holder.__defaults__ = tuple(map(new, holder.__defaults__))
        for cell in holder.__closure__ or ():
            for value in cell_contents(cell):
                cell.cell_contents = new(value)
    elif isinstance(holder, dict):
        for key, value in holder.items():
            holder[key] = new(value)
    elif isinstance(holder, list):
        holder[:] = map(new, holder)
    elif isinstance(holder, type):
        for name, value in list(vars(holder).items()):
            if new(value) is not value:
                setattr(holder, name, new(value))
    elif holder is not None and not isinstance(holder, MethodType):
        _replace_in(getattr(holder, "__dict__", None), new)
        for name in _slots_of(type(holder)):
            if hasattr(holder, name):
                object.__setattr__(holder, name, new(getattr(holder, name)))


def _slots_of(kind: type) -> list[str]:
    """Lists the attributes that a class and its bases declare in `__slots__`."""
    classes = [base for base in kind.__mro__ if "__slots__" in vars(base)]
    members = [member for base in classes for member in vars(base).values()]
    return [member.__name__ for member in members if isinstance(member, MemberDescriptorType)]
