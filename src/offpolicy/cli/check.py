"""`offpolicy check`: does a user's rule compile to what it says, and is it TD on-policy?"""

from pathlib import Path

import numpy as np

from offpolicy.algorithms import rules
from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, quoted, suggest
from offpolicy.engine import reference
from offpolicy.engine.sweep import Sweep
from offpolicy.experiment.grids import checked_program, yaml_key
from offpolicy.experiment.reading import read_experiment
from offpolicy.experiment.rule_file import as_algorithm, read_rule_file
from offpolicy.simulation.experience import Experience
from offpolicy.tracer.tracing import defined_at, explain

_TOLERANCE = 1e-9
_STEPS = 300
# Unrolled code with sparse and with dense features, several targets, and loops.
_TASKS = ("collision", "random_walk_inverted", "rooms", {"name": "collision", "features": 20})
_ON_POLICY = "boyan"
_TRIAL_VALUES = {"alpha": 2**-7}
_OTHERWISE = 0.5


def _experience(task: object) -> Experience:
    algorithms = {"td": {"alpha": 1, "lambda": 0}}
    return Experience(read_experiment({"task": task, "steps": _STEPS, "algorithms": algorithms}))


def _uncompiled(algorithm: Algorithm, values: dict[str, float], experience: Experience) -> Floats:
    task = experience.experiment.task
    try:
        return reference.errors(algorithm, values, task, experience.run(0))
    except Exception as fault:
        raise InputError(explain(fault, defined_at(algorithm))) from None


def _difference(a: Floats, b: Floats) -> float:
    """The largest relative difference. Where both diverged there is none."""
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.where(a == b, 0, abs(a - b) / np.maximum(a, b)), nan=1).max())


def _check(name: str, algorithm: Algorithm) -> bool:
    program = checked_program(algorithm)
    values = {
        parameter: _TRIAL_VALUES.get(parameter, _OTHERWISE) if default is None else float(default)
        for parameter, default in algorithm.parameters.items()
    }
    sweep = Sweep(program, {parameter: np.array([value]) for parameter, value in values.items()})
    worst, diverged = 0.0, False
    for experience in map(_experience, _TASKS):
        expected = np.add.reduceat(
            _uncompiled(algorithm, values, experience), experience.edges[:-1]
        )
        worst = max(
            worst, _difference(sweep.error_sums(experience.trajectories(0))[0, :, 0], expected)
        )
        diverged |= bool(np.isinf(expected).any())

    experience, same = _experience(_ON_POLICY), []
    lambdas = (0, 0.5, 0.9, 1) if "lambda_" in values else (0,)
    for lambda_ in lambdas:
        own = _uncompiled(
            algorithm, values | ({"lambda_": lambda_} if "lambda_" in values else {}), experience
        )
        td = _uncompiled(rules.td, {"alpha": values["alpha"], "lambda_": lambda_}, experience)
        same += [f"{lambda_:g}"] * (_difference(own, td) < _TOLERANCE)

    agrees = worst < _TOLERANCE
    reduces = f"only at λ = {', '.join(same)}" if same else "no"
    print(f"{name}, with {', '.join(f'{yaml_key(k)} = {v:g}' for k, v in values.items())}")
    print(
        f"  compiled agrees with uncompiled: {'yes' if agrees else 'NO'} (differs by {worst:.0e})"
    )
    print(f"  reduces to TD on-policy: {'yes' if len(same) == len(lambdas) else reduces}")
    if diverged:
        print("  it diverges within a few steps: look for a division by 0, as state starts at 0")
    if not agrees:
        print("  look for arithmetic on truth values, or a comparison that rounding can tip")
    return agrees


def check_file(argument: str) -> int:
    """Returns the exit status."""
    file_name, colon, function = argument.rpartition(":")
    if not colon or not function.isidentifier():
        file_name, function = argument, ""
    file = read_rule_file(Path(file_name))
    if function and function not in file.functions():
        cure = suggest(function, file.functions())
        raise InputError(f"{file.path}: has no function {quoted(function)}. {cure}")
    chosen = {function: as_algorithm(file.names[function])} if function else file.algorithms()
    if not chosen:
        raise InputError(f"{file.path}: has no algorithm. Put @offpolicy.algorithm above the rule.")
    verdicts = [_check(name, algorithm) for name, algorithm in chosen.items()]
    return int(not all(verdicts))
