"""Defines the built-in rules for average reward, which learn the target's `rate` beside w.

γ is 1, except on a run's first step and after a time limit, where 0 restarts the traces. Every
right-hand side uses the old w and rate.
"""

import numpy as np

from offpolicy.algorithms.contract import State, Transition, Value, algorithm
from offpolicy.algorithms.rules import td_error, trace


def decayed(s: State, t: Transition, alpha: Value, decay: Value) -> Value:
    """Returns α·decay^step. `s.decayed` keeps the power, since a product is far quicker."""
    s.decayed = np.where(t.step == 0, 1, decay * s.decayed)
    return alpha * s.decayed


def update_values(s: State, t: Transition, step_size: Value, lambda_: Value) -> Value:
    """Sets z = ρ(λz + x) and w += αδz, and returns δ = r − rate + w·x′ − w·x."""
    delta = td_error(s.w, t) - s.rate
    s.z = trace(s.z, t, lambda_)
    s.w += step_size * delta * s.z
    return delta


@algorithm(vectors="z", scalars="rate y decayed")
def differential_td(
    s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value, decay: Value = 1.0
) -> None:
    """Takes a step of Differential TD(λ) (Wan, Naik & Sutton 2021; Naik & Sutton 2022)."""
    step_size = decayed(s, t, alpha, decay)
    delta = update_values(s, t, step_size, lambda_)
    s.y = t.rho * (t.gamma * lambda_ * s.y + 1)
    s.rate += eta * step_size * delta * s.y


@algorithm(vectors="z", scalars="rate decayed")
def average_cost_td(
    s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value, decay: Value = 1.0
) -> None:
    """Takes a step of Average-Cost TD(λ) (Tsitsiklis & Van Roy 1999), with ρ on its updates."""
    step_size = decayed(s, t, alpha, decay)
    update_values(s, t, step_size, lambda_)
    s.rate += eta * step_size * t.rho * (t.r - s.rate)
