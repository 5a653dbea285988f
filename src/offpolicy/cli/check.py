"""Checks that a user's rule compiles to what it says, and whether it is TD on-policy."""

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

# Unrolled code with sparse and with dense features, several targets, and loops.
_TASKS = ("collision", "random_walk_inverted", "rooms", {"name": "collision", "features": 20})
_ON_POLICY = "boyan"
# For parameters without a default. Any other gets a half, or failing that a count.
_TRIAL_VALUES = {"alpha": 2**-7, "lambda_": 0.5, "zeta": 0.5}
_GUESSES = (0.5, 3)
_STEPS_OF_A_STUDY = 19 * 50 * 20_000
_SAME_AS_TD = 1e-8


def _experiment(task: object, algorithm: Algorithm, values: dict[str, Any]) -> Experiment:
    algorithms = {"rule": values | {"algorithm": algorithm}}
    return read_experiment({"task": task, "steps": MOST_UPDATES, "algorithms": algorithms})


def _trial_run(experiment: Experiment) -> TrialRun:
    return source_of(experiment).trial(experiment.labels["rule"].program)


def _trials(algorithm: Algorithm) -> tuple[dict[str, Any], list[RuleTrial]]:
    """Tries a rule on each task, and returns the parameters that it took with the trials."""
    faults = []
    for guess in _GUESSES:
        values = {n: v for n, v in algorithm.parameters.items() if n not in algorithm.optional}
        values |= {name: _TRIAL_VALUES.get(name, guess) for name in algorithm.required}
        try:
            experiments = [_experiment(task, algorithm, values) for task in _TASKS]
            trials = [try_rule(e.labels["rule"], _trial_run(e)) for e in experiments]
            _go_on_to_the_end(trials[0], experiments[0])
            return values, trials
        except InputError as fault:
            faults.append(fault)
    raise faults[0]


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
    """Prints what the trials say of one rule, and returns whether its kernel agreed."""
    values, trials = _trials(algorithm)
    worst = max(trials, key=lambda trial: (not trial.agrees, trial.program.obstacle))
    difference, agrees = max(trial.difference for trial in trials), worst.agrees
    shown = (f"{yaml_key(k)} = {f'{v:g}' if type(v) is float else v}" for k, v in values.items())
    print(f"{name}, with {', '.join(shown) or 'no parameters'}")
    if not agrees:
        print("  compiled agrees with uncompiled: NO")
    elif not worst.program.obstacle:
        print(f"  compiled agrees with uncompiled: yes (differs by {difference:.0e})")
    if worst.program.obstacle:
        print(f"  runs uncompiled, because of {worst.program.obstacle}")
        cost = cost_in_words(worst.seconds_per_step, _STEPS_OF_A_STUDY)
        print(f"  19 instances × 50 runs × 20,000 steps take about {cost}")
    print(f"  reduces to TD on-policy: {_reduces_to_td(algorithm, values)}")
    return agrees


def check_file(argument: str) -> int:
    """Checks the rules that `FILE[:FUNCTION]` names, and returns the exit status."""
    _, chosen = chosen_rules(argument)
    verdicts = [_check(name, algorithm) for name, algorithm in chosen.items()]
    return int(not all(verdicts))
