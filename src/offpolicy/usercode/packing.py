"""Packs a user's rule, with all that it reaches, so that a job can run it from the plan alone."""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np

from offpolicy.algorithms.contract import Algorithm, algorithm
from offpolicy.common.digests import digest
from offpolicy.common.errors import warn
from offpolicy.usercode.dependencies import Reach
from offpolicy.usercode.packed import PackedCode
from offpolicy.usercode.pickling import ReachPickler
from offpolicy.usercode.purity import first_use, require_pure_code

# No digest would see an edit to what these read.
_READERS = (open, np.load, np.loadtxt, np.genfromtxt, np.fromfile)
_READS = "{0} opens a file while it runs. Do that at the top of the file, outside {0}."
_LOOKS_UP = "{} looks names up, and so cannot be sent to a job. Write them in its code."


def own_rule(algorithm: Algorithm) -> PackedCode:
    """Packs a rule, or refuses it if its code keeps state outside the contract."""
    reach = Reach(algorithm)
    require_pure_code(reach)
    return packed(reach, "the rule", f"{algorithm.place}: ")


def reach_of(value: Any) -> Reach:
    """Takes a snapshot of any value, as that of a rule which returns it."""
    return Reach(algorithm(lambda: value))


def packed(reach: Reach, called: str, place: str = "") -> PackedCode:
    """Pickles the rule of a snapshot, with the user's modules that it needs.

    Messages refer to it as `called`. If it cannot be pickled, the message starts with `place`.
    """
    algorithm = reach.algorithm
    if problem := first_use(reach.functions, (globals, eval, exec), _LOOKS_UP.format(called)):
        return PackedCode(reach.digest, None, algorithm, problem)
    try:
        pickled, unseen = _pickled(algorithm, reach, reach.modules)
        key, functions = reach.digest, reach.functions
        if unseen:
            more = reach_of((algorithm.rule, unseen))
            key, functions = digest(key, more.digest), functions + more.functions
            pickled, _ = _pickled(algorithm, more, reach.modules | more.modules)
        pickle.loads(pickled)
    except Exception as fault:
        problem = f"{place}{called} cannot be sent to a job ({fault}). Do without that."
        return PackedCode(reach.digest, None, algorithm, problem)
    if unnamed := reach.first_unnamed_variable():
        warn(unnamed)
    return PackedCode(
        key, pickled, algorithm, first_use(functions, _READERS, _READS.format(called))
    )


def _pickled(
    algorithm: Algorithm, reach: Reach, by_value: dict[str, Any]
) -> tuple[bytes, list[Any]]:
    """Returns the pickle, and what it holds that the snapshot did not see.

    That is the attributes which an object's own pickling drops, and which arrays share memory.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in by_value.items() if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickler = ReachPickler(buffer := io.BytesIO(), reach)
        pickler.dump_whole(algorithm)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    laid_over = [attributes for _, attributes in pickler.laid_over.values()]
    return buffer.getvalue(), laid_over + pickler.views.links
