"""Packs a user's rule, with all that it reaches, so that a job can run it from the plan alone."""

import io
import pickle

import cloudpickle
import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.errors import warn
from offpolicy.tracer.pickling import ReachPickler
from offpolicy.tracer.program import OwnRule
from offpolicy.tracer.purity import first_use, require_pure_code
from offpolicy.tracer.reach import Reach

# No digest would see an edit to what these read.
_READERS = (open, np.load, np.loadtxt, np.genfromtxt, np.fromfile)
_READS = "the rule opens a file while it runs. Do that at the top of the file, outside the rule."
_LOOKS_UP = "a rule that looks names up cannot be sent to a job. Write them in its code."


def own_rule(algorithm: Algorithm) -> OwnRule:
    reach = Reach(algorithm)
    require_pure_code(reach)
    if problem := first_use(reach.functions, (globals, eval, exec), _LOOKS_UP):
        return OwnRule(reach.digest, None, algorithm, problem)
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for name, module in reach.modules.items() if name not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        ReachPickler(buffer := io.BytesIO(), reach).dump(algorithm)
        pickle.loads(buffer.getvalue())
    except Exception as fault:
        problem = f"{algorithm.place}: the rule cannot be sent to a job ({fault}). Do without that."
        return OwnRule(reach.digest, None, algorithm, problem)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    if unnamed := reach.first_unnamed_variable():
        warn(unnamed)
    problem = first_use(reach.functions, _READERS, _READS)
    return OwnRule(reach.digest, buffer.getvalue(), algorithm, problem)
