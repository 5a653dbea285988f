"""Packs a user's function with all that it depends on, so that a job needs none of their files."""

import io
import pickle
from types import FunctionType, ModuleType
from typing import Any, ForwardRef

import cloudpickle
import numpy as np

from offpolicy.common.blame import place_of
from offpolicy.common.digests import digest
from offpolicy.common.errors import warn
from offpolicy.usercode.copies import WholePickler
from offpolicy.usercode.dependencies import Dependencies, undeclared
from offpolicy.usercode.packed import Packed, PackedCode
from offpolicy.usercode.purity import require_pure_code
from offpolicy.usercode.uses import first_use
from offpolicy.usercode.variables import UNNAMED, reduced_environ

# No digest would see an edit to what these read.
_FILE_READERS = (open, np.load, np.loadtxt, np.genfromtxt, np.fromfile)
_OPENS_A_FILE = "{0} opens a file while it runs. Do that at the top of the file, outside {0}."
_LOOKS_UP = "{} looks names up, and so cannot be sent to a job. Write them in its code."
_FUNCTION_ATTRIBUTES = ("__name__", "__qualname__", "__module__", "__doc__", "__dict__")
_DEFAULTS = ("__defaults__", "__kwdefaults__")


def pack(value: Packed, called: str, *, must_be_pure: bool) -> PackedCode[Packed]:
    """Packs a function or any other value. `called` names it in messages, as in "the rule".

    With `must_be_pure`, code that keeps state or draws random numbers raises an InputError. What a
    job could not run raises nothing, and the result's `why_unsendable` says why.
    """
    dependencies = Dependencies(value)
    if must_be_pure:
        require_pure_code(dependencies)
    if lookup := first_use(dependencies.functions, globals, eval, exec):
        return PackedCode(
            dependencies.digest, None, value, lookup.message(_LOOKS_UP.format(called))
        )
    key, functions = dependencies.digest, dependencies.functions
    try:
        pickled, unseen = _pickled(value, dependencies, dependencies.modules)
        if unseen:
            wider = Dependencies((undeclared(value), unseen))
            key, functions = digest(key, wider.digest), functions + wider.functions
            pickled, _ = _pickled(value, wider, dependencies.modules | wider.modules)
        pickle.loads(pickled)
    except Exception as fault:
        problem = f"{called} cannot be sent to a job ({fault}). Do without that."
        if callable(value):
            problem = f"{place_of(undeclared(value))}: {problem}"
        return PackedCode(dependencies.digest, None, value, problem)
    if unnamed := dependencies.first_unnamed_variable():
        warn(unnamed.message(UNNAMED))
    if reader := first_use(functions, *_FILE_READERS):
        return PackedCode(key, pickled, value, reader.message(_OPENS_A_FILE.format(called)))
    return PackedCode(key, pickled, value)


def _pickled(
    value: Any, dependencies: Dependencies, modules: dict[str, ModuleType]
) -> tuple[bytes, list[Any]]:
    """Returns a pickle with the code of `modules`, and what it holds that was not recorded.

    That is the attributes which an object's custom pickling drops, and which arrays share memory.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    by_value = [module for name, module in modules.items() if name not in registered]
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler = _JobPickler(buffer := io.BytesIO(), dependencies)
        pickler.dump_whole(value)
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
    added = [attributes for _, attributes in pickler.added_attributes.values()]
    return buffer.getvalue(), added + pickler.views.links


class _JobPickler(WholePickler):
    """Takes from `os.environ`, and from the user's modules, only what was recorded."""

    def __init__(self, buffer: io.BytesIO, dependencies: Dependencies) -> None:
        super().__init__(buffer)
        self._dependencies = dependencies

    def _new_pickler(self) -> WholePickler:
        return _JobPickler(io.BytesIO(), self._dependencies)

    def reducer_override(self, value: Any) -> Any:
        """Returns how to pickle a value, or NotImplemented to leave that to `pickle`."""
        if reduced := reduced_environ(value, self._dependencies.variables):
            return reduced
        if isinstance(value, ModuleType) and (members := self._dependencies.members_read(value)):
            return ModuleType, (value.__name__,), members
        if isinstance(value, ForwardRef):  # From Python 3.14 it holds all of its module's globals.
            return ForwardRef, (value.__forward_arg__,)
        try:
            return super().reducer_override(value)
        except Exception:
            if not isinstance(value, FunctionType):
                raise
            # From Python 3.14 this first evaluates annotations, whose names need not exist.
            return super().reducer_override(_without_annotations(value))


def _without_annotations(function: FunctionType) -> FunctionType:
    """Returns a copy of a function that has no annotations, and shares its globals and closure."""
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    for name in (*_FUNCTION_ATTRIBUTES, *_DEFAULTS):
        setattr(copy, name, getattr(function, name))
    return copy
