"""Checks that a user's rule compiles to what it says, and whether it is TD on-policy."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offpolicy.algorithms import rules
from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.faults import Mismatch
from offpolicy.cli.race import chosen_rules
from offpolicy.common.errors import InputError
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.grids import yaml_key
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.rule_check import MOST_UPDATES, check_to_the_end
from offpolicy.simulation.rule_trial import RuleTrial, try_rule
from offpolicy.simulation.source import TrialRun
from offpolicy.simulation.verification import cost_in_words
from offpolicy.tasks.streams.stream import HEAD_STEPS
from offpolicy.tracer.fields import COUNTS, NOW
from offpolicy.usercode.dependencies import Dependencies
from offpolicy.usercode.uses import reads_attribute, table_arguments

# Unrolled code with sparse and with dense features, several targets, and loops.
_TASKS: dict[str, object] = {
    "collision": "collision",
    "random_walk_inverted": "random_walk_inverted",
    "rooms": "rooms",
    "collision with 20 features": {"name": "collision", "features": 20},
}
_SMALLEST_TASK = "two_state"  # For a rule whose tables are too short for all of those.
_ON_POLICY = "boyan"
# For parameters without a default. Any other gets a half, or failing that a count.
_TRIAL_VALUES = {"alpha": 2**-7, "lambda_": 0.5, "zeta": 0.5}
_GUESSES = (0.5, 3)
_STEPS_OF_A_STUDY = 19 * 50 * 20_000
_SAME_AS_TD = 1e-8
# What NumPy and Python say of an index past a table's end, and of shapes that do not match.
_OUT_OF_RANGE = re.compile("IndexError: .*out of (bounds|range)")
_OF_SHAPES = re.compile("ValueError: .*(broadcast|mismatch|not aligned)")


@dataclass
class _Findings:
    """Holds what trying a rule on each task has shown."""

    values: dict[str, Any]  # The parameters that it took.
    trials: dict[str, RuleTrial] = field(default_factory=dict)  # By the name of the task.
    # The error on each task or run that the rule's tables do not fit, by its name.
    misfits: dict[str, InputError] = field(default_factory=dict)


def _experiment(task: object, algorithm: Algorithm, values: dict[str, Any]) -> Experiment:
    algorithms = {"rule": values | {"algorithm": algorithm}}
    return read_experiment({"task": task, "steps": MOST_UPDATES, "algorithms": algorithms})


def _trial_run(experiment: Experiment) -> TrialRun:
    return source_of(experiment).trial(experiment.labels["rule"].program)


def _is_a_misfit(algorithm: Algorithm, fault: InputError) -> bool:
    """Tells whether an error may only mean that the rule's tables are for another task or run."""
    functions = Dependencies(algorithm).functions
    if _OUT_OF_RANGE.search(str(fault)):
        return reads_attribute(functions, *COUNTS, NOW.value)
    # A table's rows may be for another number of features.
    return bool(_OF_SHAPES.search(str(fault))) and reads_attribute(functions, "state", "action")


def _findings(algorithm: Algorithm) -> _Findings:
    """Tries a rule with the first guess at its parameters that it takes."""
    without_values = [*algorithm.optional, *table_arguments(algorithm)]
    faults = []
    for guess in _GUESSES:
        values = {n: v for n, v in algorithm.parameters.items() if n not in without_values}
        values |= {name: _TRIAL_VALUES.get(name, guess) for name in algorithm.required}
        try:
            return _on_each_task(algorithm, values)
        except InputError as fault:
            faults.append(fault)
    raise faults[0]


def _on_each_task(algorithm: Algorithm, values: dict[str, Any]) -> _Findings:
    """Tries a rule on each task that it fits, and on the first of those up to a run's last step."""
    found = _Findings(values)

    @contextmanager
    def unless_a_misfit(name: str) -> Iterator[None]:
        try:
            yield
        except InputError as fault:
            if not _is_a_misfit(algorithm, fault):
                raise
            found.misfits[name] = fault

    def try_on(name: str, task: object) -> None:
        with unless_a_misfit(name):
            experiment = _experiment(task, algorithm, values)
            found.trials[name] = try_rule(experiment.labels["rule"], _trial_run(experiment))
            if len(found.trials) == 1:
                with unless_a_misfit(f"{name} past step {HEAD_STEPS}"):
                    _go_on_to_the_end(found.trials[name], experiment)

    for name, task in _TASKS.items():
        try_on(name, task)
    if not found.trials:
        try_on(_SMALLEST_TASK, _SMALLEST_TASK)
    return found


