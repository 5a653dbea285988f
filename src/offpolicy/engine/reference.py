"""Runs a rule uncompiled, on NumPy arrays, one instance at a time. The kernel must agree."""

import numpy as np

from offpolicy.algorithms.contract import Algorithm, State, Transition
from offpolicy.common.arrays import Floats, Ints
from offpolicy.engine.trajectory import FIELDS, PREVIOUS, outcome_table, with_end_row
from offpolicy.tasks.measures import error, initial_weights
from offpolicy.tasks.model import Model


def transition(
    model: Model, table: Floats, features: Floats, outcome: int, previous: int = -1, step: int = 0
) -> Transition:
    """What a rule sees of an outcome. `features` has the row for an episode's end."""
    before = dict(zip(FIELDS, table[previous], strict=True))
    return Transition(
        x=features[model.state[outcome]].copy(),
        x_next=features[model.next_state[outcome]].copy(),
        step=np.float64(step),
        **dict(zip(FIELDS, table[outcome], strict=True)),
        **{name: before[source] for name, source in PREVIOUS.items()},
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
    features: Floats,
    outcomes: Ints,
) -> Floats:
    """Target × step × feature: the weights before each step."""
    history = np.empty((len(model.targets), len(outcomes), features.shape[1]))
    padded = with_end_row(features)
    for target, weights in zip(model.targets, history, strict=True):
        table = outcome_table(model, target)
        variables = zero_state(algorithm, features.shape[1])
        variables["w"] = initial_weights(model, features)
        previous, updates = -1, 0
        for time, outcome in enumerate(outcomes):
            weights[time] = variables["w"]
            if target.active[model.state[outcome]]:
                t = transition(model, table, padded, outcome, previous, updates)
                variables = advance(algorithm, variables, t, parameters)
                previous, updates = outcome, updates + 1
    return history


def errors(
    algorithm: Algorithm,
    parameters: dict[str, float],
    model: Model,
    features: Floats,
    outcomes: Ints,
    measure: str = "ve",
) -> Floats:
    """The error before each step: inf from the first one that is not finite."""
    with np.errstate(all="ignore"):
        history = weight_history(algorithm, parameters, model, features, outcomes)
        curve = error(measure, model, features, history)
    return np.where(np.logical_and.accumulate(np.isfinite(curve)), curve, np.inf)
