"""Compare off-policy prediction algorithms against tuned baselines.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from offpolicy.common.version import __version__ as __version__

if TYPE_CHECKING:
    from offpolicy.algorithms.contract import State, Transition, algorithm
    from offpolicy.api import run, sweep
    from offpolicy.common.errors import InputError
    from offpolicy.results import Results, load
    from offpolicy.tasks.task import Task

__all__ = [
    "InputError",
    "Results",
    "State",
    "Task",
    "Transition",
    "algorithm",
    "load",
    "run",
    "sweep",
]

# Imported on first use, so that a job pays for nothing that it does not need.
_MODULES = {
    "InputError": "common.errors",
    "Task": "tasks.task",
    **dict.fromkeys(("State", "Transition", "algorithm"), "algorithms.contract"),
    **dict.fromkeys(("Results", "load"), "results"),
    **dict.fromkeys(("run", "sweep"), "api"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'offpolicy' has no attribute '{name}'")
    return getattr(import_module(f"offpolicy.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