def _go_on_to_the_end(trial: RuleTrial, experiment: Experiment) -> None:
    """Compares the kernel with NumPy up to the run's last step, and notes that in the trial."""
    if trial.program.obstacle:
        return
    try:
        gap = check_to_the_end(source_of(experiment), experiment.labels["rule"], [0], run=0)
        trial.difference = max(trial.difference, gap)
    except Mismatch as mismatch:
        trial.give_up(str(mismatch))


def _reduces_to_td(algorithm: Algorithm, values: dict[str, Any]) -> str:
    """Returns in words at which λ the rule has TD's errors on an on-policy task."""
    if "alpha" not in values:
        return "no"
    experiment = _experiment(_ON_POLICY, algorithm, values)
    (trajectory,) = _trial_run(experiment).trajectories
    values = {name: column[0] for name, column in experiment.labels["rule"].parameters.items()}
    lambdas = (0.0, 0.5, 0.9, 1.0) if "lambda_" in values else (0.0,)
    same = []
    for lambda_ in lambdas:
        at_lambda = values | {"lambda_": lambda_} if "lambda_" in values else values
        errors, _ = run_uncompiled(algorithm, at_lambda, trajectory)
        td, _ = run_uncompiled(rules.td, {"alpha": values["alpha"], "lambda_": lambda_}, trajectory)
        if np.allclose(errors[0], td[0], _SAME_AS_TD, _SAME_AS_TD * td[0, 0]):
            same.append(f"{lambda_:g}")
    if len(same) == len(lambdas):
        return "yes"
    return f"only at λ = {', '.join(same)}" if same else "no"


def _check(name: str, algorithm: Algorithm) -> bool:
    """Prints what the trials say of one rule, and returns False if its kernel did not agree."""
    found = _findings(algorithm)
    values, trials = found.values, list(found.trials.values())
    shown = (f"{yaml_key(k)} = {f'{v:g}' if type(v) is float else v}" for k, v in values.items())
    print(f"{name}, with {', '.join(shown) or 'no parameters'}")
    if trials:
        _print_trials(trials)
    else:
        print("  compiled agrees with uncompiled: not known. A run checks that on your own task")
    if found.misfits:
        print(f"  tried on: {', '.join(found.trials) or 'no task'}")
        print(f"  skipped, as its tables or indices do not fit: {', '.join(found.misfits)}")
        print(f"  on the first of those, {next(iter(found.misfits.values()))}")
    try:
        reduces = _reduces_to_td(algorithm, values)
    except InputError as fault:
        if not _is_a_misfit(algorithm, fault):
            raise
        reduces = f"not known, as its tables or indices do not fit {_ON_POLICY}"
    print(f"  reduces to TD on-policy: {reduces}")
    return all(trial.agrees for trial in trials)


def _print_trials(trials: list[RuleTrial]) -> None:
    """Prints whether the kernels agreed with NumPy, and what keeps a rule from compiling."""
    worst = max(trials, key=lambda trial: (not trial.agrees, trial.program.obstacle))
    if not worst.agrees:
        print("  compiled agrees with uncompiled: NO")
    elif not worst.program.obstacle:
        difference = max(trial.difference for trial in trials)
        print(f"  compiled agrees with uncompiled: yes (differs by {difference:.0e})")
    if worst.program.obstacle:
        print(f"  runs uncompiled, because of {worst.program.obstacle}")
        cost = cost_in_words(worst.seconds_per_step, _STEPS_OF_A_STUDY)
        print(f"  19 instances × 50 runs × 20,000 steps take about {cost}")


def check_file(argument: str) -> int:
    """Checks the rules that `FILE[:FUNCTION]` names, and returns the exit status."""
    _, chosen = chosen_rules(argument)
    verdicts = [_check(name, algorithm) for name, algorithm in chosen.items()]
    return int(not all(verdicts))
