"""Runs a rule uncompiled, on NumPy arrays, one instance at a time. The kernel must agree."""

import numpy as np

from offpolicy.algorithms.contract import Algorithm, State, Transition
from offpolicy.common.arrays import Floats
from offpolicy.engine.trajectory import FIELDS, OWN, PREVIOUS, run_table, with_end_row
from offpolicy.tasks.measures import error, initial_weights
from offpolicy.tasks.model import Model
from offpolicy.tasks.run import Run


def transition(x: Floats, x_next: Floats, row: Floats, before: Floats, step: int = 0) -> Transition:
    """What a rule sees of a step, from its row of the table of outcomes and the step before's."""
    return Transition(
        x=x.copy(),
        x_next=x_next.copy(),
        step=np.float64(step),
        **{name: row[FIELDS.index(name)] for name in OWN},
        **{name: before[FIELDS.index(source)] for name, source in PREVIOUS.items()},
    )


def advance(
    algorithm: Algorithm, variables: dict[str, Floats], t: Transition, parameters: dict[str, float]
) -> dict[str, Floats]:
    """The state variables after one step."""
    state = State(**{name: value.copy()[()] for name, value in variables.items()})
    algorithm(state, t, **{name: np.float64(value) for name, value in parameters.items()})
    return {
        name: np.full(old.shape, getattr(state, name), float) for name, old in variables.items()
    }


def zero_state(algorithm: Algorithm, size: int) -> dict[str, Floats]:
    return {name: np.zeros((size,) * rank) for name, rank in algorithm.ranks.items()}


def weight_history(
    algorithm: Algorithm,
    parameters: dict[str, float],
    model: Model,
    run: Run,
) -> Floats:
    """Target × step × feature: the weights before each step."""
    features, outcomes = run.features, run.outcomes
    history = np.empty((len(model.targets), len(outcomes), features.shape[1]))
    padded = with_end_row(features)
    for target, weights in zip(model.targets, history, strict=True):
        table, _, rows = run_table(model, target, run)
        variables = zero_state(algorithm, features.shape[1])
        variables["w"] = initial_weights(model, features)
        previous, updates = -1, 0
        for time, outcome in enumerate(outcomes):
            weights[time] = variables["w"]
            if target.active[model.state[outcome]]:
                x, x_next = padded[[model.state[outcome], model.next_state[outcome]]]
                t = transition(x, x_next, table[rows[time]], table[previous], updates)
                variables = advance(algorithm, variables, t, parameters)
                previous, updates = rows[time], updates + 1
    return history


def errors(
    algorithm: Algorithm,
    parameters: dict[str, float],
    model: Model,
    run: Run,
    measure: str = "ve",
) -> Floats:
    """The error before each step: inf from the first one that is not finite."""
    with np.errstate(all="ignore"):
        history = weight_history(algorithm, parameters, model, run)
        curve = error(measure, model, run.features, history)
    return np.where(np.logical_and.accumulate(np.isfinite(curve)), curve, np.inf)
