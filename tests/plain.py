"""Plain loops and small tasks, against which the readers of tasks and logs are tested."""

import warnings
from contextlib import contextmanager

import numpy as np

from offpolicy.common.errors import InputWarning

from support import assert_same_tables, run


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield


def assert_repeats(results):
    with no_warnings():
        assert_same_tables(results, run(results.folder / "resolved.yaml"))


def moves(*rows):
    return [
        dict(zip(("state", "action", "next", "probability", "reward"), r, strict=False))
        for r in rows
    ]


def task_of(*rows, **keys):
    """A task's keys, with as many states and actions as the rows use."""
    return {
        "states": 1 + max(row[0] for row in rows),
        "actions": 1 + max(row[1] for row in rows),
        "gamma": 0.9,
        "start": 0,
        "transitions": moves(*rows),
        "behaviour": "uniform",
        "target": "uniform",
        "features": "tabular",
    } | keys


def emphatic_errors(steps, truth, mu, gamma, alpha, lambda_, emphatic):
    """√VE before each step of tabular TD(λ) or ETD(λ).

    A step is (state, ρ, reward, next state, terminated, truncated).
    """
    w, errors, is_first = np.zeros(len(truth)), [], True
    for state, rho, reward, after, terminated, truncated in steps:
        errors.append(np.sqrt(mu @ (w - truth) ** 2))
        if is_first:
            z, follow_on, rho_before = np.zeros(len(truth)), 0, 0
        follow_on = rho_before * gamma * follow_on + 1
        z = gamma * lambda_ * z
        z[state] += lambda_ + (1 - lambda_) * follow_on if emphatic else 1
        z *= rho
        w = w + alpha * (reward + (0 if terminated else gamma * w[after]) - w[state]) * z
        rho_before, is_first = rho, terminated or truncated
    return np.array(errors)
