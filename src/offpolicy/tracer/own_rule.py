"""Packs a user's rule, with all that it reaches, so that a job can run it from the plan alone."""

import io
import marshal
import pickle
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

from offpolicy.algorithms.contract import Algorithm
from offpolicy.tracer.program import OwnRule
from offpolicy.tracer.purity import first_use, require_pure_code
from offpolicy.tracer.reach import Reach

# No digest would see an edit to what these read.
_READERS = (open, np.load, np.loadtxt, np.genfromtxt, np.fromfile)
_READS = "the rule opens a file while it runs. Do that at the top of the file, outside the rule."
_LOOKS_UP = "a rule that looks names up cannot be sent to a job. Write them in its code."


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # With its file's name, which messages need.
            return marshal.loads, (marshal.dumps(value),)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            # Given its tracking id, loading would overwrite the user's class and not copy it.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced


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
        _Pickler(buffer := io.BytesIO()).dump(algorithm)
        pickle.loads(buffer.getvalue())
    except Exception as fault:
        problem = f"{algorithm.place}: the rule cannot be sent to a job ({fault}). Do without that."
        return OwnRule(reach.digest, None, algorithm, problem)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return OwnRule(
        reach.digest, buffer.getvalue(), algorithm, first_use(reach.functions, _READERS, _READS)
    )
